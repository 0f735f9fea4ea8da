//! Bytes an edge of `network`, by the engine's own count and by the operating system's.

use dbgraph_benches::Result;
use dbgraph_benches::closures::Job;
use dbgraph_benches::data::Data;
use dbgraph_benches::process::resident_bytes;
use dbgraph_benches::report::{figure, header, row};

pub fn run(data: &Data) -> Result {
    let job = Job::named(data, "network_reach")?;
    let database = job.load(None)?;
    let per_edge = |bytes: usize| figure(bytes as f64 / job.table_rows() as f64);
    let report = |state: &str| {
        let process = resident_bytes().map_or_else(|| "unknown".to_owned(), per_edge);
        row(&[state.to_owned(), per_edge(database.resident_bytes()), process]);
    };
    let query = || -> Result<_> { Ok(job.query(&database)?.collect().map(drop)?) };

    header("Bytes an edge of `network`", &["State", "Counted by the engine", "The whole process"]);
    report("Loaded");
    query()?;
    report("Queried once");
    (1..20).try_for_each(|_| query())?;
    report("Queried 20 times");
    Ok(())
}
