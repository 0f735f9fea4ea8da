//! The inner loops of a join that is probed round after round, as the steps of a recursive SQL query are.

use arrow::array::BooleanArray;
use arrow::buffer::{BooleanBuffer, NullBuffer};
use dbgraph_order::{Adjacency, Node, Packed};
use dbgraph_store::Sublists;

/// Probing rows, each with a row that it matches.
#[derive(Debug, Default)]
pub struct Matches {
    /// Positions among the probing rows, in order.
    pub probes: Vec<u32>,
    /// The tuple slot or the row that each matches.
    pub found: Vec<u32>,
    /// How many probing rows were looked at.
    pub consumed: usize,
}

impl Matches {
    /// Matches the first of `keys` with their tuples. It stops after the key that makes `enough` matches.
    pub fn in_sublists(sublists: &Sublists, keys: &[Node], enough: usize) -> Self {
        let ahead = |index: usize| keys.get(index).copied().unwrap_or(Node::NONE);
        Self::fill(keys.len(), enough, |index, matches| {
            sublists.prefetch(ahead(index + 12), ahead(index + 24));
            matches.add(bytemuck::cast_slice(sublists.tuples(keys[index])));
        })
    }

    /// As [`in_sublists`](Self::in_sublists), for rows that were grouped by key.
    pub fn in_groups(groups: &Groups, keys: &[Node], enough: usize) -> Self {
        Self::in_graph(&groups.0, keys, enough)
    }

    /// The same with the targets of a graph.
    pub(crate) fn in_graph(graph: &impl Adjacency, keys: &[Node], enough: usize) -> Self {
        let known = |index: usize| keys.get(index).copied().filter(|key| key.index() < graph.node_count());
        Self::fill(keys.len(), enough, |index, matches| {
            known(index + 24).inspect(|&later| graph.prefetch_bounds(later));
            known(index + 12).inspect(|&soon| graph.prefetch_targets(soon));
            known(index).inspect(|&key| matches.add(bytemuck::cast_slice(&graph.targets(key))));
        })
    }

    fn fill(probes: usize, enough: usize, mut find: impl FnMut(usize, &mut Self)) -> Self {
        let room = probes.min(enough);
        let mut matches = Self { probes: Vec::with_capacity(room), found: Vec::with_capacity(room), consumed: 0 };
        while matches.consumed < probes && matches.found.len() < enough {
            find(matches.consumed, &mut matches);
            matches.consumed += 1;
        }
        matches
    }

    /// Adds the matches of the next probing row. Most lists are too short for a call to copy them.
    #[inline(always)]
    fn add(&mut self, found: &[u32]) {
        for &found in found {
            self.found.push(found);
            self.probes.push(self.consumed as u32);
        }
    }

    /// Keeps the matches for which `keep` is true.
    pub fn retain(&mut self, keep: &BooleanArray) {
        let kept = arrow::array::Array::nulls(keep)
            .map_or_else(|| keep.values().clone(), |valid| keep.values() & valid.inner());
        let mut len = 0;
        for index in kept.set_indices() {
            (self.probes[len], self.found[len]) = (self.probes[index], self.found[index]);
            len += 1;
        }
        self.probes.truncate(len);
        self.found.truncate(len);
    }

    /// For each probing row that was looked at, whether it has a match.
    pub fn matched(&self) -> BooleanBuffer {
        let mut matched = vec![false; self.consumed];
        self.probes.iter().for_each(|&probe| matched[probe as usize] = true);
        matched.into()
    }
}

/// The rows of each key, where keys are numbered from 0.
#[derive(Debug)]
pub struct Groups(Packed);

impl Groups {
    /// Groups rows by their `keys`, each less than `key_count`, leaving out those that `valid` marks as NULL.
    pub fn new(key_count: usize, keys: &[usize], valid: Option<&NullBuffer>) -> Self {
        let rows = (0..keys.len()).filter(|&row| valid.is_none_or(|valid| valid.is_valid(row)));
        Self(Packed::from_edges(key_count, rows.map(|row| (Node(keys[row] as u32), Node(row as u32)))))
    }

    /// The bytes that it occupies.
    pub fn bytes(&self) -> usize {
        self.0.bytes()
    }
}

/// Marks the first row of each key that is new: keys below `known` were seen before, and none reaches `key_count`.
pub fn first_of_new_keys(keys: &[usize], known: usize, key_count: usize) -> BooleanArray {
    let mut seen = vec![false; key_count - known];
    let is_first =
        |row: usize| keys[row].checked_sub(known).is_some_and(|key| !std::mem::replace(&mut seen[key], true));
    BooleanArray::new(BooleanBuffer::collect_bool(keys.len(), is_first), None)
}
