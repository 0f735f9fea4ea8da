//! The orders in which nodes can lie on disk: Banerjee's three, and Morishima's two for labelled edges.
//!
//! All grow a spanning forest of the components. A component is *released* by the last of its parents to be expanded,
//! which becomes its parent in the forest, so every order is topological. They differ only in when a released
//! component is placed and when a placed one is expanded.

use std::collections::VecDeque;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::adjacency::{Adjacency, Node};
use crate::components::Components;

/// The order of a clustered table's nodes on disk. Each puts ancestors before descendants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ClusterOrder {
    /// Each node is followed at once by its descendants.
    DepthFirst,
    /// Level by level.
    BreadthFirst,
    /// A node's children lie together, and are followed by the rest of its descendants. With a label, siblings are
    /// sorted by it.
    ChildrenFirst,
    /// What a node reaches along one label lies together.
    Labelled,
}

/// Appends the labels of a node's edges, in the order of its targets.
pub type Labels<'a> = &'a dyn Fn(Node, &mut Vec<u32>);

impl ClusterOrder {
    /// Every order.
    #[doc(hidden)]
    pub const ALL: [Self; 4] = [Self::DepthFirst, Self::BreadthFirst, Self::ChildrenFirst, Self::Labelled];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::DepthFirst => "depth-first",
            Self::BreadthFirst => "breadth-first",
            Self::ChildrenFirst => "children-first",
            Self::Labelled => "labelled",
        }
    }

    /// Every node of `graph`, in this order. A component's nodes lie together, and siblings are sorted by label.
    ///
    /// Together with `components` it stays within [`Components::PEAK_BYTES_PER_NODE`].
    #[doc(hidden)]
    pub fn arrange(self, graph: &impl Adjacency, components: &Components, labels: Option<Labels>) -> Vec<Node> {
        let (mut forest, roots) = Forest::new(graph, components, labels, self != Self::BreadthFirst);
        match self {
            Self::DepthFirst => forest.depth_first(roots),
            Self::BreadthFirst => forest.breadth_first(roots),
            Self::ChildrenFirst => forest.children_first(roots),
            Self::Labelled => forest.labelled(roots),
        }
        forest.sequence
    }
}

impl fmt::Display for ClusterOrder {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.name())
    }
}

impl FromStr for ClusterOrder {
    type Err = Box<dyn std::error::Error + Send + Sync>;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let known = Self::ALL.into_iter().find(|order| order.name() == name);
        let names = || Self::ALL.map(Self::name).join(", ");
        known.ok_or_else(|| format!("there is no order '{name}' (they are {})", names()).into())
    }
}

/// A released component: the node at which the releasing edge enters it, and that edge's label.
#[derive(Clone, Copy)]
struct Child {
    entry: Node,
    label: u32,
}

struct Forest<'a, G> {
    graph: &'a G,
    components: &'a Components,
    labels: Option<Labels<'a>>,
    /// For each component, the edges into it from components that aren't expanded yet.
    waiting: Vec<u32>,
    /// Marks the placed nodes of components that have several.
    placed: Vec<u64>,
    sequence: Vec<Node>,
    edge_labels: Vec<u32>,
}

impl<'a, G: Adjacency> Forest<'a, G> {
    /// Also returns a node of each root. If `grouped`, the roots of a weakly connected component are adjacent:
    /// otherwise, what two of them share would be released only after unrelated trees.
    fn new(graph: &'a G, components: &'a Components, labels: Option<Labels<'a>>, grouped: bool) -> (Self, Vec<Node>) {
        let mut waiting = vec![0u32; components.len()];
        let mut groups = Groups((0..if grouped { components.len() as u32 } else { 0 }).collect());
        for node in (0..graph.node_count() as u32).map(Node) {
            let source = component_of(components, node);
            for target in graph.targets(node).iter().map(|&target| component_of(components, target)) {
                if target != source {
                    waiting[target] += 1;
                    if grouped {
                        groups.unite(source, target);
                    }
                }
            }
        }
        let mut roots: Vec<u32> = (0..components.len() as u32).filter(|&root| waiting[root as usize] == 0).collect();
        if grouped {
            roots.iter().for_each(|&root| groups.0[root as usize] = groups.find(root as usize) as u32);
            roots.sort_unstable_by_key(|&root| (groups.0[root as usize], root));
        }
        drop(groups);
        let roots = roots.into_iter().map(|root| components.members(root as usize)[0]).collect();
        let placed = vec![0; graph.node_count().div_ceil(64)];
        let sequence = Vec::with_capacity(graph.node_count());
        (Self { graph, components, labels, waiting, placed, sequence, edge_labels: Vec::new() }, roots)
    }

    fn depth_first(&mut self, mut stack: Vec<Node>) {
        let mut children = Vec::new();
        stack.reverse();
        while let Some(node) = stack.pop() {
            self.place(node);
            self.expand(node, &mut children);
            stack.extend(children.iter().rev().map(|child| child.entry));
        }
    }

    fn breadth_first(&mut self, roots: Vec<Node>) {
        let (mut queue, mut children) = (VecDeque::from(roots), Vec::new());
        while let Some(node) = queue.pop_front() {
            self.place(node);
            self.expand(node, &mut children);
            queue.extend(children.iter().map(|child| child.entry));
        }
    }

    fn children_first(&mut self, roots: Vec<Node>) {
        let (mut stack, mut children) = (Vec::new(), Vec::new());
        for root in roots {
            self.place(root);
            stack.push(root);
            while let Some(node) = stack.pop() {
                self.expand(node, &mut children);
                children.iter().for_each(|child| self.place(child.entry));
                stack.extend(children.iter().rev().map(|child| child.entry));
            }
        }
    }

    /// A cluster is what one node reaches along a label other than its own. Each cluster is placed children-first,
    /// and is followed by the clusters that hang from it, in depth-first order of the nodes that they hang from.
    fn labelled(&mut self, roots: Vec<Node>) {
        // The first sibling groups of the clusters still to place, the next one on top, and the size of each.
        let (mut heads, mut sizes) = (Vec::new(), Vec::<u32>::new());
        let (mut stack, mut children) = (Vec::new(), Vec::new());
        for root in roots {
            self.place(root);
            stack.push(root);
            let mut label = None;
            loop {
                let (known_heads, known_sizes) = (heads.len(), sizes.len());
                while let Some(node) = stack.pop() {
                    self.expand(node, &mut children);
                    for siblings in children.chunk_by(|a, b| a.label == b.label) {
                        if label == Some(siblings[0].label) {
                            siblings.iter().for_each(|child| self.place(child.entry));
                            stack.extend(siblings.iter().rev().map(|child| child.entry));
                        } else {
                            heads.extend_from_slice(siblings);
                            sizes.push(siblings.len() as u32);
                        }
                    }
                }
                heads[known_heads..].reverse();
                sizes[known_sizes..].reverse();

                let Some(size) = sizes.pop() else { break };
                let first = heads.len() - size as usize;
                label = Some(heads[first].label);
                stack.extend(heads.drain(first..).map(|child| child.entry));
                stack.iter().rev().for_each(|&node| self.place(node));
            }
        }
    }

    /// Appends the component of `entry`, breadth-first from there: a forward scan then reaches most of it in one go.
    fn place(&mut self, entry: Node) {
        let Self { graph, components, placed, sequence, .. } = self;
        let component = component_of(components, entry);
        let mut next = sequence.len();
        let end = next + components.members(component).len();
        let mut is_new = |node: Node| {
            let (word, bit) = (&mut placed[node.index() / 64], 1 << (node.0 % 64));
            std::mem::replace(word, *word | bit) & bit == 0
        };
        is_new(entry);
        sequence.push(entry);
        while sequence.len() < end {
            let targets = graph.targets(sequence[next]);
            sequence.extend(targets.iter().filter(|&&node| components.of(node) == Some(component) && is_new(node)));
            next += 1;
        }
    }

    /// Replaces `children` with the components that the one of `node` releases, sorted by label.
    fn expand(&mut self, node: Node, children: &mut Vec<Child>) {
        children.clear();
        let source = component_of(self.components, node);
        for &member in self.components.members(source) {
            self.edge_labels.clear();
            if let Some(labels) = self.labels {
                labels(member, &mut self.edge_labels);
            }
            for (edge, &entry) in self.graph.targets(member).iter().enumerate() {
                let target = component_of(self.components, entry);
                if target != source {
                    self.waiting[target] -= 1;
                    if self.waiting[target] == 0 {
                        children.push(Child { entry, label: self.edge_labels.get(edge).copied().unwrap_or(0) });
                    }
                }
            }
        }
        children.sort_by_key(|child| child.label);
    }
}

fn component_of(components: &Components, node: Node) -> usize {
    components.of(node).expect("the components are those of the whole graph")
}

/// Disjoint sets, each named for its least member.
struct Groups(Vec<u32>);

impl Groups {
    fn find(&mut self, mut member: usize) -> usize {
        while self.0[member] as usize != member {
            self.0[member] = self.0[self.0[member] as usize];
            member = self.0[member] as usize;
        }
        member
    }

    fn unite(&mut self, a: usize, b: usize) {
        let (a, b) = (self.find(a), self.find(b));
        self.0[a.max(b)] = a.min(b) as u32;
    }
}
