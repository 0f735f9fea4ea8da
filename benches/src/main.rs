//! The experiments of `docs/benchmarks.md`, one subcommand each.

mod experiments;

use std::process::ExitCode;

use clap::Parser;
use dbgraph_benches::data::Data;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Measures DBGraph against its baselines, and prints Markdown tables.
#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    data: Data,

    #[command(subcommand)]
    experiment: experiments::Experiment,
}

fn main() -> ExitCode {
    let Arguments { data, experiment } = Arguments::parse();
    match experiment.run(&data) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
