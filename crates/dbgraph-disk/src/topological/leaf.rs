//! A leaf in the form that is edited: whole records, in order.

use dbgraph_order::Node;
use smallvec::SmallVec;

use super::layout::Kind;
use super::parts::{ALONE, EdgePage, NodePage, Overflow, decode_words, encode_words};
use super::{Capacity, Direction, Format, Header};
use crate::{Pages, Result, Space, Writer};

impl Format {
    /// The words of an edge in a [`List`]: its far end, then its data.
    pub(super) fn stride(&self) -> usize {
        1 + self.data_words as usize
    }

    /// The most edges of one list that stay in the leaf, and the size of an overflow.
    pub(super) fn inline_edges(&self) -> usize {
        let bytes = match self.capacity {
            Capacity::Bytes(bytes) => bytes as usize / 6,
            Capacity::Records(_) => 8 << 10,
        };
        (bytes / (4 * self.stride())).clamp(2, 4096)
    }

    pub(super) fn leaf_size(&self) -> usize {
        let (Capacity::Bytes(size) | Capacity::Records(size)) = self.capacity;
        size as usize
    }
}

/// A record's edges in one direction. If there are overflows, its last edge is still in `words`.
#[derive(Default)]
pub(super) struct List {
    pub overflows: Vec<Overflow>,
    pub words: SmallVec<[u32; 4]>,
}

impl List {
    pub fn len(&self, stride: usize) -> usize {
        self.words.len() / stride + self.overflows.iter().map(|part| part.len as usize).sum::<usize>()
    }
}

pub(super) struct Record {
    pub node: Node,
    pub component: u32,
    /// The rows that name the node and lead nowhere, because their other end is NULL.
    pub mentions: u32,
    pub key: SmallVec<[u8; 16]>,
    pub lists: [List; 2],
}

impl Record {
    pub fn new(node: Node, key: &[u8]) -> Box<Self> {
        Box::new(Self {
            node,
            component: ALONE,
            mentions: 0,
            key: SmallVec::from_slice(key),
            lists: Default::default(),
        })
    }

    pub fn list(&self, direction: Direction) -> &List {
        &self.lists[direction as usize]
    }

    /// What it takes of a leaf's capacity.
    pub fn size(&self, format: &Format) -> usize {
        let list = |list: &List| 2 + 4 * list.words.len() + 20 * list.overflows.len();
        match format.capacity {
            Capacity::Bytes(_) => self.key.len() + self.lists.iter().map(list).sum::<usize>(),
            Capacity::Records(_) => 1,
        }
    }
}

/// Which pages of a leaf differ from the file's.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Changed {
    pub nodes: bool,
    pub lists: [bool; 2],
}

impl Changed {
    pub const ALL: Self = Self { nodes: true, lists: [true; 2] };
}

#[derive(Default)]
#[allow(clippy::vec_box, reason = "an insertion shifts pointers rather than whole records")]
pub(super) struct Leaf {
    pub records: Vec<Box<Record>>,
    /// The records' numbers again, where they are quick to search.
    pub nodes: Vec<Node>,
    pub size: usize,
    pub changed: Changed,
}

impl Leaf {
    pub fn read(pages: &impl Pages, header: &Header, page: u64) -> Result<Self> {
        let (space, width) = (header.space, header.format.data_words as usize);
        let nodes = Kind::Nodes.read(pages, space, page, |bytes| NodePage::decode(bytes, header))?;
        let mut records = Vec::with_capacity(nodes.len);
        for (position, (node, run)) in nodes.nodes().enumerate() {
            let mut record = Record::new(node, nodes.key(position));
            (record.component, record.mentions) = (run.component, run.mentions);
            records.push(record);
        }
        for way in Direction::BOTH {
            let edges =
                Kind::Edges(way).read(pages, space, page, |bytes| EdgePage::decode(bytes, nodes.len, header))?;
            let data =
                Kind::Data(way).read(pages, space, page, |bytes| decode_words(bytes, edges.targets.len() * width))?;
            for (position, record) in records.iter_mut().enumerate() {
                let list = &mut record.lists[way as usize];
                list.overflows.extend(edges.overflows(position));
                list.words.reserve_exact(edges.inline(position).len() * (1 + width));
                for edge in edges.inline(position) {
                    list.words.push(edges.targets[edge].0);
                    list.words.extend_from_slice(&data[edge * width..][..width]);
                }
            }
        }
        let size = records.iter().map(|record| record.size(&header.format)).sum();
        Ok(Self {
            nodes: records.iter().map(|record| record.node).collect(),
            records,
            size,
            changed: Changed::default(),
        })
    }

    /// Writes the pages that have changed.
    pub fn write(&mut self, writer: &mut Writer, space: Space, format: &Format, page: u64) -> Result<()> {
        let changed = std::mem::take(&mut self.changed);
        if changed.nodes {
            Kind::Nodes.write(writer, space, page, &NodePage::encode(&self.records))?;
        }
        for way in Direction::BOTH.into_iter().filter(|&way| changed.lists[way as usize]) {
            let lists = self.records.iter().map(|record| record.list(way));
            Kind::Edges(way).write(writer, space, page, &EdgePage::encode(lists.clone(), format.stride()))?;
            let data = lists.flat_map(|list| data_of(&list.words, format.stride()));
            Kind::Data(way).write(writer, space, page, &encode_words(data))?;
        }
        Ok(())
    }

    pub fn position(&self, node: Node) -> Option<usize> {
        // Testing a block without an early exit compiles to vector instructions.
        const BLOCK: usize = 32;
        let holds = |block: &[Node]| block.iter().fold(false, |found, &other| found | (other == node));
        let first = self.nodes.chunks(BLOCK).position(holds)? * BLOCK;
        Some(first + self.nodes[first..].iter().position(|&other| other == node)?)
    }

    pub fn insert(&mut self, position: usize, record: Box<Record>, format: &Format) {
        self.size += record.size(format);
        self.nodes.insert(position, record.node);
        self.records.insert(position, record);
        self.changed = Changed::ALL;
    }

    pub fn remove(&mut self, position: usize, format: &Format) -> Box<Record> {
        self.nodes.remove(position);
        self.size -= self.records[position].size(format);
        self.changed = Changed::ALL;
        self.records.remove(position)
    }

    pub fn append(&mut self, mut other: Self) {
        self.records.append(&mut other.records);
        self.nodes.append(&mut other.nodes);
        self.size += other.size;
        self.changed = Changed::ALL;
    }

    /// Splits off the later half by size. There must be two records.
    pub fn split(&mut self, format: &Format) -> Self {
        let (mut kept, mut size) = (1, self.records[0].size(format));
        while kept + 1 < self.records.len() && 2 * size + self.records[kept].size(format) <= self.size {
            size += self.records[kept].size(format);
            kept += 1;
        }
        let (records, nodes) = (self.records.split_off(kept), self.nodes.split_off(kept));
        self.changed = Changed::ALL;
        Self { records, nodes, size: std::mem::replace(&mut self.size, size) - size, changed: Changed::ALL }
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        self.records.len() * (size_of::<Record>() + 32) + self.size
    }
}

/// The data of the edges in `words`, without their far ends.
pub(super) fn data_of(words: &[u32], stride: usize) -> impl Iterator<Item = u32> + '_ {
    words.chunks_exact(stride).flat_map(|edge| edge[1..].iter().copied())
}
