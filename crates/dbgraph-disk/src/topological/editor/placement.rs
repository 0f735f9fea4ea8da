//! Where a new leaf of the graph goes, so that its order keeps its properties.
//!
//! The rules are Banerjee's insertions, derived anew for children-first and labelled from what those orders promise.
//! Each looks at a bounded number of records. Where that isn't enough, the node goes somewhere that is merely
//! topological, and counts as displaced.

use dbgraph_order::{ClusterOrder, Node};

use super::Editor;
use super::leaves::{Place, Spot};
use crate::Result;
use crate::topological::Direction::{Backwards, Forwards};
use crate::topological::leaf::Record;

/// How many of a node's last edges are tried for a child that has no other parent.
const CHILDREN_TRIED: usize = 8;
/// How many leaves a search along the file covers.
const LEAVES_SEARCHED: usize = 3;

impl Editor<'_> {
    /// The spot for a new child of `parent`, and the sibling that it then follows.
    pub(super) fn spot_for_child(&mut self, parent: Node, label: u32) -> Result<(Spot, Option<Node>)> {
        let Some(order) = self.header.order else { return Ok((Spot::End, None)) };
        if order == ClusterOrder::DepthFirst {
            return Ok((self.after(parent)?, None));
        }
        let mut sibling = self.last_child(parent, Some(label))?;
        if sibling.is_none() && order != ClusterOrder::Labelled && self.header.format.labelled {
            sibling = self.last_child(parent, None)?;
        }
        if let Some(sibling) = sibling {
            return Ok((self.after(sibling)?, Some(sibling)));
        }
        let incoming = self.last_edge(parent, Backwards, 0, |_| true)?;
        let incoming = incoming.map(|edge| (Node(edge[0]), self.label_of(&edge)));
        let spot = match (order, incoming) {
            (ClusterOrder::BreadthFirst, _) => self.before_next_children(parent)?,
            (ClusterOrder::Labelled, _) if incoming.is_none_or(|(_, own)| own != label) => self.new_cluster(parent)?,
            // Right after the parent's siblings, the new group splits no other, and is among each ancestor's descendants.
            (_, Some((grandparent, own))) => {
                let uncle = self.last_child(grandparent, (order == ClusterOrder::Labelled).then_some(own))?;
                let uncle = uncle.unwrap_or(parent);
                let last = if self.place(uncle)? > self.place(parent)? { uncle } else { parent };
                self.after(last)?
            }
            (_, None) => self.after(parent)?,
        };
        Ok((spot, None))
    }

    fn after(&mut self, node: Node) -> Result<Spot> {
        Ok(Spot::Beside(self.component_end(node, Forwards)?, Forwards))
    }

    fn label_of(&self, edge: &[u32]) -> u32 {
        if self.header.format.labelled { edge[2] } else { 0 }
    }

    /// The last child of `parent`, along `label` if one is given, that has no other parent.
    fn last_child(&mut self, parent: Node, label: Option<u32>) -> Result<Option<Node>> {
        let label = label.filter(|_| self.header.format.labelled);
        for skip in 0..CHILDREN_TRIED {
            let wanted = |edge: &[u32]| label.is_none_or(|label| edge[2] == label);
            let Some(edge) = self.last_edge(parent, Forwards, skip, wanted)? else { break };
            if self.degree(Node(edge[0]), Backwards)? == 1 {
                return Ok(Some(Node(edge[0])));
            }
        }
        Ok(None)
    }

    /// Breadth-first: before the children of the next node that has any, or else at the end.
    fn before_next_children(&mut self, parent: Node) -> Result<Spot> {
        let first_child = |record: &Record| {
            let list = record.list(Forwards);
            list.overflows.first().map(|part| part.least).or(list.words.first().map(|&child| Node(child)))
        };
        let Some(child) = self.search_after(parent, first_child)? else { return Ok(Spot::End) };
        // Inside a component, an edge may lead back to the parent or before it.
        let last = self.component_end(parent, Forwards)?;
        if self.place(child)? <= self.place(last)? {
            return Ok(Spot::Beside(last, Forwards));
        }
        Ok(Spot::Beside(self.component_end(child, Backwards)?, Backwards))
    }

    /// Labelled: where the label changes, so that no single-label region is split.
    ///
    /// An ancestor's descendants may then fill a third region, so it counts as displaced.
    fn new_cluster(&mut self, parent: Node) -> Result<Spot> {
        let label = |record: &Record| record.list(Backwards).words.get(2).copied();
        let own = label(self.record(parent)?);
        let boundary =
            self.search_after(parent, |record| (own.is_none() || label(record) != own).then_some(record.node))?;
        self.header.displaced += 1;
        let Some(node) = boundary else { return Ok(Spot::End) };
        Ok(Spot::Beside(self.component_end(node, Backwards)?, Backwards))
    }

    /// What `found` says of the first record after the component of `node` of which it says anything.
    fn search_after(&mut self, node: Node, found: impl Fn(&Record) -> Option<Node>) -> Result<Option<Node>> {
        let last = self.component_end(node, Forwards)?;
        let Place { mut page, position } = self.place(last)?;
        let mut skip = position + 1;
        for _ in 0..LEAVES_SEARCHED {
            if let Some(node) = self.leaf(page)?.records[skip..].iter().find_map(|record| found(record)) {
                return Ok(Some(node));
            }
            let Some(next) = self.beyond(page, Forwards)? else { return Ok(None) };
            (page, skip) = (next, 0);
        }
        self.header.displaced += u64::from(self.header.order == Some(ClusterOrder::BreadthFirst));
        Ok(None)
    }
}
