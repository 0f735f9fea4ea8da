//! One bit for each node number.

use std::ops::Range;

use dbgraph_order::Node;

use super::Direction;

pub(super) struct Bits(Vec<u64>);

impl Bits {
    pub fn new(numbers: u32) -> Self {
        Self(vec![0; Self::bytes(numbers) / 8])
    }

    pub fn bytes(numbers: u32) -> usize {
        numbers.div_ceil(64) as usize * 8
    }

    #[inline(always)]
    pub fn contains(&self, node: Node) -> bool {
        self.0[node.index() / 64] >> (node.0 % 64) & 1 != 0
    }

    /// Sets a bit, and returns the word as it was.
    #[inline(always)]
    pub fn insert(&mut self, node: Node) -> u64 {
        let word = &mut self.0[node.index() / 64];
        std::mem::replace(word, *word | 1 << (node.0 % 64))
    }

    /// Clears the whole word that holds the bit of `node`.
    pub fn clear_word(&mut self, node: Node) {
        self.0[node.index() / 64] = 0;
    }

    pub fn fill(&mut self, nodes: Range<u32>, value: bool) {
        for at in words(&nodes) {
            let mask = mask(at, &nodes);
            self.0[at] = if value { self.0[at] | mask } else { self.0[at] & !mask };
        }
    }

    /// Clears and returns the first of `nodes` that is set, going in `direction`, and narrows them to those beyond it.
    #[inline(always)]
    pub fn take(&mut self, nodes: &mut Range<u32>, direction: Direction) -> Option<Node> {
        let set = |at: usize| Some((at as u32 * 64, self.0[at] & mask(at, nodes))).filter(|&(_, word)| word != 0);
        let node = if direction == Direction::Forwards {
            let (base, word) = words(nodes).find_map(set)?;
            nodes.start = base + word.trailing_zeros() + 1;
            nodes.start - 1
        } else {
            let (base, word) = words(nodes).rev().find_map(set)?;
            nodes.end = base + word.ilog2();
            nodes.end
        };
        self.0[node as usize / 64] &= !(1 << (node % 64));
        Some(Node(node))
    }
}

#[inline(always)]
fn words(nodes: &Range<u32>) -> Range<usize> {
    nodes.start as usize / 64..(nodes.end as usize).div_ceil(64)
}

/// The bits of `nodes` in the word at position `at`, which is one of their `words`.
#[inline(always)]
fn mask(at: usize, nodes: &Range<u32>) -> u64 {
    let (skip, end) = ((nodes.start as usize).saturating_sub(at * 64), nodes.end as usize - at * 64);
    u64::MAX << skip & u64::MAX >> 64usize.saturating_sub(end)
}
