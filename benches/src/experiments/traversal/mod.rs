//! Traversal recursion: aggregation against enumeration, against petgraph, and as the graph grows.

mod against_petgraph;
mod enumeration;
mod growth;

use std::time::Duration;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Int64Type;
use dbgraph::{Algebra, Database, Query, Traverse};
use dbgraph_benches::Result;
use dbgraph_benches::data::Data;
use dbgraph_benches::generate::{Tables, with_random_column};
use dbgraph_benches::timing::median;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Part {
    Enumeration,
    Petgraph,
    Growth,
}

/// Runs one part, or all.
pub fn run(data: &Data, only: Option<Part>) -> Result {
    [Part::Enumeration, Part::Petgraph, Part::Growth]
        .into_iter()
        .filter(|&part| only.is_none_or(|only| only == part))
        .try_for_each(|part| match part {
            Part::Enumeration => enumeration::run(data),
            Part::Petgraph => against_petgraph::run(data),
            Part::Growth => growth::run(data),
        })
}

/// A generated graph whose third column is `weight`: the quantities of `bom`, and else random from 1 to 999.
fn weighted(data: &Data, name: &str) -> Result<Tables> {
    let Tables { edges, starts } = data.graph(name)?;
    let weights = if name == "bom" { 1..5 } else { 1..1000 };
    Ok(Tables { edges: with_random_column(&edges.project(&[0, 1])?, "weight", weights, data.seed), starts })
}

/// The edges and the starts, in a new database.
fn load(tables: &Tables) -> Result<(Query, Query)> {
    let db = Database::new();
    db.load("edges", tables.edges.clone())?;
    db.load("starts", tables.starts.clone())?;
    Ok((db.table("edges")?, db.table("starts")?))
}

fn by(algebra: Algebra) -> Traverse {
    Traverse::new("src", "dst", algebra).weight("weight")
}

fn column(batch: &RecordBatch, index: usize) -> &[i64] {
    batch.column(index).as_primitive::<Int64Type>().values()
}

/// The first two columns of each row.
fn pairs(batches: &[RecordBatch]) -> impl Iterator<Item = (i64, i64)> {
    batches.iter().flat_map(|batch| column(batch, 0).iter().copied().zip(column(batch, 1).iter().copied()))
}

/// The number of rows, and the warm time to have them all as Arrow.
fn time(query: &Query) -> Result<(usize, Duration)> {
    let rows = query.collect()?.iter().map(RecordBatch::num_rows).sum();
    // The second run may lay the graph out anew.
    query.collect()?;
    Ok((rows, median(|| query.collect())))
}
