//! The one large component that most large cyclic graphs have, found without a depth-first search.
//!
//! A depth-first search waits for memory at every node. A pivot's component is also what the pivot reaches and is
//! reached from, and both sets can be grown by sweeps in node order, which read the edges in sequence and keep one bit
//! a node. That is quick only while paths are short, so the sweeps give up after a fixed amount of work.

use crate::adjacency::{Adjacency, Node};

/// Smaller graphs fit in the cache, where the search is as quick.
const MIN_EDGES: usize = 1 << 14;
const MAX_SWEEPS: usize = 32;
/// How often the backward sweeps may read the whole graph.
const MAX_READINGS: usize = 4;

/// One component, and what it reaches.
pub(crate) struct Giant {
    reached: Bits,
    members: Bits,
    cyclic: bool,
}

impl Giant {
    pub(crate) fn find(graph: &impl Adjacency) -> Option<Self> {
        if graph.edge_count() < MIN_EDGES {
            return None;
        }
        let pivot = pivot(graph)?;
        let reached = sweep_forwards(graph, pivot)?;
        let members = sweep_backwards(graph, pivot, &reached)?;
        let cyclic = graph.targets(pivot).iter().any(|&target| members.contains(target));
        Some(Self { reached, members, cyclic })
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = Node> + '_ {
        self.members.0.iter().enumerate().flat_map(|(at, &word)| nodes_of(at, word))
    }

    /// The nodes outside the component that it reaches.
    pub(crate) fn descendants(&self) -> impl Iterator<Item = Node> + '_ {
        let words = self.reached.0.iter().zip(&self.members.0);
        words.enumerate().flat_map(|(at, (reached, members))| nodes_of(at, reached & !members))
    }

    pub(crate) fn is_cyclic(&self) -> bool {
        self.cyclic
    }
}

/// The end of a long random walk, which is likely to lie in a large component. In a shallow DAG every walk dies.
fn pivot(graph: &impl Adjacency) -> Option<Node> {
    const WALKS: usize = 32;
    const STEPS: usize = 48;
    let mut state = 0u64;
    let mut below = |bound: usize| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (((state >> 32) * bound as u64) >> 32) as usize
    };
    (0..WALKS).find_map(|_| {
        let start = Node(below(graph.node_count()) as u32);
        (0..STEPS).try_fold(start, |node, _| {
            let targets = graph.targets(node);
            targets.get(below(targets.len())).copied()
        })
    })
}

/// The pivot and the nodes that it reaches.
fn sweep_forwards(graph: &impl Adjacency, pivot: Node) -> Option<Bits> {
    let mut reached = Bits::only(pivot, graph.node_count());
    let mut expanded = vec![0u64; reached.0.len()];
    for _ in 0..MAX_SWEEPS {
        for (at, expanded) in expanded.iter_mut().enumerate() {
            let waiting = reached.0[at] & !*expanded;
            *expanded |= waiting;
            for node in nodes_of(at, waiting) {
                graph.targets(node).iter().for_each(|&target| reached.insert(target));
            }
        }
        if expanded == reached.0 {
            return Some(reached);
        }
    }
    None
}

/// The pivot and the nodes of `among` that reach it.
fn sweep_backwards(graph: &impl Adjacency, pivot: Node, among: &Bits) -> Option<Bits> {
    let mut reaching = Bits::only(pivot, graph.node_count());
    let mut allowance = MAX_READINGS * (graph.edge_count() + graph.node_count());
    for _ in 0..MAX_SWEEPS {
        let mut grew = false;
        for (at, among) in among.0.iter().enumerate() {
            for node in nodes_of(at, among & !reaching.0[at]) {
                let targets = graph.targets(node);
                let found = targets.iter().position(|&target| reaching.contains(target));
                allowance = allowance.checked_sub(found.unwrap_or(targets.len()) + 1)?;
                if found.is_some() {
                    reaching.insert(node);
                    grew = true;
                }
            }
        }
        if !grew {
            return Some(reaching);
        }
    }
    None
}

struct Bits(Vec<u64>);

impl Bits {
    fn only(node: Node, node_count: usize) -> Self {
        let mut bits = Self(vec![0; node_count.div_ceil(64)]);
        bits.insert(node);
        bits
    }

    #[inline(always)]
    fn contains(&self, node: Node) -> bool {
        self.0[node.index() / 64] >> (node.0 % 64) & 1 != 0
    }

    #[inline(always)]
    fn insert(&mut self, node: Node) {
        self.0[node.index() / 64] |= 1 << (node.0 % 64);
    }
}

/// The nodes whose bits are set in the word at position `at`.
#[inline(always)]
fn nodes_of(at: usize, mut word: u64) -> impl Iterator<Item = Node> {
    std::iter::from_fn(move || {
        let node = (word != 0).then(|| Node(at as u32 * 64 + word.trailing_zeros()));
        word &= word.wrapping_sub(1);
        node
    })
}
