//! The promises of clustered tables, and of graphs that don't fit in memory.

mod model;
mod navigations_read_their_regions;
mod pages_give_the_models_rows;
mod traversals_cluster_unasked;
mod writes_keep_the_order;

use std::path::PathBuf;

use dbgraph::{Cluster, ClusterInfo, ClusterOrder, Database};
use tempfile::TempDir;

use self::model::Model;

/// A limit under which a graph of some 5,000 edges can be ordered and read from its pages, but can't be resident.
const TIGHT: usize = 300_000;
const ROOMY: usize = usize::MAX;

/// A file with the table `edges`.
struct File {
    path: PathBuf,
    _directory: TempDir,
}

impl File {
    fn new(model: &Model, cluster: Option<Cluster>) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let file = Self { path: directory.path().join("db"), _directory: directory };
        model.load(&file.open(ROOMY), cluster);
        file
    }

    fn open(&self, limit: usize) -> Database {
        Database::builder().path(&self.path).memory_limit(limit).threads(2).open().unwrap()
    }

    fn read(&self, limit: usize) -> Database {
        Database::builder().path(&self.path).read_only(true).memory_limit(limit).threads(2).open().unwrap()
    }
}

fn in_order(order: ClusterOrder) -> Cluster {
    let cluster = Cluster::new("from", "to").order(order);
    if matches!(order, ClusterOrder::ChildrenFirst | ClusterOrder::Labelled) { cluster.label("label") } else { cluster }
}

/// The clustering of the table `edges`.
fn clustering(db: &Database) -> Option<ClusterInfo> {
    db.info().tables.into_iter().find(|table| table.name == "edges")?.clusters.pop()
}
