//! The hash index of a domain.

use dbgraph_order::{Node, large_zeroed, prefetch};

use crate::{Memory, Reservation, Result};

/// How many entries ahead a batch prefetches.
pub(super) const AHEAD: usize = 16;

/// Maps 32-bit hashes to nodes by linear probing, and never sees a value.
///
/// So it grows without reading the domain, and a whole batch can be probed with prefetching, which a general hash
/// table doesn't allow. What it returns are candidates: the caller compares their values.
pub(super) struct HashIndex {
    /// A hash in the high half and the node's complement in the low half, so that zero is an empty entry.
    entries: Vec<u64>,
    len: usize,
    _bytes: Reservation,
}

impl HashIndex {
    pub(super) fn with_capacity(memory: &Memory, capacity: usize) -> Result<Self> {
        let size = capacity + capacity / 2 + 8;
        let bytes = memory.reserve(size * size_of::<u64>(), "the hash index of a domain")?;
        Ok(Self { entries: large_zeroed(size), len: 0, _bytes: bytes })
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// How many entries it takes before it is two thirds full.
    pub(super) fn capacity(&self) -> usize {
        self.entries.len() * 2 / 3
    }

    /// A copy with another capacity. Entries lie in the order of their hashes, so copying is nearly sequential.
    pub(super) fn resized(&self, memory: &Memory, capacity: usize) -> Result<Self> {
        let mut resized = Self::with_capacity(memory, capacity)?;
        for &entry in self.entries.iter().filter(|&&entry| entry != 0) {
            resized.insert((entry >> 32) as u32, Node(!entry as u32));
        }
        Ok(resized)
    }

    #[inline(always)]
    fn home(&self, hash: u32) -> usize {
        ((u128::from(hash) * self.entries.len() as u128) >> 32) as usize
    }

    #[inline(always)]
    fn after(&self, position: usize) -> usize {
        if position + 1 == self.entries.len() { 0 } else { position + 1 }
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, hash: Option<&u32>) {
        if let Some(&hash) = hash {
            prefetch(&self.entries, self.home(hash));
        }
    }

    /// The first node with this hash that `accept` takes.
    #[inline(always)]
    pub(super) fn find(&self, hash: u32, mut accept: impl FnMut(Node) -> bool) -> Option<Node> {
        let mut position = self.home(hash);
        loop {
            match self.entries[position] {
                0 => return None,
                entry if (entry >> 32) as u32 == hash && accept(Node(!entry as u32)) => {
                    return Some(Node(!entry as u32));
                }
                _ => position = self.after(position),
            }
        }
    }

    /// Adds an entry, within the capacity.
    #[inline(always)]
    pub(super) fn insert(&mut self, hash: u32, node: Node) {
        debug_assert!(self.len < self.capacity());
        let mut position = self.home(hash);
        while self.entries[position] != 0 {
            position = self.after(position);
        }
        self.entries[position] = u64::from(hash) << 32 | u64::from(!node.0);
        self.len += 1;
    }

    /// Adds a node for each hash, within the capacity.
    pub(super) fn extend(&mut self, hashes: &[u32], nodes: &[Node]) {
        for (position, (&hash, &node)) in hashes.iter().zip(nodes).enumerate() {
            self.prefetch(hashes.get(position + AHEAD));
            self.insert(hash, node);
        }
    }
}
