//! Numbers a graph's nodes in the order in which traversals meet them.
//!
//! A domain that a query made numbers its values as the rows come, so a traversal of a large graph misses the cache at
//! every node, and again to fetch its value. In breadth-first order, each level of a hierarchy is one stretch of the
//! sublists and of the values.

use dbgraph_order::{Adjacency, Node, large_vec};

use super::graph::Graph;
use crate::segment::Segment;
use crate::slot::{Generation, PARTITION_SLOTS};
use crate::{Domain, Result};

/// A graph with fewer nodes stays in the cache in any order.
const FEWEST_NODES: usize = 1 << 15;
/// Only the edge by which a node is first met comes to lie in sequence, so a denser graph gains little.
const MOST_EDGES_A_NODE: usize = 4;
/// For each node and edge, more than the old graph and the building of the new one take together.
const BYTES: usize = 64;

impl Graph {
    /// Whether queries have gone through much of this graph, and would be quicker with other numbers.
    pub(super) fn is_worth_arranging(&self) -> bool {
        let (nodes, edges) = (self.node_count(), self.edge_count());
        nodes >= FEWEST_NODES
            && self.visits() >= nodes / 2
            && (nodes / 2..=MOST_EDGES_A_NODE * nodes).contains(&edges)
            && self.table().runtime().memory().available() >= BYTES * (nodes + edges)
    }

    /// A new domain with the values of all ends of edges, in breadth-first order.
    pub(super) fn arranged_domain(&self) -> Result<Domain> {
        let (runtime, old) = (self.table().runtime(), self.domain());
        let _bytes = runtime.memory().reserve(self.node_count() * (size_of::<Node>() + 2), "the order of a graph")?;
        let mut segment = Segment::new([old.key_type().clone()]);
        for wave in breadth_first(self).chunks(super::WAVE * PARTITION_SLOTS) {
            let values: Result<Vec<_>> =
                runtime.map(wave.chunks(PARTITION_SLOTS).collect(), |nodes| old.fetch(nodes, old.key_type()));
            for values in values? {
                segment.insert(runtime.memory(), Generation::OF_VALUES, std::slice::from_ref(&values), values.len())?;
            }
        }
        Ok(Domain::growing(runtime, segment))
    }
}

/// The ends of all edges: what each root reaches, and then what only cycles lead to.
fn breadth_first(graph: &impl Adjacency) -> Vec<Node> {
    const AHEAD: usize = 12;
    let nodes = || (0..graph.node_count() as u32).map(Node).filter(|&node| !graph.targets(node).is_empty());
    let words = graph.node_count().div_ceil(64);
    let insert = |set: &mut [u64], node: Node| {
        let (word, bit) = (&mut set[node.index() / 64], 1 << (node.0 % 64));
        std::mem::replace(word, *word | bit) & bit == 0
    };
    let (mut is_target, mut is_met) = (vec![0; words], vec![0; words]);
    nodes().for_each(|node| graph.targets(node).iter().for_each(|&target| _ = insert(&mut is_target, target)));

    let mut order = large_vec(graph.node_count());
    for root in nodes().filter(|&node| insert(&mut is_target, node)).chain(nodes()) {
        let mut next = order.len();
        order.extend(insert(&mut is_met, root).then_some(root));
        while let Some(&node) = order.get(next) {
            if let Some(&later) = order.get(next + 2 * AHEAD) {
                graph.prefetch_bounds(later);
                graph.prefetch_targets(order[next + AHEAD]);
            }
            order.extend(graph.targets(node).iter().filter(|&&target| insert(&mut is_met, target)));
            next += 1;
        }
    }
    order
}
