//! The first traversal of a table that doesn't fit in memory orders it.

use dbgraph::{Algebra, Closure, Cluster, Database, Error, Paths, Traverse};
use rand::prelude::*;

use super::model::{Edge, Model, rows};
use super::{File, ROOMY, TIGHT, clustering};

const NODES: i64 = 9_000;
/// A limit under which so many nodes can be ordered, and still can't be resident.
const ENOUGH: usize = 500_000;

fn tree() -> File {
    File::new(&Model::tree(&mut SmallRng::seed_from_u64(1), NODES), None)
}

/// The nodes under the root, and the pages that finding them read.
fn descend(db: &Database) -> (u64, u64) {
    let before = db.pages_read();
    let closure = db.table("edges").unwrap().closure(Closure::new("from", "to").start(0)).unwrap();
    (closure.count().unwrap(), db.pages_read() - before)
}

#[test]
fn in_the_file_where_later_openings_and_commits_keep_it() {
    let file = tree();
    assert!(descend(&file.open(ROOMY)).0 == NODES as u64 - 1 && clustering(&file.read(ROOMY)).is_none());
    assert_eq!(descend(&file.open(ENOUGH)).0, NODES as u64 - 1);

    let db = file.open(ENOUGH);
    db.write(|transaction| transaction.insert("edges", rows(&[Edge::new(0, 5, 0)]))).unwrap();
    let info = clustering(&db).unwrap();
    assert!(info.automatic && info.order.is_some() && info.edges == NODES as u64, "{info:?}");
    db.check().unwrap();
}

#[test]
fn once_in_a_temporary_file_if_the_database_is_read_only() {
    let file = tree();
    let (bytes, db) = (std::fs::read(&file.path).unwrap(), file.read(ENOUGH));
    let [first, second] = [(); 2].map(|()| descend(&db));
    assert!(first.0 == NODES as u64 - 1 && second.0 == first.0 && second.1 < first.1, "{first:?}, {second:?}");
    assert!(clustering(&db).is_none() && std::fs::read(&file.path).unwrap() == bytes);
    assert_eq!(file.path.parent().unwrap().read_dir().unwrap().count(), 1);
}

#[test]
fn without_waiting_for_a_writer() {
    let file = tree();
    let db = file.open(TIGHT);
    let transaction = db.begin().unwrap();
    assert_eq!(descend(&db).0, NODES as u64 - 1);
    transaction.commit().unwrap();
    assert!(clustering(&db).is_none());
}

#[test]
fn in_no_order_until_the_limit_allows_one() {
    let file = tree();
    let db = file.open(TIGHT);
    let Err(Error::MemoryLimit { needed, .. }) = db.cluster("edges", Cluster::new("from", "to")) else {
        panic!("an order that was asked for is never left out");
    };
    assert_eq!(descend(&db).0, NODES as u64 - 1);
    let info = clustering(&db).unwrap();
    assert!(info.order.is_none() && info.reason.starts_with("ordering its nodes needs a memory limit of"));
    drop(db);

    let db = file.open(needed + needed / 8);
    assert_eq!(descend(&db).0, NODES as u64 - 1);
    assert!(clustering(&db).unwrap().order.is_some());
}

#[test]
fn but_not_for_a_plan() {
    let file = tree();
    let db = file.open(100_000);
    let edges = db.table("edges").unwrap();
    let traversal = edges.traverse(Traverse::new("from", "to", Algebra::Rollup).start(0));
    for query in [traversal, edges.paths(Paths::new("from", "to").start(0))] {
        let plan = query.unwrap().explain().unwrap();
        assert!(plan.contains("after clustering the table") && clustering(&db).is_none(), "{plan}");
    }
}
