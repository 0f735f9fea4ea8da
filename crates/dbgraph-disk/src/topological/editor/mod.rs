//! Upkeep: inserting, deleting and modifying edges while the order stays topological.
//!
//! A node has a record for as long as an edge or a mention names it. `leaves` keeps the pages, `lists` the edges of
//! one record and `index` the keys; `placement` says where a new node goes, and `reorder` what must move.

mod index;
mod leaves;
mod lists;
mod placement;
mod reorder;

use dbgraph_order::Node;
use foldhash::HashMap;

use super::layout::damaged;
use super::leaf::{Leaf, Record};
use super::parts::{ALONE, Bucket, UNORDERED};
use super::{Direction, Header, Stop};
use crate::{Error, Result, Writer};
use leaves::Spot;

/// What the edits so far have cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cost {
    /// Records that were given another place, because of an edge against the order or a component that opened.
    pub records_moved: u64,
    /// Leaves read from the file.
    pub leaves_read: u64,
    /// Edges that searches followed.
    pub edges_searched: u64,
}

/// Makes the next version of a file. Nothing is complete until [`finish`](Self::finish).
pub struct Editor<'a> {
    writer: &'a mut Writer,
    header: Header,
    leaves: HashMap<u64, Leaf>,
    /// Pages of the locator with one entry a node, and buckets; each with whether it has changed.
    locators: HashMap<u32, (Vec<u64>, bool)>,
    buckets: HashMap<u32, (Bucket, bool)>,
    /// How many pages of the locator the file has.
    locators_written: u32,
    cached_bytes: usize,
    /// The memory for those pages. A search may take as much again.
    room: usize,
    cost: Cost,
}

impl<'a> Editor<'a> {
    /// Edits the file that `header` describes, within about `bytes` of memory.
    pub fn new(writer: &'a mut Writer, header: Header, bytes: usize) -> Self {
        Self {
            writer,
            locators_written: header.numbers.div_ceil(super::layout::LOCATOR_SPAN as u32),
            header,
            leaves: HashMap::default(),
            locators: HashMap::default(),
            buckets: HashMap::default(),
            cached_bytes: 0,
            room: bytes / 2,
            cost: Cost::default(),
        }
    }

    /// Adds an edge, and a record for each end that has none.
    ///
    /// A [`Stop::Cycle`] leaves everything as it was, so editing may go on.
    pub fn insert(&mut self, source: &[u8], target: &[u8], data: &[u32]) -> Result<(), Stop> {
        if source == target && self.header.format.acyclic {
            return Err(Stop::Cycle(vec![source.to_vec(); 2]));
        }
        if self.header.edges + 1 >= u64::from(u32::MAX) {
            return Err(Stop::TooMany);
        }
        let label = if self.header.format.labelled { data[1] } else { 0 };
        let (known_source, known_target) = (self.find(source)?, self.find(target)?);
        let from = match (known_source, known_target) {
            (Some(from), _) => from,
            (None, Some(to)) => {
                let first = self.component_end(to, Direction::Backwards)?;
                self.create(source, Spot::Beside(first, Direction::Backwards))?
            }
            (None, None) => self.create(source, Spot::End)?,
        };
        let (to, sibling) = match known_target {
            _ if source == target => (from, None),
            Some(to) => {
                if known_source.is_some() && self.header.order.is_some() {
                    self.make_way(from, to)?;
                }
                (to, None)
            }
            None => {
                let (spot, sibling) = self.spot_for_child(from, label)?;
                (self.create(target, spot)?, sibling)
            }
        };
        self.link(from, Direction::Forwards, to, data, sibling)?;
        self.link(to, Direction::Backwards, from, data, None)?;
        self.header.edges += 1;
        self.header.loops += u64::from(from == to);
        Ok(self.relieve()?)
    }

    /// Removes the edge between two keys whose data starts with the word `edge`.
    pub fn delete(&mut self, source: &[u8], target: &[u8], edge: u32) -> Result<(), Stop> {
        let (from, to) = (self.require(source)?, self.require(target)?);
        self.unlink(from, Direction::Forwards, to, edge)?;
        self.unlink(to, Direction::Backwards, from, edge)?;
        self.header.edges = self.less(self.header.edges, 1)?;
        self.header.loops = self.less(self.header.loops, u64::from(from == to))?;
        if from != to {
            if self.header.order.is_some() {
                self.reopen(from, to)?;
            }
            self.drop_if_unnamed(to)?;
        }
        self.drop_if_unnamed(from)?;
        Ok(self.relieve()?)
    }

    /// Replaces the data of the edge between two keys whose data starts with the same word. No record moves.
    pub fn modify(&mut self, source: &[u8], target: &[u8], data: &[u32]) -> Result<(), Stop> {
        let (from, to) = (self.require(source)?, self.require(target)?);
        let relabelled = self.rewrite(from, Direction::Forwards, to, data)?;
        self.rewrite(to, Direction::Backwards, from, data)?;
        self.header.displaced += u64::from(relabelled);
        Ok(self.relieve()?)
    }

    /// Notes a row that names a node and has NULL for its other end.
    pub fn mention(&mut self, key: &[u8]) -> Result<(), Stop> {
        let node = self.find(key)?.map_or_else(|| self.create(key, Spot::End), Ok)?;
        self.change_record(node, |record| record.mentions += 1)?;
        Ok(self.relieve()?)
    }

    /// Undoes one [`mention`](Self::mention).
    pub fn unmention(&mut self, key: &[u8]) -> Result<(), Stop> {
        let node = self.require(key)?;
        self.change_record(node, |record| record.mentions = record.mentions.saturating_sub(1))?;
        self.drop_if_unnamed(node)?;
        Ok(self.relieve()?)
    }

    /// What the edits so far have cost.
    pub fn cost(&self) -> Cost {
        self.cost
    }

    /// Writes what is still in memory, and returns the new version.
    pub fn finish(mut self) -> Result<Header> {
        self.flush()?;
        Ok(self.header)
    }

    fn create(&mut self, key: &[u8], spot: Spot) -> Result<Node, Stop> {
        let node = Node(self.header.numbers);
        self.header.numbers = Some(node.0 + 1).filter(|&numbers| numbers < u32::MAX).ok_or(Stop::TooMany)?;
        self.header.nodes += 1;
        let mut record = Record::new(node, key);
        if self.header.order.is_none() {
            record.component = UNORDERED;
            self.header.nodes_on_cycles += 1;
        }
        self.put(record, spot)?;
        self.index(key, node)?;
        Ok(node)
    }

    fn drop_if_unnamed(&mut self, node: Node) -> Result<()> {
        let record = self.record(node)?;
        if record.mentions == 0 && record.lists.iter().all(|list| list.words.is_empty()) {
            let record = self.take(node)?;
            self.unindex(&record.key, node)?;
            self.header.nodes = self.less(self.header.nodes, 1)?;
            self.header.nodes_on_cycles =
                self.less(self.header.nodes_on_cycles, u64::from(record.component != ALONE))?;
        }
        Ok(())
    }

    fn require(&mut self, key: &[u8]) -> Result<Node> {
        self.find(key)?.ok_or_else(|| self.damaged("a node of the table has no record"))
    }

    /// One of the header's counts after a removal.
    fn less(&self, count: u64, removed: u64) -> Result<u64> {
        count.checked_sub(removed).ok_or_else(|| self.damaged("it holds more than the catalog counts"))
    }

    fn damaged(&self, detail: &str) -> Error {
        damaged(&*self.writer, detail)
    }
}
