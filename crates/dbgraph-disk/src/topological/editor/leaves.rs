//! Records in leaves: finding, putting and taking them, with splits and merges, and page keys that never run out.

use std::collections::hash_map::Entry;

use dbgraph_order::Node;

use super::Editor;
use crate::topological::layout::{Kind, LOCATOR_SPAN, NOWHERE, leaf_beyond};
use crate::topological::leaf::{Leaf, Record};
use crate::topological::parts::{ALONE, LocatorPage, NodePage, encode_bucket};
use crate::topological::{Direction, Header};
use crate::{Result, Writer};

/// The page key of a build's first leaf, and the step from each to the next.
const FIRST_PAGE: u64 = 1 << 62;
const PAGE_STEP: u64 = 1 << 32;
/// A range of 2^i page keys is crowded once it has more than this to the power of i leaves.
const CROWDING: f64 = 1.4;

/// A record's order key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub page: u64,
    pub position: usize,
}

/// Where to put a record.
#[derive(Clone, Copy, Debug)]
pub(super) enum Spot {
    /// Next to a node, on that side of it.
    Beside(Node, Direction),
    End,
}

impl<'a> Editor<'a> {
    /// An editor of a file whose index is written, and whose leaves follow in order through `load`.
    pub(in crate::topological) fn loading(writer: &'a mut Writer, header: Header) -> Self {
        Self { locators_written: 0, ..Self::new(writer, header, 0) }
    }

    pub(in crate::topological) fn load(&mut self, mut leaf: Leaf) -> Result<u64> {
        let page = FIRST_PAGE + self.header.leaves * PAGE_STEP;
        self.header.leaves += 1;
        leaf.write(self.writer, self.header.space, &self.header.format, page)?;
        if self.locators.len() > 2 {
            self.flush()?;
        }
        self.locate_at(&leaf.nodes, page)?;
        Ok(page)
    }

    pub(in crate::topological) fn finish_loading(mut self, last: Leaf) -> Result<Header> {
        if !last.records.is_empty() {
            let page = self.load(last)?;
            self.balance(page, true)?;
        }
        self.finish()
    }

    pub(super) fn place(&mut self, node: Node) -> Result<Place> {
        let page = self.page_of(node)?;
        let position = self.leaf(page)?.position(node);
        Ok(Place { page, position: position.ok_or_else(|| self.damaged("a node is not where the locator says"))? })
    }

    pub(super) fn page_of(&mut self, node: Node) -> Result<u64> {
        Ok(self.locator(node)?.0[node.index() % LOCATOR_SPAN])
    }

    pub(super) fn record(&mut self, node: Node) -> Result<&Record> {
        let Place { page, position } = self.place(node)?;
        Ok(&self.leaf(page)?.records[position])
    }

    /// Changes a record's component or mentions.
    pub(super) fn change_record(&mut self, node: Node, change: impl FnOnce(&mut Record)) -> Result<()> {
        let Place { page, position } = self.place(node)?;
        let leaf = self.leaf(page)?;
        leaf.changed.nodes = true;
        change(&mut leaf.records[position]);
        Ok(())
    }

    pub(super) fn put(&mut self, record: Box<Record>, spot: Spot) -> Result<()> {
        let Place { page, position } = match spot {
            Spot::Beside(node, side) => {
                let place = self.place(node)?;
                Place { position: place.position + usize::from(side == Direction::Forwards), ..place }
            }
            Spot::End => match self.beyond(u64::MAX, Direction::Backwards)? {
                Some(page) => Place { page, position: self.leaf(page)?.records.len() },
                None => {
                    self.add_leaf(FIRST_PAGE, Leaf::default())?;
                    Place { page: FIRST_PAGE, position: 0 }
                }
            },
        };
        let format = self.header.format;
        self.locate_at(&[record.node], page)?;
        self.cached_bytes += size_of::<Record>() + record.size(&format);
        self.leaf(page)?.insert(position, record, &format);
        self.balance(page, false)
    }

    pub(super) fn take(&mut self, node: Node) -> Result<Box<Record>> {
        let (Place { page, position }, format) = (self.place(node)?, self.header.format);
        let record = self.leaf(page)?.remove(position, &format);
        self.cached_bytes = self.cached_bytes.saturating_sub(size_of::<Record>() + record.size(&format));
        self.locate_at(&[node], NOWHERE)?;
        self.balance(page, true)?;
        Ok(record)
    }

    /// The outermost node of the component of `node`, on one side. The component's leaves are found by bisection.
    pub(super) fn component_end(&mut self, node: Node, side: Direction) -> Result<Node> {
        let component = self.record(node)?.component;
        if component == ALONE {
            return Ok(node);
        }
        // Complemented keys make both sides the upward one. `inside` holds a member, and no leaf beyond `bound` does.
        let flip = if side == Direction::Forwards { 0 } else { u64::MAX };
        let outermost = |leaf: &Leaf| {
            let mut members = leaf.records.iter().filter(|record| record.component == component);
            if flip == 0 { members.next_back() } else { members.next() }.map(|record| record.node)
        };
        let (mut inside, mut bound) = (self.page_of(node)? ^ flip, u64::MAX);
        let mut end = outermost(self.leaf(inside ^ flip)?).unwrap_or(node);
        // The first probe is the neighbour, which settles it for a small component.
        let mut probe = inside;
        while inside < bound {
            let next = self.beyond(probe ^ flip, side)?.filter(|&page| page ^ flip <= bound);
            match next.map(|page| self.leaf(page).map(|leaf| outermost(leaf))).transpose()?.flatten().zip(next) {
                Some((member, page)) => (end, inside) = (member, page ^ flip),
                None => bound = probe,
            }
            probe = inside + (bound - inside) / 2;
        }
        Ok(end)
    }

    pub(super) fn beyond(&self, page: u64, side: Direction) -> Result<Option<u64>> {
        leaf_beyond(&*self.writer, self.header.space, page, side)
    }

    pub(super) fn leaf(&mut self, page: u64) -> Result<&mut Leaf> {
        Ok(match self.leaves.entry(page) {
            Entry::Occupied(cached) => cached.into_mut(),
            Entry::Vacant(absent) => {
                let leaf = Leaf::read(&*self.writer, &self.header, page)?;
                self.cost.leaves_read += 1;
                self.cached_bytes += leaf.bytes();
                absent.insert(leaf)
            }
        })
    }

    /// Splits a leaf that is too full, unless a neighbour can take some of it. One that has shrunk below half joins a
    /// neighbour, and the two split evenly if they don't fit one leaf.
    pub(super) fn balance(&mut self, mut page: u64, shrunk: bool) -> Result<()> {
        let format = self.header.format;
        let (size, most) = (self.leaf(page)?.size, format.leaf_size());
        let is_underfull = shrunk && 2 * size < most;
        if is_underfull || size > most {
            // Sharing keeps leaves fuller than splitting does. Some room must be left, or every insert would share.
            let most_together = if is_underfull { usize::MAX } else { 2 * most - most / 8 };
            if let Some(other) = self.neighbour(page, most_together.saturating_sub(size))? {
                let leaf = self.remove_leaf(page.max(other))?;
                page = page.min(other);
                self.locate_at(&leaf.nodes, page)?;
                self.leaf(page)?.append(leaf);
            } else if self.leaf(page)?.records.is_empty() {
                return self.remove_leaf(page).map(drop);
            }
        }
        // Leaves are named by their first nodes, because making room for a page key may change others.
        let mut unchecked = smallvec::SmallVec::<[Node; 2]>::new();
        loop {
            let leaf = self.leaf(page)?;
            if leaf.size > format.leaf_size() && leaf.records.len() > 1 {
                let new;
                (page, new) = self.key_after(page)?;
                let later = self.leaf(page)?.split(&format);
                unchecked.push(later.nodes[0]);
                self.add_leaf(new, later)?;
            } else if let Some(first) = unchecked.pop() {
                page = self.page_of(first)?;
            } else {
                return Ok(());
            }
        }
    }

    /// The leaf after `page`, or else the one before, if its size is at most `size`.
    fn neighbour(&mut self, page: u64, size: usize) -> Result<Option<u64>> {
        for side in Direction::BOTH {
            if let Some(other) = self.beyond(page, side)?
                && self.leaf(other)?.size <= size
            {
                return Ok(Some(other));
            }
        }
        Ok(None)
    }

    /// A free page key just after `page`, and the key that `page` has by then.
    ///
    /// Where there is no gap, the least range around it that isn't crowded is spread out evenly. That renames O(log n)
    /// leaves for each split, amortised, wherever the splits fall (Bender and others, 2002).
    fn key_after(&mut self, page: u64) -> Result<(u64, u64)> {
        let gap = self.beyond(page, Direction::Forwards)?.unwrap_or(u64::MAX) - page;
        if gap > 1 {
            return Ok((page, page + (gap / 2).min(PAGE_STEP)));
        }
        let (mut before, mut after, mut mask) = (vec![page], vec![page], 0);
        for bits in 1..=u64::BITS {
            mask = u64::MAX >> (u64::BITS - bits);
            for (found, side) in [(&mut before, Direction::Backwards), (&mut after, Direction::Forwards)] {
                while let Some(next) = self.beyond(found[found.len() - 1], side)?.filter(|next| (next ^ page) <= mask) {
                    found.push(next);
                }
            }
            if ((before.len() + after.len() + 1) as f64) < CROWDING.powi(bits as i32) {
                break;
            }
        }
        let step = mask / (before.len() + after.len() + 1) as u64;
        let key = |slot: usize| (page & !mask) + step * slot as u64;
        let earlier = before.iter().rev().zip(1..);
        let later = after[1..].iter().zip(before.len() + 2..);
        let renames: Vec<_> = earlier.chain(later).map(|(&old, slot)| (old, key(slot))).collect();
        // In this order no leaf takes a key that another still has.
        let down = renames.iter().filter(|(old, new)| new < old);
        let up = renames.iter().rev().filter(|(old, new)| new > old);
        down.chain(up).try_for_each(|&(old, new)| self.rename_leaf(old, new))?;
        Ok((key(before.len()), key(before.len() + 1)))
    }

    fn rename_leaf(&mut self, old: u64, new: u64) -> Result<()> {
        let space = self.header.space;
        if let Some(leaf) = self.leaves.remove(&old) {
            self.locate_at(&leaf.nodes, new)?;
            self.leaves.insert(new, leaf);
        } else {
            let nodes = Kind::Nodes.read(&*self.writer, space, old, |bytes| NodePage::decode(bytes, &self.header))?;
            self.locate_at(&nodes.nodes().map(|(node, _)| node).collect::<Vec<_>>(), new)?;
        }
        Kind::OF_LEAF.into_iter().try_for_each(|kind| kind.rename(self.writer, space, old, new))
    }

    fn add_leaf(&mut self, page: u64, leaf: Leaf) -> Result<()> {
        // An empty page for now, so that the B-tree always knows every leaf.
        Kind::Nodes.write(self.writer, self.header.space, page, &[])?;
        self.locate_at(&leaf.nodes, page)?;
        self.leaves.insert(page, leaf);
        self.header.leaves += 1;
        Ok(())
    }

    fn remove_leaf(&mut self, page: u64) -> Result<Leaf> {
        let leaf = std::mem::take(self.leaf(page)?);
        self.leaves.remove(&page);
        Kind::OF_LEAF.into_iter().try_for_each(|kind| kind.remove(self.writer, self.header.space, page))?;
        self.header.leaves = self.less(self.header.leaves, 1)?;
        Ok(leaf)
    }

    fn locate_at(&mut self, nodes: &[Node], page: u64) -> Result<()> {
        for neighbours in nodes.chunk_by(|a, b| a.index() / LOCATOR_SPAN == b.index() / LOCATOR_SPAN) {
            let (pages, changed) = self.locator(neighbours[0])?;
            neighbours.iter().for_each(|node| pages[node.index() % LOCATOR_SPAN] = page);
            *changed = true;
        }
        Ok(())
    }

    fn locator(&mut self, node: Node) -> Result<&mut (Vec<u64>, bool)> {
        let number = node.0 / LOCATOR_SPAN as u32;
        Ok(match self.locators.entry(number) {
            Entry::Occupied(cached) => cached.into_mut(),
            Entry::Vacant(absent) => {
                self.cached_bytes += LOCATOR_SPAN * size_of::<u64>();
                let pages = if number < self.locators_written {
                    Kind::Locator.read(&*self.writer, self.header.space, number.into(), LocatorPage::decode)?.expand()
                } else {
                    vec![NOWHERE; LOCATOR_SPAN]
                };
                absent.insert((pages, false))
            }
        })
    }

    /// Empties the cache if it has outgrown its room.
    pub(super) fn relieve(&mut self) -> Result<()> {
        if self.cached_bytes > self.room { self.flush() } else { Ok(()) }
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        let Header { space, format, .. } = self.header;
        for (page, mut leaf) in self.leaves.drain() {
            leaf.write(self.writer, space, &format, page)?;
        }
        for (number, (pages, _)) in self.locators.drain().filter(|(_, (_, changed))| *changed) {
            Kind::Locator.write(self.writer, space, number.into(), &LocatorPage::encode(&pages))?;
            self.locators_written = self.locators_written.max(number + 1);
        }
        for (number, (bucket, _)) in self.buckets.drain().filter(|(_, (_, changed))| *changed) {
            Kind::Bucket.write(self.writer, space, number.into(), &encode_bucket(&bucket))?;
        }
        self.cached_bytes = 0;
        Ok(())
    }
}
