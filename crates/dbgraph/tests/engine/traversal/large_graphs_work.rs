//! Graphs that are too deep for a call stack, too wide for one batch, or have too many paths to list.

use dbgraph::arrow::array::AsArray;
use dbgraph::arrow::datatypes::Int64Type;
use dbgraph::{Algebra, Algorithm, Cancel, Database, Error, OnCycle, Query, Traverse, col};
use rand::prelude::*;

use super::{by, failure, load, walks};
use crate::support::{ints, lines, sorted};

type Edge = (i64, i64, i64);

fn edges_in(db: &Database, edges: &[Edge]) -> Query {
    let column = |pick: fn(&Edge) -> i64| ints(edges.iter().map(pick));
    load(
        db,
        "edges",
        [("from", column(|edge| edge.0)), ("to", column(|edge| edge.1)), ("weight", column(|edge| edge.2))],
    )
}

fn edges(edges: &[Edge]) -> Query {
    edges_in(&Database::builder().threads(3).open().unwrap(), edges)
}

/// Two edges from each node to the next, and so `2^rungs` paths to the last.
fn ladder(rungs: i64) -> Vec<Edge> {
    (0..rungs).flat_map(|node| [(node, node + 1, 1); 2]).collect()
}

fn pairs(query: &Query, columns: [&str; 2]) -> Vec<(i64, i64)> {
    let mut pairs = Vec::new();
    for batch in query.project(columns).unwrap().collect().unwrap() {
        let column = |at: usize| batch.column(at).as_primitive::<Int64Type>().values().to_vec();
        pairs.extend(column(0).into_iter().zip(column(1)));
    }
    sorted(pairs)
}

#[test]
fn a_rollup_counts_paths_without_listing_them() {
    let count = |rungs, target| edges(&ladder(rungs)).traverse(by(Algebra::Rollup).start(0).until(target));
    assert_eq!(lines(&count(100, 60).unwrap()), [format!("60,{}", 1i64 << 60)]);
    assert!(failure(count(100, 70)).starts_with("overflow: the value on the edge 62 → 63"));
}

#[test]
fn an_enumeration_streams_in_little_memory_and_can_be_cancelled() {
    let db = Database::builder().memory_limit(16 << 20).open().unwrap();
    let cancel = Cancel::new();
    let mut rows = edges_in(&db, &ladder(60)).cancel_with(&cancel).paths(walks().start(0)).unwrap().rows().unwrap();
    let mut seen = 0;
    while seen < 100_000 {
        seen += rows.next().unwrap().unwrap().num_rows();
    }
    cancel.cancel();
    assert!(matches!(rows.next(), Some(Err(Error::Cancelled))));

    let all = db.table("edges").unwrap().paths(walks().start(38)).unwrap();
    assert_eq!(all.count().unwrap(), (1 << 23) - 2);
}

#[test]
fn depth_needs_neither_a_call_stack_nor_quadratic_time() {
    const LAST: i64 = 100_000;
    let mut chain: Vec<Edge> = (0..LAST).map(|node| (node, node + 1, -1)).collect();
    assert_eq!(edges(&chain).paths(walks().start(0)).unwrap().count().unwrap(), LAST as u64);

    // Shortcuts make every node reachable first by a worse path, and the last edge closes one large cycle.
    chain.extend((0..LAST - 5).step_by(7).map(|node| (node, node + 5, 0)));
    chain.push((LAST, 0, LAST));
    let ring = edges(&chain);
    let far = by(Algebra::Shortest).start(0).until(LAST).level(true);
    assert_eq!(lines(&ring.traverse(far).unwrap()), [format!("{LAST},-{LAST},{LAST}")]);
    assert!(failure(ring.traverse(Traverse::new("from", "to", Algebra::Longest).start(0))).contains("is positive"));
    assert!(failure(ring.traverse(by(Algebra::Rollup).start(0))).contains("has no total"));
    assert!(failure(ring.paths(walks().start(0))).contains("repeat a node"));
    let plain = ring.select(col("weight").ne(0)).unwrap();
    assert_eq!(plain.paths(walks().start(0).on_cycle(OnCycle::Skip)).unwrap().count().unwrap(), LAST as u64);
}

#[test]
fn dijkstra_and_iteration_agree_where_the_queue_is_long() {
    let mut rng = SmallRng::seed_from_u64(1);
    for spread in [3i64, 1000, 1 << 40] {
        let mut edge = || {
            let most = rng.random_range(1..=spread) >> rng.random_range(0..3 + spread.ilog2());
            (rng.random_range(0..8000), rng.random_range(0..8000), most)
        };
        let network = edges(&(0..50_000).map(|_| edge()).collect::<Vec<_>>());
        for algebra in [Algebra::Shortest, Algebra::Widest] {
            let options = by(algebra).start_with(0, spread).start_with(1, spread / 2);
            let chosen = network.traverse(options.clone()).unwrap();
            assert!(chosen.explain().unwrap().contains("Dijkstra"));
            let iterated = network.traverse(options.algorithm(Algorithm::Iteration)).unwrap();
            assert_eq!(pairs(&chosen, ["node", "value"]), pairs(&iterated, ["node", "value"]));
        }
    }
}

#[test]
fn threads_share_an_enumeration_without_losing_a_path() {
    let mut rng = SmallRng::seed_from_u64(2);
    let mut dag: Vec<Edge> = (0..12_000)
        .map(|edge| (edge / 3, (edge / 1500 + 1) * 500 + rng.random_range(0..500), rng.random_range(1..4)))
        .collect();
    let starts = 0..20;
    let totals = pairs(&edges(&dag).traverse(by(Algebra::Rollup).starts(starts.clone())).unwrap(), ["node", "value"]);
    let options = walks().starts(starts.clone()).algebra(Algebra::Rollup).weight("weight").on_cycle(OnCycle::Skip);
    // The second round has loops, which make the walkers check every path.
    for _ in 0..2 {
        let paths = edges(&dag).paths(options.clone().predecessor(true)).unwrap();
        let found = pairs(&paths, ["node", "value"]);
        let sums = found.chunk_by(|a, b| a.0 == b.0).map(|same| (same[0].0, same.iter().map(|row| row.1).sum()));
        assert_eq!(starts.clone().map(|start| (start, 1)).chain(sums).collect::<Vec<_>>(), totals);
        let known = sorted(dag.iter().map(|edge| (edge.0, edge.1)).collect());
        assert!(pairs(&paths, ["predecessor", "node"]).iter().all(|edge| known.binary_search(edge).is_ok()));
        dag.extend((0..4000).map(|node| (node, node, 1)));
    }
}

#[test]
fn a_traversal_sees_the_writes_before_it() {
    let db = Database::new();
    let _ = edges_in(&db, &(0..5000).map(|node| (node, node + 1, 2)).collect::<Vec<_>>());
    let distance = || lines(&db.table("edges").unwrap().traverse(by(Algebra::Shortest).start(0).until(5000)).unwrap());
    assert_eq!([distance(), distance()], [["5000,10000"]; 2]);
    let shortcut = crate::support::batch([("from", ints([4000])), ("to", ints([4999])), ("weight", ints([-7]))]);
    db.write(|writes| writes.insert("edges", shortcut)).unwrap();
    assert_eq!([distance(), distance()], [["5000,7995"]; 2]);
}
