//! Numbers a graph's nodes in the order in which traversals meet them.
//!
//! A domain that a query made numbers its values as the rows come, so a traversal of a large graph misses the cache at
//! every node, and again to fetch its value. Numbered by levels, each level of a hierarchy is one stretch of the
//! sublists and of the values, and the numbers are a topological order too. A cyclic graph is numbered by components.

use dbgraph_order::{Adjacency, Components, Levels};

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

    /// A new domain with the same values, in topological order.
    pub(super) fn arranged_domain(&self) -> Result<Domain> {
        let (runtime, old) = (self.table().runtime(), self.domain());
        let _bytes =
            runtime.memory().reserve(self.node_count() * Components::PEAK_BYTES_PER_NODE, "the order of a graph")?;
        let order = Levels::new(self).map_err(|_| Components::new(self));
        let nodes = order.as_ref().map_or_else(Components::nodes, Levels::nodes);
        let mut segment = Segment::new([old.key_type().clone()]);
        for wave in nodes.chunks(super::WAVE * PARTITION_SLOTS) {
            let values: Result<Vec<_>> =
                runtime.map(wave.chunks(PARTITION_SLOTS).collect(), |nodes| old.fetch(nodes, old.key_type()));
            for values in values? {
                segment.insert(runtime.memory(), Generation::OF_VALUES, std::slice::from_ref(&values), values.len())?;
            }
        }
        Ok(Domain::growing(runtime, segment))
    }
}
