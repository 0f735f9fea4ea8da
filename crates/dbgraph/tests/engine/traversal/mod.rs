//! The promises of `traverse`, `paths`, `cycles` and `order`.

mod aggregates_match_brute_force;
mod faults_are_named;
mod known_answers_hold;
mod large_graphs_work;
mod model;
mod numbers_stay_exact;
mod paths_match_brute_force;
mod shapes_match_brute_force;

use dbgraph::arrow::array::ArrayRef;
use dbgraph::{Algebra, Database, Paths, Query, Result, Traverse};

use crate::support::{batch, ints, texts};

/// A table of edges with the columns `from`, `to` and `weight`.
fn weighted(edges: &[(&str, &str, i64)]) -> Query {
    let ends: Vec<_> = edges.iter().map(|&(from, to, _)| (from, to)).collect();
    with_weights(&ends, ints(edges.iter().map(|edge| edge.2)))
}

fn with_weights(edges: &[(&str, &str)], weights: ArrayRef) -> Query {
    let (from, to) = (texts(edges.iter().map(|edge| edge.0)), texts(edges.iter().map(|edge| edge.1)));
    crate::support::table([("from", from), ("to", to), ("weight", weights)])
}

fn load<'a>(db: &Database, name: &str, columns: impl IntoIterator<Item = (&'a str, ArrayRef)>) -> Query {
    db.load(name, batch(columns)).unwrap();
    db.table(name).unwrap()
}

fn by(algebra: Algebra) -> Traverse {
    Traverse::new("from", "to", algebra).weight("weight")
}

fn walks() -> Paths {
    Paths::new("from", "to")
}

/// The message of the error that building or running a query gives.
fn failure(query: Result<Query>) -> String {
    query.and_then(|query| query.collect()).expect_err("the query must fail").to_string()
}
