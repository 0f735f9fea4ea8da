//! A graph that queries go through is laid out anew. Old and new snapshots, joins and later writes must not notice.

use std::sync::Arc;

use dbgraph::arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, StringArray};
use dbgraph::arrow::datatypes::Int64Type;
use dbgraph::{Closure, Database, Query};
use rand::prelude::*;

const NODES: i64 = 40_000;

fn edges(children: &[i64]) -> RecordBatch {
    let column = |values: Vec<i64>| Arc::new(Int64Array::from(values)) as ArrayRef;
    let names = StringArray::from_iter_values(children.iter().map(|&child| name(child)));
    let parents = children.iter().map(|child| child / 2).collect();
    RecordBatch::try_from_iter([("up", column(parents)), ("id", column(children.to_vec())), ("name", Arc::new(names))])
        .unwrap()
}

/// Most are short and a few very long, so that a sample misjudges their size.
fn name(node: i64) -> String {
    node.to_string().repeat(if node % 997 == 0 { 3000 } else { node as usize % 9 })
}

/// Checks that node 1 reaches the nodes from 2 up to `end` of a binary heap, each with its depth and its name.
#[track_caller]
fn check(table: &Query, end: i64) {
    let below = table.closure(Closure::new("up", "id").start(1).depth(true)).unwrap();
    let mut found = Vec::new();
    for batch in below.join(table, [("node", "id")]).unwrap().collect().unwrap() {
        let [starts, nodes, depths] =
            ["start", "node", "depth"].map(|column| batch[column].as_primitive::<Int64Type>());
        for (row, &node) in nodes.values().iter().enumerate() {
            assert_eq!((starts.value(row), depths.value(row)), (1, node.ilog2().into()));
            assert_eq!(batch["name"].as_string::<i32>().value(row), name(node));
            found.push(node);
        }
    }
    found.sort_unstable();
    assert!(found.into_iter().eq(2..end));
}

#[test]
fn a_much_used_graph_gives_the_same_rows_before_and_after() {
    let mut children: Vec<i64> = (2..NODES).collect();
    children.shuffle(&mut SmallRng::seed_from_u64(1));
    let db = Database::new();
    db.load("heap", edges(&children)).unwrap();
    let old = db.table("heap").unwrap();
    let mut unread = old.closure(Closure::new("up", "id").start(1)).unwrap().rows().unwrap();
    check(&old, NODES);

    db.write(|transaction| transaction.insert("heap", edges(&[NODES]))).unwrap();
    let new = db.table("heap").unwrap();
    check(&new, NODES + 1);
    let built = db.build_time();
    check(&new, NODES + 1);
    assert!(db.build_time() > built, "nothing was laid out anew");
    check(&old, NODES);
    assert_eq!(unread.count_rows().unwrap(), NODES as u64 - 2);

    db.write(|transaction| transaction.insert("heap", edges(&[NODES + 1]))).unwrap();
    check(&db.table("heap").unwrap(), NODES + 2);
}
