//! The same queries on a graph and on one ten times its size.

use std::time::Duration;

use arrow::compute::concat_batches;
use dbgraph::{Algebra, Paths, Query};
use dbgraph_benches::Result;
use dbgraph_benches::data::Data;
use dbgraph_benches::generate::{Shape, Tables, batch, integers};
use dbgraph_benches::report::{header, millis, ratio, row};

use super::{by, load, time, weighted};

/// The start of a small graph beside the large one, whose keys are all positive.
const SMALL: i64 = -1;

pub fn run(data: &Data) -> Result {
    header("Ten times the graph", &["Query", "A tenth", "Whole", "Ratio"]);
    for name in ["bom", "network", "tree"] {
        let (tenth, whole) = (measure(&data.scaled(0.1), name)?, measure(data, name)?);
        for ((query, tenth), (_, whole)) in tenth.into_iter().zip(whole) {
            row(&[format!("{query} on `{name}`"), millis(tenth), millis(whole), ratio(whole, tenth)]);
        }
    }
    Ok(())
}

fn measure(data: &Data, name: &str) -> Result<Vec<(&'static str, Duration)>> {
    let (edges, starts) = load(&with_small_graph(weighted(data, name)?, data.seed)?)?;
    let paths = || Paths::new("src", "dst");
    let queries: Vec<(_, dbgraph::Result<Query>)> = match name {
        "bom" => vec![
            ("`rollup`", edges.traverse(by(Algebra::Rollup).starts_from(&starts, "node"))),
            ("`order`", edges.order("src", "dst")),
            ("`rollup` of a small reach", edges.traverse(by(Algebra::Rollup).start(SMALL))),
        ],
        "network" => vec![
            ("`shortest`", edges.traverse(by(Algebra::Shortest).starts_from(&starts, "node"))),
            ("`cycles`", edges.cycles("src", "dst")),
            ("`shortest` of a small reach", edges.traverse(by(Algebra::Shortest).start(SMALL))),
        ],
        _ => vec![
            ("`paths` without `path`", edges.paths(paths().starts_from(&starts, "node"))?.project(["node", "depth"])),
            ("`paths` of a small reach", edges.paths(paths().start(SMALL))),
        ],
    };
    queries.into_iter().map(|(label, query)| Ok((label, time(&query?)?.1))).collect()
}

/// `tables` and a hierarchy of 500 nodes below [`SMALL`].
fn with_small_graph(tables: Tables, seed: u64) -> Result<Tables> {
    let small = Shape::tree(seed, 1e-4).edges;
    let end = |pick: fn(&(u32, u32)) -> u32| integers(small.iter().map(|edge| SMALL - i64::from(pick(edge))));
    let weights = integers(small.iter().map(|edge| i64::from(edge.1 % 3 + 1)));
    let small = batch([("src", end(|edge| edge.0)), ("dst", end(|edge| edge.1)), ("weight", weights)]);
    Ok(Tables { edges: concat_batches(&small.schema(), [&tables.edges, &small])?, ..tables })
}
