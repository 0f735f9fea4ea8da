//! Larson's traversal: one scan, driven by a priority queue.
//!
//! The queue holds leaves rather than nodes, and a bitset says which of a leaf's nodes wait. On a DAG a node's
//! successors all lie ahead, so no leaf is visited twice. An edge inside a component may lead back: the scan then goes
//! on to the component's end and sweeps it again, for as long as any of its nodes waits.

use std::collections::BTreeSet;

use dbgraph_order::Node;

use super::bits::Bits;
use super::{Direction, Records, Sheet};
use crate::Result;

/// The nodes that wait for a visit.
pub struct Frontier {
    waiting: Bits,
    /// Numbers whose leaf is known to be in the queue, or is being visited.
    queued: Bits,
    unlocated: Vec<Node>,
}

impl Frontier {
    /// Asks for a visit to `node`. Asking again before that visit changes nothing.
    #[inline(always)]
    pub fn push(&mut self, node: Node) {
        self.waiting.insert(node);
        if !self.queued.contains(node) {
            self.unlocated.push(node);
        }
    }
}

/// Visits the nodes of a [`Frontier`] in the file's order, or against it.
pub struct Scan {
    records: Records,
    direction: Direction,
    frontier: Frontier,
    /// Page keys, complemented in a backward scan so that the scan always goes up.
    queue: BTreeSet<u64>,
    /// The leaf last visited, as in the queue, if a component of several nodes ends it; and that component.
    inside: Option<(u64, u32)>,
}

impl Scan {
    /// A scan in which no node waits.
    pub fn new(records: Records, direction: Direction) -> Self {
        let numbers = records.header().numbers;
        let frontier = Frontier { waiting: Bits::new(numbers), queued: Bits::new(numbers), unlocated: Vec::new() };
        Self { records, direction, frontier, queue: BTreeSet::new(), inside: None }
    }

    /// The memory that it takes now, apart from the cache of pages.
    pub fn bytes(&self) -> usize {
        2 * Bits::bytes(self.records.header().numbers) + 4 * self.frontier.unlocated.capacity() + 16 * self.queue.len()
    }

    /// Where to push the starts.
    pub fn frontier(&mut self) -> &mut Frontier {
        &mut self.frontier
    }

    /// Visits the waiting nodes of the next leaf, each with its position. Returns `false` if none was waiting.
    #[inline(always)]
    pub fn step<E: From<crate::Error>>(
        &mut self,
        mut visit: impl FnMut(&mut Frontier, &mut Sheet, Node, usize) -> Result<(), E>,
    ) -> Result<bool, E> {
        let Some(mut sheet) = self.next_sheet()? else { return Ok(false) };
        let (nodes, direction, frontier) = (sheet.nodes.clone(), self.direction, &mut self.frontier);
        let runs = nodes.runs.as_slice();
        runs.iter().for_each(|run| frontier.queued.fill(run.nodes.clone(), true));
        // Only an edge on a cycle leads back, so elsewhere the second round finds nothing.
        let mut visited = true;
        while std::mem::take(&mut visited) {
            for at in 0..runs.len() {
                let run = &runs[if direction == Direction::Forwards { at } else { runs.len() - 1 - at }];
                let mut rest = run.nodes.clone();
                while let Some(node) = frontier.waiting.take(&mut rest, direction) {
                    visit(frontier, &mut sheet, node, (run.position + (node.0 - run.nodes.start)) as usize)?;
                    visited = true;
                }
            }
        }
        runs.iter().for_each(|run| frontier.queued.fill(run.nodes.clone(), false));
        Ok(true)
    }

    fn next_sheet(&mut self) -> Result<Option<Sheet>> {
        let flip = if self.direction == Direction::Forwards { 0 } else { u64::MAX };
        for node in self.frontier.unlocated.drain(..) {
            if !self.frontier.queued.contains(node) {
                let found = self.records.locate(node)?;
                let (page, run) = found.ok_or_else(|| self.records.damaged("an edge leads to no record"))?;
                self.frontier.queued.fill(run, true);
                self.queue.insert(page ^ flip);
            }
        }
        let (inside, Some(&first)) = (self.inside.take(), self.queue.first()) else { return Ok(None) };
        let ends = |sheet: &Sheet| {
            let [low, high] = [0, sheet.nodes.len - 1].map(|position| sheet.component(position));
            if flip == 0 { (low, high) } else { (high, low) }
        };
        let mut ahead = None;
        if let Some((at, component)) = inside.filter(|&(at, _)| first < at)
            && let Some(&next) = self.queue.range(at..).next()
        {
            ahead = Some(self.records.sheet(next ^ flip)?).filter(|sheet| ends(sheet).0 == Some(component));
        }
        let sheet = ahead.map_or_else(|| self.records.sheet(first ^ flip), Ok)?;
        self.queue.remove(&(sheet.page ^ flip));
        self.inside = ends(&sheet).1.map(|component| (sheet.page ^ flip, component));
        Ok(Some(sheet))
    }
}
