//! Seeded graphs with the shapes of `workloads/generate.py`, at any scale.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use rand::prelude::*;

/// A generated graph on the nodes `0..node_count`.
#[derive(Clone, Debug)]
pub struct Shape {
    /// One more than the greatest node.
    pub node_count: usize,
    /// The source and target of each edge.
    pub edges: Vec<(u32, u32)>,
    /// The entry nodes of the graph's query.
    pub starts: Vec<u32>,
}

/// A [`Shape`] as tables. Keys are scrambled 64-bit integers and rows are shuffled, so neither gives the structure away.
#[derive(Clone, Debug)]
pub struct Tables {
    /// The columns `src` and `dst`.
    pub edges: RecordBatch,
    /// The column `node`.
    pub starts: RecordBatch,
}

impl Shape {
    /// A parts DAG of 11 levels. An assembly has 3 components, most from the next level.
    pub fn bom(seed: u64, scale: f64) -> Self {
        const LEVELS: usize = 11;
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut first = vec![0];
        for level in 0..LEVELS {
            first.push(first[level] + scaled(1000.0 * 1.87f64.powi(level as i32), scale).max(4));
        }
        let mut edges = Vec::new();
        for level in 0..LEVELS - 1 {
            for assembly in (first[level]..first[level + 1]).flat_map(|assembly| [assembly; 3]) {
                let below = (level + 1 + usize::from(rng.random_bool(0.1))).min(LEVELS - 1);
                edges.push((assembly, rng.random_range(first[below]..first[below + 1])));
            }
        }
        Self { node_count: first[LEVELS] as usize, edges, starts: (0..first[1] / 4).collect() }
    }

    /// A random hierarchy of 5 million nodes, some 35 levels deep.
    pub fn tree(seed: u64, scale: f64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let nodes = scaled(5e6, scale);
        let edges = (1..nodes).map(|child| (rng.random_range(0..child), child)).collect();
        Self { node_count: nodes as usize, edges, starts: vec![0] }
    }

    /// A commit history: a chain of 100,000 in which every tenth commit is a merge.
    pub fn history(seed: u64, scale: f64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let nodes = scaled(1e5, scale);
        let merges = (11..nodes).step_by(10).map(|merge| (merge, merge - rng.random_range(2..9)));
        let edges = (1..nodes).map(|commit| (commit, commit - 1)).chain(merges).collect();
        Self { node_count: nodes as usize, edges, starts: vec![nodes - 1] }
    }

    /// A cyclic graph of 2 million nodes and 20 million edges, with skewed in-degrees.
    pub fn network(seed: u64, scale: f64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let nodes = scaled(2e6, scale);
        let mut edge = || (rng.random_range(0..nodes), (f64::from(nodes) * rng.random::<f64>().powi(2)) as u32);
        let edges: Vec<_> = (0..scaled(2e7, scale)).map(|_| edge()).collect();
        Self { node_count: nodes as usize, starts: vec![edges[0].0], edges }
    }

    /// The graph as tables.
    pub fn tables(&self, seed: u64) -> Tables {
        let mut rng = SmallRng::seed_from_u64(!seed);
        let mut ranks: Vec<u32> = (0..self.node_count as u32).collect();
        ranks.shuffle(&mut rng);
        let mut edges = self.edges.clone();
        edges.shuffle(&mut rng);
        let key = |node: u32| i64::from(ranks[node as usize]) * 1_000_003 + 17;
        Tables {
            edges: batch([
                ("src", integers(edges.iter().map(|edge| key(edge.0)))),
                ("dst", integers(edges.iter().map(|edge| key(edge.1)))),
            ]),
            starts: batch([("node", integers(self.starts.iter().map(|&start| key(start))))]),
        }
    }
}

/// `table` with one more column, of integers drawn evenly from `values`.
pub fn with_random_column(table: &RecordBatch, name: &str, values: std::ops::Range<i64>, seed: u64) -> RecordBatch {
    let mut rng = SmallRng::seed_from_u64(seed.rotate_left(32) ^ 1);
    let added = integers((0..table.num_rows()).map(|_| rng.random_range(values.clone())));
    let names = table.schema_ref().fields().iter().map(|field| field.name().as_str());
    batch(names.zip(table.columns().iter().cloned()).chain([(name, added)]))
}

/// An `Int64` column.
pub fn integers(values: impl IntoIterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

/// A table of named columns, which must be of one length.
pub fn batch<'a>(columns: impl IntoIterator<Item = (&'a str, ArrayRef)>) -> RecordBatch {
    let nullable = columns.into_iter().map(|(name, column)| (name, column, true));
    RecordBatch::try_from_iter_with_nullable(nullable).expect("columns of one length")
}

fn scaled(size: f64, scale: f64) -> u32 {
    ((size * scale) as u32).max(2)
}
