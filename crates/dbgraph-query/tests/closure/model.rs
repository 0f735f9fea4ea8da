//! The model, and the plumbing that the tests share.

use std::collections::{HashMap, HashSet};
use std::num::NonZero;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, RecordBatchIterator, RecordBatchReader};
use arrow::datatypes::Int64Type;
use dbgraph_query::{Query, Strategy};
use dbgraph_store::{Load, Memory, Runtime, Store};

pub const STRATEGIES: [Strategy; 2] = [Strategy::BreadthFirst, Strategy::DepthFirst];

pub struct Model(HashMap<i64, Vec<i64>>);

impl Model {
    pub fn new(edges: impl IntoIterator<Item = (i64, i64)>) -> Self {
        let mut targets: HashMap<i64, Vec<i64>> = HashMap::new();
        edges.into_iter().for_each(|(from, to)| targets.entry(from).or_default().push(to));
        Self(targets)
    }

    pub fn sources(&self) -> Vec<i64> {
        self.0.keys().copied().collect()
    }

    /// The fewest edges, one or more, from any of `starts` to each node.
    pub fn depths(&self, starts: &[i64], max_depth: Option<usize>) -> HashMap<i64, i64> {
        let (mut depths, mut level) = (HashMap::new(), starts.iter().copied().collect::<HashSet<_>>());
        for depth in 1..=max_depth.map_or(i64::MAX, |depth| depth as i64) {
            let targets = level.iter().filter_map(|node| self.0.get(node)).flatten();
            level = targets.copied().filter(|node| !depths.contains_key(node)).collect();
            if level.is_empty() {
                break;
            }
            depths.extend(level.iter().map(|&node| (node, depth)));
        }
        depths
    }

    /// The sorted rows of a closure, with 0 for a depth that isn't wanted.
    pub fn closure(&self, starts: &[i64], max_depth: Option<usize>, depth: bool) -> Vec<[i64; 3]> {
        let mut rows = Vec::new();
        for &start in starts.iter().collect::<HashSet<_>>() {
            let found = self.depths(&[start], max_depth).into_iter();
            rows.extend(found.map(|(node, edges)| [start, node, if depth { edges } else { 0 }]));
        }
        rows.sort_unstable();
        rows
    }
}

pub fn store(threads: usize, memory_limit: usize) -> Store {
    Store::new(Runtime::new(Memory::new(Some(memory_limit)), NonZero::new(threads)))
}

pub fn integers(values: impl IntoIterator<Item = impl Into<Option<i64>>>) -> ArrayRef {
    Arc::new(values.into_iter().map(Into::into).collect::<Int64Array>())
}

pub fn reader<const N: usize>(columns: [(&str, ArrayRef); N]) -> impl RecordBatchReader + use<N> {
    let batch = RecordBatch::try_from_iter_with_nullable(columns.map(|(name, values)| (name, values, true))).unwrap();
    RecordBatchIterator::new([Ok(batch.clone())], batch.schema())
}

pub fn table(store: &Store, name: &str) -> Query {
    Query::of_table(store.snapshot().table(name).unwrap())
}

pub fn load<const N: usize>(store: &Store, name: &str, columns: [(&str, ArrayRef); N]) -> Query {
    let mut transaction = store.begin().unwrap();
    transaction.load(name, &mut reader(columns), &Load::new().replace()).unwrap();
    transaction.commit().unwrap();
    table(store, name)
}

/// A table with the columns `from` and `to`.
pub fn load_edges(store: &Store, edges: &[(i64, i64)]) -> Query {
    let (from, to): (Vec<_>, Vec<_>) = edges.iter().copied().unzip();
    load(store, "edges", [("from", Arc::new(Int64Array::from(from))), ("to", Arc::new(Int64Array::from(to)))])
}

/// The rows of a closure in the order in which they came, with 0 for a depth that it lacks.
pub fn rows(query: &Query) -> Vec<[i64; 3]> {
    let mut rows = Vec::new();
    for batch in query.collect().unwrap() {
        assert!(batch.columns().iter().all(|column| column.null_count() == 0));
        let columns: Vec<&[i64]> =
            batch.columns().iter().map(|column| &column.as_primitive::<Int64Type>().values()[..]).collect();
        let row = |row: usize| [columns[0][row], columns[1][row], columns.get(2).map_or(0, |depths| depths[row])];
        rows.extend((0..batch.num_rows()).map(row));
    }
    rows
}

pub fn sorted_rows(query: &Query) -> Vec<[i64; 3]> {
    let mut rows = rows(query);
    rows.sort_unstable();
    rows
}
