//! The part of a filtered graph that some starts reach, without filtering the whole table.

use std::sync::Arc;

use arrow::array::ArrayRef;
use dbgraph_order::{Adjacency, Node};
use hashbrown::HashSet;

use super::edges::{EdgeFilter, EdgeSource};
use super::graph::{Fused, Graph};
use super::lists::Lists;
use super::pack::{Block, Packed};
use super::rows::Edit;
use crate::{Error, Result, Table, TupleSlot};

/// Following an edge with a fetch costs about as much as building this many into a graph.
const EDGE_COST: usize = 16;
/// The same for the fixed work of one level.
const LEVEL_COST: usize = 512;

impl Table {
    /// A graph with every edge that `filter` keeps within `max_depth` edges of `starts`, and perhaps the others.
    ///
    /// While the reach is small, the filter is tried only on the edges met. When queries have spent as much on that as
    /// the whole filtered graph would cost, it is built and kept.
    pub fn graph_around(
        &self,
        from: usize,
        to: usize,
        filter: &dyn EdgeFilter,
        starts: &[ArrayRef],
        max_depth: usize,
    ) -> Result<Graph> {
        let filtered = EdgeSource::new(self, from, to, Some(filter))?;
        let may_spend = |cost: usize| filtered.kept.may_do_without(self, cost);
        let start_count: usize = starts.iter().map(|starts| starts.len()).sum();
        if !filtered.kept.is_within_reach(self) && may_spend(LEVEL_COST + start_count * EDGE_COST) {
            match self.graph(from, to, None).and_then(|whole| explore(&whole, filter, starts, max_depth, may_spend)) {
                Ok(Some(around)) => return Ok(around),
                // The edges that the filter drops may be what doesn't fit.
                Ok(None) | Err(Error::MemoryLimit { .. } | Error::DoesNotFit { .. }) => {}
                Err(other) => return Err(other),
            }
        }
        drop(filtered);
        self.graph(from, to, Some(filter))
    }
}

/// Walks `whole` level by level along the edges that `filter` keeps. `None` once `may_spend` refuses.
fn explore(
    whole: &Graph,
    filter: &dyn EdgeFilter,
    starts: &[ArrayRef],
    max_depth: usize,
    may_spend: impl Fn(usize) -> bool,
) -> Result<Option<Graph>> {
    let table = whole.table();
    let mut seen: HashSet<Node> = HashSet::from([Node::NONE]);
    let mut frontier = Vec::new();
    for starts in starts {
        frontier.extend(whole.domain().lookup(starts)?.into_iter().filter(|&start| seen.insert(start)));
    }

    let mut kept = Block { nodes: Vec::new(), items: [Vec::new(), Vec::new()] };
    for _ in 0..max_depth {
        let count: usize = frontier.iter().map(|&node| whole.tuples(node).len()).sum();
        if count == 0 {
            break;
        }
        if !may_spend(LEVEL_COST + count * EDGE_COST) {
            return Ok(None);
        }
        let tuples: Vec<TupleSlot> = frontier.iter().flat_map(|&node| whole.tuples(node)).copied().collect();
        let passes = filter.evaluate(count, &|attribute| table.fetch(attribute, &tuples))?;
        let mut edges = tuples.iter().zip(passes.iter());
        for source in std::mem::take(&mut frontier) {
            for (&target, (tuple, _)) in whole.targets(source).iter().zip(&mut edges).filter(|(_, edge)| edge.1) {
                kept.nodes.push(source);
                kept.items[0].push(tuple.0);
                kept.items[1].push(target.0);
                frontier.extend(seen.insert(target).then_some(target));
            }
        }
    }

    // As a delta over no base, it takes no room for the nodes that it doesn't reach.
    let empty = Lists::new(Packed::new(table.runtime(), 0, &[], "the edges around the starts")?);
    let lists = empty.edited(table.runtime().memory(), [(Edit::Add, &kept)].into_iter())?;
    let fused = Arc::new(Fused::new(lists, &[kept], whole.domain().clone()));
    Ok(Some(Graph::new(table, fused, whole.node_type().clone())))
}
