//! The baseline: transitive closure by a loop of joins on a join index, as Pucheral and Thévenin cost it.
//!
//! Each round finds the successors of the newest rows by binary search in the sorted index, sorts them, and merges them
//! with the result so far, which gives both their difference and their union. It runs on one thread.
//!
//! Everything that can be settled beforehand is settled in its favour: the index holds 4-byte surrogates, is sorted on
//! the column searched, and has neither parallel edges nor those that the query filters out.

use std::hash::BuildHasher;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch, UInt32Array};
use arrow::compute::{cast, concat, take};
use arrow::datatypes::{DataType, UInt32Type};
use arrow::row::{RowConverter, Rows, SortField};
use foldhash::fast::FixedState;
use hashbrown::HashTable;

use crate::Result;
use crate::generate::batch;

const BATCH_ROWS: usize = 1 << 15;

/// The edges of a graph as sorted pairs of surrogates, and the value of each surrogate.
pub struct JoinIndex {
    sources: Vec<u32>,
    targets: Vec<u32>,
    values: ArrayRef,
    /// The values again as comparable bytes, and a hash table over those, to find the starts.
    converter: RowConverter,
    keys: Rows,
    surrogates: HashTable<u32>,
}

/// A row of a closure in surrogates, which sorts as one integer.
trait Pair: Copy + Ord {
    fn node(self) -> u32;
    fn leading_to(self, node: u32) -> Self;
}

/// With one start, a row is its node.
impl Pair for u32 {
    fn node(self) -> u32 {
        self
    }

    fn leading_to(self, node: u32) -> Self {
        node
    }
}

/// With several, the start is in the upper half.
impl Pair for u64 {
    fn node(self) -> u32 {
        self as u32
    }

    fn leading_to(self, node: u32) -> Self {
        self >> 32 << 32 | u64::from(node)
    }
}

impl JoinIndex {
    /// Indexes the edges from `from` to `to`, two columns of one type without NULLs.
    pub fn new(from: &dyn Array, to: &dyn Array) -> Result<Self> {
        let ends = concat(&[from, to])?;
        let ends = cast(&ends, &DataType::Dictionary(DataType::UInt32.into(), ends.data_type().clone().into()))?;
        let ends = ends.as_dictionary::<UInt32Type>();
        let (sources, targets) = ends.keys().values().split_at(from.len());
        let mut edges: Vec<u64> = sources.iter().zip(targets).map(|(&from, &to)| pair(from, to)).collect();
        edges.sort_unstable();
        edges.dedup();
        let (sources, targets) = edges.iter().map(|&edge| ((edge >> 32) as u32, edge.node())).unzip();

        let values = ends.values().clone();
        let converter = RowConverter::new(vec![SortField::new(values.data_type().clone())])?;
        let keys = converter.convert_columns(std::slice::from_ref(&values))?;
        let hash = |&surrogate: &u32| FixedState::default().hash_one(keys.row(surrogate as usize));
        let mut surrogates = HashTable::with_capacity(values.len());
        for surrogate in 0..values.len() as u32 {
            surrogates.insert_unique(hash(&surrogate), surrogate, hash);
        }
        Ok(Self { sources, targets, values, converter, keys, surrogates })
    }

    /// The size of the pairs alone.
    pub fn bytes(&self) -> usize {
        size_of_val(self.sources.as_slice()) + size_of_val(self.targets.as_slice())
    }

    /// The columns `start`, `node` and on request `depth` of the closure from `starts`, or from all nodes.
    pub fn closure(&self, starts: Option<&ArrayRef>, depth: bool) -> Result<Vec<RecordBatch>> {
        let mut starts: Vec<u32> = match starts {
            None => self.sources.clone(),
            Some(starts) => {
                let keys = self.converter.convert_columns(std::slice::from_ref(starts))?;
                let find = |key| {
                    self.surrogates.find(FixedState::default().hash_one(key), |&at| self.keys.row(at as usize) == key)
                };
                keys.iter().filter_map(find).copied().collect()
            }
        };
        starts.sort_unstable();
        starts.dedup();
        match starts[..] {
            [start] => self.closure_of(vec![start], depth, |_| start),
            _ => self.closure_of(starts.iter().map(|&at| pair(at, at)).collect(), depth, |row| (row >> 32) as u32),
        }
    }

    fn closure_of<P: Pair>(
        &self,
        mut newest: Vec<P>,
        depth: bool,
        start: impl Fn(P) -> u32,
    ) -> Result<Vec<RecordBatch>> {
        let (mut result, mut merged, mut joined) = (Vec::new(), Vec::new(), Vec::new());
        let (mut by_level, mut depths) = (Vec::new(), Vec::new());
        for level in 1.. {
            self.join(&newest, &mut joined);
            if joined.is_empty() {
                break;
            }
            joined.sort_unstable();
            joined.dedup();
            merge(&result, &joined, &mut merged, &mut newest);
            std::mem::swap(&mut result, &mut merged);
            if depth {
                by_level.extend_from_slice(&newest);
                depths.resize(by_level.len(), level);
            }
        }

        let depths = Int64Array::from(depths);
        let rows = if depth { by_level } else { result };
        let fetch = |surrogates: UInt32Array| take(&self.values, &surrogates, None);
        let batches = rows.chunks(BATCH_ROWS).enumerate().map(|(number, rows)| {
            let mut columns = vec![
                ("start", fetch(UInt32Array::from_iter_values(rows.iter().map(|&row| start(row))))?),
                ("node", fetch(UInt32Array::from_iter_values(rows.iter().map(|row| row.node())))?),
            ];
            if depth {
                columns.push(("depth", Arc::new(depths.slice(number * BATCH_ROWS, rows.len()))));
            }
            Ok(batch(columns))
        });
        batches.collect()
    }

    fn join<P: Pair>(&self, rows: &[P], joined: &mut Vec<P>) {
        joined.clear();
        for &row in rows {
            let first = self.sources.partition_point(|&source| source < row.node());
            let edges = self.sources[first..].iter().zip(&self.targets[first..]);
            joined.extend(edges.take_while(|edge| *edge.0 == row.node()).map(|edge| row.leading_to(*edge.1)));
        }
    }
}

fn pair(first: u32, second: u32) -> u64 {
    u64::from(first) << 32 | u64::from(second)
}

/// One pass over two sorted sets gives their `union`, and the `difference` of `found` less `known`.
fn merge<P: Pair>(mut known: &[P], found: &[P], union: &mut Vec<P>, difference: &mut Vec<P>) {
    union.clear();
    difference.clear();
    for &row in found {
        let (before, rest) = known.split_at(known.iter().take_while(|&&other| other < row).count());
        union.extend_from_slice(before);
        known = rest;
        if known.first() != Some(&row) {
            union.push(row);
            difference.push(row);
        }
    }
    union.extend_from_slice(known);
}
