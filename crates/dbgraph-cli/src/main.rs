//! The command line of DBGraph: a thin front end over the crate `dbgraph`.

mod commands;
mod console;
mod edges;
mod failure;
mod interrupt;
mod output;
mod picture;
mod reading;
mod session;

use std::panic::{self, AssertUnwindSafe};
use std::process::ExitCode;
use std::sync::Mutex;

use clap::Parser;

use crate::commands::Command;
use crate::console::Console;
use crate::failure::Failure;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Questions about the graph in a table: what a node reaches, how much of it, by which path, and where the cycles are.
#[derive(Parser)]
#[command(
    name = "dbgraph",
    version,
    max_term_width = 120,
    after_help = "\
Example:
  dbgraph closure parts.csv --from assembly --to component --start bicycle

`dbgraph COMMAND --help` shows a command's options, and an example of it."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

fn main() -> ExitCode {
    // Decoders of damaged files may panic, and their callers turn that into an error. So a panic is shown only if it
    // gets this far.
    static LAST_PANIC: Mutex<String> = Mutex::new(String::new());
    panic::set_hook(Box::new(|panic| drop(LAST_PANIC.lock().map(|mut last| *last = panic.to_string()))));

    let cli = Cli::parse();
    let console = Console::new();
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| cli.command.run(&console))).unwrap_or_else(|_| {
        let cause = LAST_PANIC.lock().map(|last| last.replace('\n', " ")).unwrap_or_default();
        Err(Failure::Failed(format!("this is a bug in DBGraph: it {cause}")))
    });
    console.stop_progress();
    outcome.map_or_else(|failure| failure.report(&console), |()| ExitCode::SUCCESS)
}
