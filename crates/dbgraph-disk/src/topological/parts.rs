//! The content of each kind of page, in the form that scans read. Numbers are little-endian.
//!
//! A decoder returns `None` unless all that it returns can be indexed without a further check.

use std::ops::Range;

use dbgraph_order::Node;

use super::Header;
use super::layout::{LOCATOR_SPAN, NOWHERE};
use super::leaf::{List, Record};

/// The component of a node that shares none.
pub(super) const ALONE: u32 = 0;
/// The one component of a file that is in no order.
pub(super) const UNORDERED: u32 = 1;
/// In place of the keys' width, when they differ.
const VARIED: u32 = u32::MAX;

pub(super) fn encode_words(words: impl IntoIterator<Item = u32>) -> Vec<u8> {
    let mut bytes = Vec::new();
    words.into_iter().for_each(|word| bytes.extend_from_slice(&word.to_le_bytes()));
    bytes
}

pub(super) fn words_of(bytes: &[u8]) -> impl ExactSizeIterator<Item = u32> + '_ {
    bytes.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word))
}

pub(super) fn decode_words(bytes: &[u8], count: usize) -> Option<Vec<u32>> {
    (bytes.len() == count * 4).then(|| words_of(bytes).collect())
}

pub(super) fn decode_targets(bytes: &[u8], count: usize, header: &Header) -> Option<Vec<Node>> {
    let words = decode_words(bytes, count)?;
    let in_range = words.iter().fold(true, |in_range, &word| in_range & (word < header.numbers));
    in_range.then(|| bytemuck::cast_vec(words))
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u32; N]> {
    let mut words = words_of(bytes.split_off(..N * 4)?);
    Some(std::array::from_fn(|_| words.next().unwrap_or(0)))
}

/// Where each of some items starts, and where the last ends.
fn offsets(lengths: impl ExactSizeIterator<Item = u32>) -> Vec<u32> {
    let mut offsets = Vec::with_capacity(lengths.len() + 1);
    let mut end = 0u32;
    offsets.push(0);
    offsets.extend(lengths.map(|length| {
        end = end.saturating_add(length);
        end
    }));
    offsets
}

/// Adjacent records with consecutive numbers, that agree in all but their keys and edges.
#[derive(Clone, Debug)]
pub(super) struct Run {
    pub nodes: Range<u32>,
    pub position: u32,
    pub component: u32,
    pub mentions: u32,
}

/// A leaf's node numbers, components and keys.
pub(super) struct NodePage {
    pub runs: Vec<Run>,
    pub len: usize,
    width: usize,
    /// Empty if all keys have one width.
    offsets: Vec<u32>,
    keys: Vec<u8>,
}

impl NodePage {
    pub fn encode(records: &[Box<Record>]) -> Vec<u8> {
        let runs =
            || records.chunk_by(|a, b| (a.node.0 + 1, a.component, a.mentions) == (b.node.0, b.component, b.mentions));
        let lengths = records.iter().map(|record| record.key.len() as u32);
        let width = lengths.clone().reduce(|a, b| if a == b { a } else { VARIED }).unwrap_or(0);
        let mut bytes = encode_words(
            [runs().count() as u32, width]
                .into_iter()
                .chain(runs().flat_map(|run| [run[0].node.0, run.len() as u32, run[0].component, run[0].mentions]))
                .chain(lengths.filter(|_| width == VARIED)),
        );
        records.iter().for_each(|record| bytes.extend_from_slice(&record.key));
        bytes
    }

    pub fn decode(mut bytes: &[u8], header: &Header) -> Option<Self> {
        let [run_count, width] = take(&mut bytes)?;
        let (mut runs, mut len) = (Vec::new(), 0u32);
        for _ in 0..run_count {
            let [first, count, component, mentions] = take(&mut bytes)?;
            let end = first.checked_add(count).filter(|&end| first < end && end <= header.numbers)?;
            runs.push(Run { nodes: first..end, position: len, component, mentions });
            len = len.checked_add(count)?;
        }
        let (len, varied, width) = (len as usize, width == VARIED, width as usize);
        let offsets = if varied { offsets(words_of(bytes.split_off(..len * 4)?)) } else { Vec::new() };
        let key_bytes = offsets.last().map_or(len.checked_mul(width), |&end| Some(end as usize))?;
        (len > 0 && bytes.len() == key_bytes).then(|| Self { runs, len, width, offsets, keys: bytes.to_vec() })
    }

    #[inline(always)]
    pub fn key(&self, position: usize) -> &[u8] {
        if self.offsets.is_empty() {
            &self.keys[position * self.width..][..self.width]
        } else {
            &self.keys[self.offsets[position] as usize..self.offsets[position + 1] as usize]
        }
    }

    pub fn position(&self, node: Node) -> Option<usize> {
        let run = self.runs.iter().find(|run| run.nodes.contains(&node.0))?;
        Some((run.position + (node.0 - run.nodes.start)) as usize)
    }

    /// Each record's number and run, in order.
    pub fn nodes(&self) -> impl Iterator<Item = (Node, &Run)> {
        self.runs.iter().flat_map(|run| run.nodes.clone().map(move |node| (Node(node), run)))
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.runs.as_slice()) + size_of_val(self.offsets.as_slice()) + self.keys.len()
    }
}

/// Part of a long list of edges, kept in pages of its own so that a hub's record stays small.
#[derive(Clone, Copy, Debug)]
pub(super) struct Overflow {
    pub number: u32,
    pub len: u32,
    /// Bounds on its far ends, which spare a search most pages.
    pub least: Node,
    pub greatest: Node,
}

/// The far ends of a leaf's edges in one direction. A record's list is its overflows, then its part of `targets`.
pub(super) struct EdgePage {
    /// With the position of the record that each belongs to.
    overflows: Vec<(u32, Overflow)>,
    offsets: Vec<u32>,
    pub targets: Vec<Node>,
}

impl EdgePage {
    pub fn encode<'a>(lists: impl Iterator<Item = &'a List> + Clone, stride: usize) -> Vec<u8> {
        let overflows = lists.clone().zip(0..).flat_map(|(list, position)| {
            list.overflows.iter().map(move |part| [position, part.number, part.len, part.least.0, part.greatest.0])
        });
        let mut bytes = encode_words([overflows.clone().count() as u32].into_iter().chain(overflows.flatten()));
        bytes.extend(lists.clone().flat_map(|list| ((list.words.len() / stride) as u16).to_le_bytes()));
        bytes.extend(encode_words(lists.flat_map(|list| list.words.iter().copied().step_by(stride))));
        bytes
    }

    pub fn decode(mut bytes: &[u8], records: usize, header: &Header) -> Option<Self> {
        let [overflow_count] = take(&mut bytes)?;
        let overflows = (0..overflow_count).map(|_| {
            let [position, number, len, least, greatest] = take(&mut bytes)?;
            Some((position, Overflow { number, len, least: Node(least), greatest: Node(greatest) }))
        });
        let overflows = overflows.collect::<Option<_>>()?;
        let degrees = bytes.split_off(..records * 2)?.as_chunks().0;
        let offsets = offsets(degrees.iter().map(|&degree| u16::from_le_bytes(degree).into()));
        let targets = decode_targets(bytes, offsets[records] as usize, header)?;
        Some(Self { overflows, offsets, targets })
    }

    #[inline(always)]
    pub fn inline(&self, position: usize) -> Range<usize> {
        self.offsets[position] as usize..self.offsets[position + 1] as usize
    }

    #[inline(always)]
    pub fn overflows(&self, position: usize) -> impl Iterator<Item = Overflow> + '_ {
        let first = self.overflows.partition_point(|&(owner, _)| (owner as usize) < position);
        self.overflows[first..].iter().take_while(move |&&(owner, _)| owner as usize == position).map(|&(_, part)| part)
    }

    #[inline(always)]
    pub fn has_overflows(&self) -> bool {
        !self.overflows.is_empty()
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.overflows.as_slice()) + 4 * (self.offsets.len() + self.targets.len())
    }
}

/// The page keys of `LOCATOR_SPAN` consecutive node numbers, as runs: where each ends, and its page key.
pub(super) struct LocatorPage(Vec<(u32, u64)>);

impl LocatorPage {
    pub fn encode(pages: &[u64]) -> Vec<u8> {
        let mut end = 0;
        encode_words(pages.chunk_by(u64::eq).flat_map(|run| {
            end += run.len() as u32;
            [end, run[0] as u32, (run[0] >> 32) as u32]
        }))
    }

    pub fn decode(mut bytes: &[u8]) -> Option<Self> {
        let runs = std::iter::from_fn(|| take(&mut bytes));
        let runs: Vec<_> = runs.map(|[end, low, high]| (end, u64::from(high) << 32 | u64::from(low))).collect();
        (runs.is_sorted() && runs.last()?.0 as usize == LOCATOR_SPAN).then_some(Self(runs))
    }

    /// The page key of `node`, and the numbers around it that have the same.
    pub fn run_of(&self, node: Node) -> Option<(u64, Range<u32>)> {
        let offset = node.0 % LOCATOR_SPAN as u32;
        let at = self.0.partition_point(|&(end, _)| end <= offset);
        let (base, start, (end, page)) = (node.0 - offset, at.checked_sub(1).map_or(0, |at| self.0[at].0), self.0[at]);
        (page != NOWHERE).then(|| (page, base + start..base.saturating_add(end)))
    }

    pub fn expand(&self) -> Vec<u64> {
        let mut pages = Vec::with_capacity(LOCATOR_SPAN);
        self.0.iter().for_each(|&(end, page)| pages.resize(end as usize, page));
        pages
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.0.as_slice())
    }
}

/// A bucket of the index: the short hash of a key, and its node. The key itself is in the node's record.
pub(super) type Bucket = Vec<(u32, Node)>;

pub(super) fn encode_bucket(bucket: &Bucket) -> Vec<u8> {
    encode_words(bucket.iter().flat_map(|&(hash, node)| [hash, node.0]))
}

pub(super) fn decode_bucket(mut bytes: &[u8], header: &Header) -> Option<Bucket> {
    let entries = std::iter::from_fn(|| take(&mut bytes));
    entries.map(|[hash, node]| (node < header.numbers).then_some((hash, Node(node)))).collect()
}
