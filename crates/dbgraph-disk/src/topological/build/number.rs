//! From keys to numbers, with no table of keys in memory.
//!
//! Sorting the edges by target numbers the targets. Sorting them by source, and merging with the list of targets,
//! numbers the sources, and leaves the edges in the order of their source's number.

use super::sort::Sorter;
use super::tape::{Cursor, Tape};
use super::{Workshop, pair, split_word};
use crate::Result;
use crate::topological::layout::hash;
use crate::topological::{Format, Stop};

/// Takes the edges of a new file.
pub struct Builder<'a> {
    workshop: &'a Workshop<'a>,
    format: Format,
    /// Under the target's hash: the target, and for an edge the source and the data. A key follows its length.
    by_target: Sorter<'a>,
    edges: u32,
    data: Vec<u8>,
}

/// A graph whose nodes have numbers, though not yet in the order that they will lie in.
pub struct Numbered<'a> {
    pub(super) workshop: &'a Workshop<'a>,
    pub(super) format: Format,
    pub(super) nodes: u32,
    pub(super) edges: u32,
    /// Whether some node has two edges that lead to it.
    pub(super) converges: bool,
    /// In the order of their numbers, under their hashes: each node's key after its length, and then its mentions.
    /// The second tape has the nodes that are only sources.
    keys: [Tape; 2],
    /// In the order of their sources, under the numbers of their ends: the data of the edges of those nodes.
    lists: [Tape; 2],
}

impl<'a> Builder<'a> {
    /// A builder without edges.
    pub fn new(workshop: &'a Workshop<'a>, format: Format) -> Self {
        Self { workshop, format, by_target: Sorter::new(workshop, 2), edges: 0, data: Vec::new() }
    }

    /// Adds an edge, with as many words of data as the format says.
    pub fn push(&mut self, source: &[u8], target: &[u8], data: &[u32]) -> Result<(), Stop> {
        debug_assert_eq!(data.len(), self.format.data_words as usize);
        self.edges = successor(self.edges)?;
        self.data.clear();
        self.data.extend(data.iter().flat_map(|word| word.to_le_bytes()));
        self.by_target.push(hash(target), &[&length(target), target, &length(source), source, &self.data])
    }

    /// Notes a row that names a node and has NULL for its other end.
    pub fn mention(&mut self, key: &[u8]) -> Result<(), Stop> {
        self.by_target.push(hash(key), &[&length(key), key])
    }

    /// Numbers the nodes.
    pub fn number(self) -> Result<Numbered<'a>, Stop> {
        let Self { workshop, format, by_target, edges, .. } = self;
        let tapes = || [(); 2].map(|()| Tape::new(workshop.directory));
        let ([mut targets, mut roots], mut lists) = (tapes(), tapes());
        let (mut nodes, mut converges, mut key) = (0, false, Vec::new());

        let (mut sorted, mut by_source) = (by_target.finish()?, Sorter::new(workshop, 2));
        while let Some((number, content)) = sorted.entry() {
            split_key(content).0.clone_into(&mut key);
            let (mut mentions, mut parents) = (0u32, 0);
            while let Some(edge) = sorted.entry().and_then(|entry| after_key(entry, number, &key)) {
                if edge.is_empty() {
                    mentions = successor(mentions)?;
                } else {
                    let (source, data) = split_key(edge);
                    by_source.push(hash(split_word(source).1), &[source, &u32::to_le_bytes(nodes), data])?;
                    parents += 1;
                }
                sorted.advance()?;
            }
            key.extend(mentions.to_le_bytes());
            targets.push(number, &key)?;
            (nodes, converges) = (successor(nodes)?, converges || parents > 1);
        }
        drop(sorted);

        let (mut sorted, mut known) = (by_source.finish()?, Cursor::new(&targets, 0..targets.len())?);
        let mut known_node = 0;
        while let Some((number, content)) = sorted.entry() {
            workshop.poll()?;
            split_key(content).0.clone_into(&mut key);
            while known.entry().is_some_and(|(other, content)| (other, split_key(content).0) < (number, &key[..])) {
                known.advance(&targets)?;
                known_node += 1;
            }
            let is_root = known.entry().and_then(|entry| after_key(entry, number, &key)).is_none();
            let source = if is_root { nodes } else { known_node };
            while let Some(edge) = sorted.entry().and_then(|entry| after_key(entry, number, &key)) {
                let (target, data) = split_word(edge);
                lists[usize::from(is_root)].push(pair(source, target), data)?;
                sorted.advance()?;
            }
            if is_root {
                key.extend(0u32.to_le_bytes());
                roots.push(number, &key)?;
                nodes = successor(nodes)?;
            }
        }
        Ok(Numbered { workshop, format, nodes, edges, converges, keys: [targets, roots], lists })
    }
}

impl Numbered<'_> {
    /// Visits each node's number, key and mentions.
    pub(super) fn for_each_node(&self, mut visit: impl FnMut(u32, &[u8], u32) -> Result<(), Stop>) -> Result<(), Stop> {
        let mut nodes = 0..;
        self.keys.iter().try_for_each(|tape| {
            tape.for_each(|_, content| {
                let (key, mentions) = split_key(content);
                visit(nodes.next().unwrap_or(0), split_word(key).1, split_word(mentions).0)
            })
        })
    }

    /// Visits each edge's source, target and data, by source.
    pub(super) fn for_each_edge(&self, mut visit: impl FnMut(u32, u32, &[u8]) -> Result<(), Stop>) -> Result<(), Stop> {
        self.lists.iter().try_for_each(|tape| {
            tape.for_each(|ends, data| {
                let (source, target) = super::unpair(ends);
                visit(source, target, data)
            })
        })
    }
}

fn successor(count: u32) -> Result<u32, Stop> {
    Some(count + 1).filter(|&count| count < u32::MAX).ok_or(Stop::TooMany)
}

fn length(key: &[u8]) -> [u8; 4] {
    (key.len() as u32).to_le_bytes()
}

/// Splits off a key with its length.
fn split_key(content: &[u8]) -> (&[u8], &[u8]) {
    content.split_at(4 + split_word(content).0 as usize)
}

/// What follows the key in `entry`, if that is the one given.
fn after_key<'a>(entry: (u64, &'a [u8]), hash: u64, key: &[u8]) -> Option<&'a [u8]> {
    if entry.0 == hash { entry.1.strip_prefix(key) } else { None }
}
