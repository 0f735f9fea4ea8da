//! The levels of an acyclic graph.

use crate::adjacency::{Adjacency, Node};
use crate::components::Components;
use crate::hints::{large_zeroed, prefetch};

/// All nodes of an acyclic graph by level: the most edges on a path to the node from a root, which has no predecessor.
#[derive(Clone, Debug)]
pub struct Levels {
    nodes: Vec<Node>,
    offsets: Vec<u32>,
}

impl Levels {
    /// The most memory that ordering an acyclic graph takes for each node, the result included.
    pub const PEAK_BYTES_PER_NODE: usize = 12;

    /// Orders `graph`, or returns one of its cycles, with the first node repeated at the end.
    pub fn new(graph: &impl Adjacency) -> Result<Self, Vec<Node>> {
        let count = graph.node_count();
        let mut awaited = large_zeroed::<u32>(count);
        for node in (0..count as u32).map(Node) {
            graph.targets(node).iter().for_each(|target| awaited[target.index()] += 1);
        }

        // A node is written at the end of the queue whether or not it is ready, and counted only if it is. That spares
        // a branch that no processor predicts, and takes one spare entry.
        let mut nodes = large_zeroed::<Node>(count + 1);
        let mut end = 0;
        for (node, &awaited) in awaited.iter().enumerate() {
            nodes[end] = Node(node as u32);
            end += usize::from(awaited == 0);
        }
        let mut offsets = vec![0];
        let mut begin = 0;
        while begin < end {
            let level = begin..end;
            begin = end;
            offsets.push(end as u32);
            for at in level {
                if at + 24 < end {
                    graph.prefetch_bounds(nodes[at + 24]);
                    graph.prefetch_targets(nodes[at + 16]);
                    graph.targets(nodes[at + 8]).iter().for_each(|target| prefetch(&awaited, target.index()));
                }
                for &target in graph.targets(nodes[at]).iter() {
                    awaited[target.index()] -= 1;
                    nodes[end] = target;
                    end += usize::from(awaited[target.index()] == 0);
                }
            }
        }

        if end < count {
            let stuck = (0..count as u32).map(Node).filter(|node| awaited[node.index()] > 0);
            return Err(Components::reachable(graph, stuck).cycle(graph).expect("only a cycle leaves nodes waiting"));
        }
        nodes.truncate(count);
        Ok(Self { nodes, offsets })
    }

    /// Every node, in topological order.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The nodes of each level, from the roots down. A node without edges is a root.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[Node]> + DoubleEndedIterator {
        self.offsets.windows(2).map(|bounds| &self.nodes[bounds[0] as usize..bounds[1] as usize])
    }

    /// The bytes that it occupies.
    pub fn bytes(&self) -> usize {
        (self.nodes.len() + self.offsets.len()) * size_of::<u32>()
    }
}
