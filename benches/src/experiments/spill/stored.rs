//! Warm queries on a clustered table that was read from its file, and on one that was never stored.

use dbgraph::{Cluster, Database};
use dbgraph_benches::data::{Data, reader};
use dbgraph_benches::{Result, report, timing};

use super::{Graphs, drain, first_start, query};

pub fn warm(data: &Data, Graphs { graphs }: &Graphs) -> Result {
    report::header("Warm queries on a stored table", &["Query", "Rows", "Never stored", "Stored", "Ratio"]);
    for graph in graphs {
        let (tables, directory) = (data.graph(graph)?, tempfile::tempdir()?);
        let path = directory.path().join("db");
        Database::open(&path)?.load("edges", reader(&tables.edges))?;
        Database::open(&path)?.cluster("edges", Cluster::new("src", "dst"))?;
        let (resident, stored) = (Database::new(), Database::open(&path)?);
        resident.load("edges", reader(&tables.edges))?;
        for name in ["scan", "select", "join", "closure", "shortest"] {
            let of = |db: &Database| query(name, &db.table("edges")?, first_start(&tables));
            let (resident, stored) = (of(&resident)?, of(&stored)?);
            let rows = drain(&resident)?;
            // Twice, since the first traversal of a clustered table reads its pages and builds nothing.
            if [drain(&stored)?, drain(&stored)?] != [rows; 2] {
                return Err(format!("the two tables disagree on {graph} {name}").into());
            }
            // In turns, so that a drift in the machine's speed falls on both.
            let rounds = [(); 5].map(|()| [&resident, &stored].map(|query| timing::median(|| drain(query))));
            let [resident, stored] =
                [0, 1].map(|side| rounds.iter().map(|round| round[side]).min().unwrap_or_default());
            let times = [report::millis(resident), report::millis(stored), report::ratio(stored, resident)];
            report::row(&[&[format!("`{graph}` {name}"), report::count(rows)], times.as_slice()].concat());
        }
    }
    Ok(())
}
