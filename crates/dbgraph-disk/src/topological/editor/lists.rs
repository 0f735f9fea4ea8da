//! One record's edges, with the overflow pages of a hub.

use dbgraph_order::Node;

use super::Editor;
use super::leaves::Place;
use crate::Result;
use crate::topological::Direction;
use crate::topological::layout::Kind;
use crate::topological::leaf::{List, data_of};
use crate::topological::parts::{Overflow, decode_targets, decode_words, encode_words};

impl Editor<'_> {
    /// Adds an edge at the end of a list, or just after the edge to `sibling`. Children so stay in their records' order.
    pub(super) fn link(
        &mut self,
        node: Node,
        direction: Direction,
        far: Node,
        data: &[u32],
        sibling: Option<Node>,
    ) -> Result<()> {
        let stride = self.header.format.stride();
        self.cached_bytes += 4 * stride;
        self.change_list(node, direction, |editor, list| {
            let after = |sibling: Node| list.words.chunks_exact(stride).rposition(|edge| edge[0] == sibling.0);
            let at = sibling.map_or(list.words.len(), |sibling| after(sibling).map_or(0, |edge| (edge + 1) * stride));
            list.words.insert_from_slice(at, data);
            list.words.insert(at, far.0);
            editor.overflow(list)
        })
    }

    pub(super) fn unlink(&mut self, node: Node, direction: Direction, far: Node, edge: u32) -> Result<()> {
        self.replace(node, direction, far, edge, None).map(drop)
    }

    /// Replaces an edge's data, and says whether that changed its label.
    pub(super) fn rewrite(&mut self, node: Node, direction: Direction, far: Node, data: &[u32]) -> Result<bool> {
        let old = self.replace(node, direction, far, data[0], Some(data))?;
        Ok(self.header.format.labelled && old[1] != data[1])
    }

    /// Gives an edge other data or removes it, and returns the data that it had.
    fn replace(
        &mut self,
        node: Node,
        direction: Direction,
        far: Node,
        edge: u32,
        data: Option<&[u32]>,
    ) -> Result<Vec<u32>> {
        let stride = self.header.format.stride();
        let replace_in = |words: &mut Vec<u32>| {
            let at = words.chunks_exact(stride).position(|found| found[..2] == [far.0, edge])? * stride;
            let new = data.into_iter().flat_map(|data| [&[far.0][..], data].concat());
            Some(words.splice(at..at + stride, new).skip(1).collect::<Vec<_>>())
        };
        self.change_list(node, direction, |editor, list| {
            let mut words = std::mem::take(&mut list.words).into_vec();
            let mut old = replace_in(&mut words);
            for at in (0..list.overflows.len()).rev() {
                let part = list.overflows[at];
                if old.is_none() && (part.least..=part.greatest).contains(&far) {
                    let mut words = editor.read_overflow(part)?;
                    old = replace_in(&mut words);
                    if words.is_empty() {
                        editor.remove_overflow(list.overflows.remove(at))?;
                    } else if old.is_some() {
                        list.overflows[at] = editor.write_overflow(part.number, &words)?;
                    }
                }
            }
            if let Some(last) = list.overflows.pop_if(|_| words.is_empty()) {
                words = editor.read_overflow(last)?;
                editor.remove_overflow(last)?;
            }
            list.words = words.into();
            old.ok_or_else(|| editor.damaged("an edge of the table is missing"))
        })
    }

    /// The last of a node's edges that `wanted` accepts, `skip` such edges apart: its far end, and then its data.
    pub(super) fn last_edge(
        &mut self,
        node: Node,
        direction: Direction,
        skip: usize,
        wanted: impl Fn(&[u32]) -> bool,
    ) -> Result<Option<Vec<u32>>> {
        let (stride, mut skip) = (self.header.format.stride(), skip);
        let mut search = |words: &[u32]| {
            let mut edges = words.rchunks_exact(stride).filter(|edge| wanted(edge));
            edges.find(|_| skip.checked_sub(1).map(|fewer| skip = fewer).is_none()).map(<[u32]>::to_vec)
        };
        let list = self.record(node)?.list(direction);
        if let Some(edge) = search(&list.words) {
            return Ok(Some(edge));
        }
        // A search for a rare label in a hub would read all of it, for every insertion.
        const SEARCHED: usize = 8;
        for part in list.overflows.iter().rev().take(SEARCHED).copied().collect::<Vec<_>>() {
            if let Some(edge) = search(&self.read_overflow(part)?) {
                return Ok(Some(edge));
            }
        }
        Ok(None)
    }

    pub(super) fn degree(&mut self, node: Node, direction: Direction) -> Result<usize> {
        let stride = self.header.format.stride();
        Ok(self.record(node)?.list(direction).len(stride))
    }

    /// The far ends of all of a node's edges. This is the step of a search, so it also keeps the cache in bounds.
    pub(super) fn neighbours(&mut self, node: Node, direction: Direction) -> Result<Vec<Node>> {
        self.relieve()?;
        let stride = self.header.format.stride();
        let list = self.record(node)?.list(direction);
        let mut far: Vec<_> = list.words.iter().step_by(stride).map(|&far| Node(far)).collect();
        for part in list.overflows.clone() {
            far.extend(self.read_overflow_targets(part)?);
        }
        self.cost.edges_searched += far.len() as u64;
        Ok(far)
    }

    /// Moves all but the last edge of a list that has grown too long into pages of their own.
    #[inline]
    pub(in crate::topological) fn overflow(&mut self, list: &mut List) -> Result<()> {
        let format = self.header.format;
        let full = format.inline_edges() * format.stride();
        if list.words.len() > full {
            list.overflows.push(self.write_overflow(self.header.next_overflow, &list.words[..full])?);
            self.header.next_overflow += 1;
            list.words.drain(..full);
        }
        Ok(())
    }

    fn change_list<T>(
        &mut self,
        node: Node,
        direction: Direction,
        change: impl FnOnce(&mut Self, &mut List) -> Result<T>,
    ) -> Result<T> {
        let (Place { page, position }, format, way) = (self.place(node)?, self.header.format, direction as usize);
        let record = &mut self.leaf(page)?.records[position];
        let (before, mut list) = (record.size(&format), std::mem::take(&mut record.lists[way]));
        let result = change(self, &mut list)?;
        let leaf = self.leaf(page)?;
        leaf.records[position].lists[way] = list;
        leaf.changed.lists[way] = true;
        let after = leaf.records[position].size(&format);
        leaf.size = leaf.size + after - before;
        self.balance(page, after < before)?;
        Ok(result)
    }

    fn read_overflow_targets(&self, part: Overflow) -> Result<Vec<Node>> {
        let decode = |bytes: &[u8]| decode_targets(bytes, part.len as usize, &self.header);
        Kind::OverflowEdges.read(&*self.writer, self.header.space, part.number.into(), decode)
    }

    fn read_overflow(&self, part: Overflow) -> Result<Vec<u32>> {
        let (targets, width) = (self.read_overflow_targets(part)?, self.header.format.data_words as usize);
        let decode = |bytes: &[u8]| decode_words(bytes, targets.len() * width);
        let data = Kind::OverflowData.read(&*self.writer, self.header.space, part.number.into(), decode)?;
        let edges = targets.iter().zip(data.chunks_exact(width));
        Ok(edges.flat_map(|(far, data)| std::iter::once(far.0).chain(data.iter().copied())).collect())
    }

    fn write_overflow(&mut self, number: u32, words: &[u32]) -> Result<Overflow> {
        let (space, stride) = (self.header.space, self.header.format.stride());
        let targets = words.iter().copied().step_by(stride);
        Kind::OverflowEdges.write(self.writer, space, number.into(), &encode_words(targets.clone()))?;
        Kind::OverflowData.write(self.writer, space, number.into(), &encode_words(data_of(words, stride)))?;
        let (least, greatest) =
            targets.fold((u32::MAX, 0), |(least, greatest), far| (least.min(far), greatest.max(far)));
        Ok(Overflow { number, len: (words.len() / stride) as u32, least: Node(least), greatest: Node(greatest) })
    }

    fn remove_overflow(&mut self, part: Overflow) -> Result<()> {
        let kinds = [Kind::OverflowEdges, Kind::OverflowData];
        kinds.into_iter().try_for_each(|kind| kind.remove(self.writer, self.header.space, part.number.into()))
    }
}
