//! The workloads' closures under criterion: `cargo bench -p dbgraph-benches [-- NAME]`.
//!
//! The variable `DBGRAPH_BENCH_DATA` lists extra data folders, as `--data` does for the experiments.

use std::cell::LazyCell;

use criterion::{Criterion, SamplingMode};
use dbgraph::{Database, Strategy};
use dbgraph_benches::Result;
use dbgraph_benches::agreement::agreed_rows;
use dbgraph_benches::closures::{Job, NAMES};
use dbgraph_benches::data::Data;
use dbgraph_benches::join_index::JoinIndex;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const STRATEGIES: [(&str, Strategy); 2] =
    [("breadth-first", Strategy::BreadthFirst), ("depth-first", Strategy::DepthFirst)];

/// Both sides of a workload, once they have been seen to agree.
fn prepare(data: &Data, name: &str) -> Result<(Job, Database, JoinIndex)> {
    let job = Job::named(data, name)?;
    let (database, index) = (job.load(None)?, job.index()?);
    let theirs = job.baseline(&index)?;
    for (_, strategy) in STRATEGIES {
        agreed_rows(name, &job.query(&database)?.strategy(strategy).collect()?, &theirs)?;
    }
    Ok((job, database, index))
}

fn main() {
    let folders = std::env::var_os("DBGRAPH_BENCH_DATA").map(|list| std::env::split_paths(&list).collect());
    let data = Data { folders: folders.unwrap_or_default(), ..Data::default() };
    let mut criterion = Criterion::default().sample_size(10).configure_from_args();
    for name in NAMES.into_iter().filter(|name| Job::is_available(&data, name)) {
        // Lazily, so that a workload which the command line leaves out costs nothing.
        let sides = LazyCell::new(|| prepare(&data, name).unwrap_or_else(|error| panic!("{error}")));
        let mut group = criterion.benchmark_group(name);
        group.sampling_mode(SamplingMode::Flat);
        for (label, strategy) in STRATEGIES {
            group.bench_function(label, |bencher| {
                let (job, database, _) = &*sides;
                bencher.iter(|| job.query(database).unwrap().strategy(strategy).collect().unwrap());
            });
        }
        group.bench_function("join index", |bencher| {
            let (job, _, index) = &*sides;
            bencher.iter(|| job.baseline(index).unwrap());
        });
    }
    criterion.final_summary();
}
