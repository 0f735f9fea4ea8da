//! Edges against the order, and components that close and open.
//!
//! For a new edge from X back to Y, Larson moves past X what Y reaches before X. Moving before Y what reaches X after
//! Y does as well. Both sets are searched in turn and the one that is complete first moves, so the work follows the
//! smaller, and a large component that the edge merely touches is never walked.

use std::collections::VecDeque;

use dbgraph_order::{ClusterOrder, Components, Node, Packed};
use foldhash::{HashMap, HashSet};

use super::Editor;
use super::leaves::{Place, Spot};
use crate::Result;
use crate::topological::Direction::{self, Backwards, Forwards};
use crate::topological::Stop;
use crate::topological::parts::ALONE;

/// The memory that a search takes for each node that it finds, at most.
const BYTES_PER_NODE: usize = 64;

/// A breadth-first search that can be advanced a node at a time.
struct Search {
    direction: Direction,
    /// Each node found, and the one that it was found from.
    found: HashMap<Node, Node>,
    queue: VecDeque<Node>,
    work: usize,
}

impl Search {
    fn new(start: Node, direction: Direction) -> Self {
        Self { direction, found: HashMap::from_iter([(start, Node::NONE)]), queue: VecDeque::from([start]), work: 0 }
    }

    fn add(&mut self, node: Node, from: Node) {
        self.found.entry(node).or_insert_with(|| {
            self.queue.push_back(node);
            from
        });
    }
}

impl Editor<'_> {
    /// Moves and merges what it must, so that an edge from `source` to `target` agrees with the order.
    pub(super) fn make_way(&mut self, source: Node, target: Node) -> Result<(), Stop> {
        let component = self.record(source)?.component;
        if component != ALONE && component == self.record(target)?.component {
            return Ok(());
        }
        if self.place(source)? < self.place(target)? {
            // A new order might now put the target elsewhere.
            self.header.displaced += 1;
            return Ok(());
        }
        // Each search ends at the component of the other's start, and finds a cycle if it has an edge into it.
        let (mut searches, goals) = ([Search::new(target, Forwards), Search::new(source, Backwards)], [source, target]);
        let bounds = [self.bounds(source)?, self.bounds(target)?];
        let mut closing = [Vec::new(), Vec::new()];
        let side = loop {
            let (side, node) = match self.next_step(&mut searches)? {
                (side, Some(node)) => (side, node),
                (side, None) => break side,
            };
            let (search, [first, last]) = (&mut searches[side], bounds[side]);
            for far in self.neighbours(node, search.direction)? {
                // The page key alone places most nodes, and then their leaves needn't be read.
                let page = self.page_of(far)?;
                let place = if page == first.page || page == last.page {
                    self.place(far)?
                } else {
                    Place { page, position: 0 }
                };
                if (first..=last).contains(&place) {
                    closing[side].push(node);
                } else if (place < first) == (search.direction == Forwards) {
                    search.add(far, node);
                }
            }
            if self.header.format.acyclic && !closing[side].is_empty() {
                return Err(Stop::Cycle(self.cycle(search, node, goals[side])?));
            }
        };

        let (Search { direction, found, .. }, goal) = (&searches[side], goals[side]);
        let mut on_cycle: HashSet<Node> = closing[side].iter().copied().collect();
        let mut stack: Vec<Node> = on_cycle.iter().copied().collect();
        while let Some(node) = stack.pop() {
            let near = self.neighbours(node, direction.reversed())?;
            stack.extend(near.into_iter().filter(|near| found.contains_key(near) && on_cycle.insert(*near)));
        }
        let mut moving = self.in_order(found.keys().copied())?;
        if *direction == Backwards {
            moving.reverse();
        }
        moving.sort_by_key(|node| !on_cycle.contains(node));
        let anchor = self.component_end(goal, *direction)?;
        self.move_beside(anchor, *direction, &moving)?;
        if !on_cycle.is_empty() {
            let component = match self.record(goal)?.component {
                ALONE => self.new_component()?,
                component => component,
            };
            let members = moving[..on_cycle.len()].iter().chain([&goal]);
            members.into_iter().try_for_each(|&node| self.set_component(node, component))?;
        }
        Ok(())
    }

    /// After an edge from `source` to `target` has gone, splits their component if it no longer is one.
    pub(super) fn reopen(&mut self, source: Node, target: Node) -> Result<(), Stop> {
        let component = self.record(source)?.component;
        if component == ALONE || component != self.record(target)?.component {
            return Ok(());
        }
        // Every path that used the edge can do without it if and only if the source still reaches the target.
        let mut searches = [Search::new(source, Forwards), Search::new(target, Backwards)];
        while let (side, Some(node)) = self.next_step(&mut searches)? {
            if self.record(node)?.component == component {
                for far in self.neighbours(node, searches[side].direction)? {
                    if searches[1 - side].found.contains_key(&far) {
                        return Ok(());
                    }
                    searches[side].add(far, node);
                }
            }
        }
        drop(searches);

        let members = self.members(source)?;
        let local: HashMap<Node, Node> = members.iter().copied().zip((0..).map(Node)).collect();
        let mut edges = Vec::new();
        for &member in &members {
            let far = self.neighbours(member, Forwards)?;
            edges.extend(far.iter().filter_map(|far| Some((local[&member], *local.get(far)?))));
            self.fits(members.len() + edges.len() / 4)?;
        }
        let graph = Packed::from_edges(members.len(), edges.iter().copied());
        let parts = Components::new(&graph);
        for part in (0..parts.len()).map(|part| parts.members(part)) {
            let component = if part.len() > 1 { self.new_component()? } else { ALONE };
            part.iter().try_for_each(|node| self.set_component(members[node.index()], component))?;
        }
        if edges.iter().all(|&(from, to)| from <= to) {
            return Ok(());
        }
        // The largest part stays where it is, and the others move to its sides.
        let sequence = ClusterOrder::DepthFirst.arrange(&graph, &parts, None);
        let largest = (0..parts.len()).max_by_key(|&part| parts.members(part).len());
        let stays = |node: &&Node| parts.of(**node) == largest;
        let global = |node: &Node| members[node.index()];
        let mut before: Vec<Node> = sequence.iter().take_while(|node| !stays(node)).map(global).collect();
        let after: Vec<Node> = sequence[before.len()..].iter().skip_while(stays).map(global).collect();
        before.reverse();
        let [first, last] = [sequence.iter().filter(stays).min(), sequence.iter().filter(stays).max()];
        self.move_beside(first.map_or(source, global), Backwards, &before)?;
        Ok(self.move_beside(last.map_or(source, global), Forwards, &after)?)
    }

    /// Takes the next node of the search that will then have done less work. There is none if that search is complete.
    fn next_step(&mut self, searches: &mut [Search; 2]) -> Result<(usize, Option<Node>), Stop> {
        let mut work = [0; 2];
        for (side, search) in searches.iter().enumerate() {
            let Some(&node) = search.queue.front() else { return Ok((side, None)) };
            work[side] = search.work + 1 + self.degree(node, search.direction)?;
        }
        self.fits(searches[0].found.len() + searches[1].found.len())?;
        let side = usize::from(work[1] < work[0]);
        searches[side].work = work[side];
        Ok((side, searches[side].queue.pop_front()))
    }

    /// The keys of the cycle that the new edge would close, from its source on. `search` found `goal` from `last`.
    fn cycle(&mut self, search: &Search, last: Node, goal: Node) -> Result<Vec<Vec<u8>>> {
        let back = |node: &Node| Some(search.found[node]).filter(|&from| from != Node::NONE);
        let mut nodes: Vec<Node> = [goal].into_iter().chain(std::iter::successors(Some(last), back)).collect();
        if search.direction == Forwards {
            nodes.reverse();
        }
        nodes.insert(0, nodes[nodes.len() - 1]);
        nodes.into_iter().map(|node| self.relieve().and_then(|()| Ok(self.record(node)?.key.to_vec()))).collect()
    }

    /// The places of the first and the last record of the component of `node`.
    fn bounds(&mut self, node: Node) -> Result<[Place; 2]> {
        let (first, last) = (self.component_end(node, Backwards)?, self.component_end(node, Forwards)?);
        Ok([self.place(first)?, self.place(last)?])
    }

    fn members(&mut self, node: Node) -> Result<Vec<Node>, Stop> {
        let ([first, last], component) = (self.bounds(node)?, self.record(node)?.component);
        let (mut members, mut next) = (Vec::new(), Some(first.page));
        while let Some(page) = next.filter(|&page| page <= last.page) {
            self.relieve()?;
            let records = self.leaf(page)?.records.iter();
            members.extend(records.filter(|record| record.component == component).map(|record| record.node));
            self.fits(members.len())?;
            next = self.beyond(page, Forwards)?;
        }
        Ok(members)
    }

    fn in_order(&mut self, nodes: impl Iterator<Item = Node>) -> Result<Vec<Node>> {
        let mut placed = Vec::new();
        for node in nodes {
            self.relieve()?;
            placed.push((Place { page: self.page_of(node)?, position: 0 }, node));
        }
        // By page first, so that each leaf is read once.
        placed.sort_unstable();
        for (place, node) in &mut placed {
            self.relieve()?;
            *place = self.place(*node)?;
        }
        placed.sort_unstable();
        Ok(placed.into_iter().map(|(_, node)| node).collect())
    }

    /// Lines `nodes` up on one side of `anchor`, the first of them nearest.
    fn move_beside(&mut self, mut anchor: Node, side: Direction, nodes: &[Node]) -> Result<()> {
        for &node in nodes {
            self.relieve()?;
            let (here, there) = (self.place(anchor)?, self.place(node)?);
            let (low, high) = if side == Forwards { (here, there) } else { (there, here) };
            if high != (Place { position: low.position + 1, ..low }) {
                let record = self.take(node)?;
                self.put(record, Spot::Beside(anchor, side))?;
                self.cost.records_moved += 1;
                self.header.displaced += 1;
            }
            anchor = node;
        }
        Ok(())
    }

    fn new_component(&mut self) -> Result<u32, Stop> {
        let component = self.header.next_component;
        self.header.next_component = component.checked_add(1).ok_or(Stop::TooLarge)?;
        Ok(component)
    }

    fn set_component(&mut self, node: Node, component: u32) -> Result<()> {
        self.relieve()?;
        let mut old = ALONE;
        self.change_record(node, |record| old = std::mem::replace(&mut record.component, component))?;
        self.header.nodes_on_cycles += u64::from(component != ALONE);
        self.header.nodes_on_cycles = self.less(self.header.nodes_on_cycles, u64::from(old != ALONE))?;
        Ok(())
    }

    fn fits(&self, nodes: usize) -> Result<(), Stop> {
        if nodes * BYTES_PER_NODE > self.room { Err(Stop::TooLarge) } else { Ok(()) }
    }
}
