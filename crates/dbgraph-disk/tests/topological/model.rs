//! A file beside the list of edges that it should hold.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use dbgraph_disk::topological::*;
use dbgraph_disk::{MemoryBackend, Options, PageFile};
use dbgraph_order::ClusterOrder;
use rand::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Edge {
    pub source: u32,
    pub target: u32,
    pub row: u32,
    pub label: u32,
}

impl Edge {
    pub fn random(rng: &mut StdRng, nodes: u32, row: u32) -> Self {
        Self {
            source: rng.random_range(0..nodes),
            target: rng.random_range(0..nodes),
            row,
            label: rng.random_range(0..3),
        }
    }

    pub fn insert(self, editor: &mut Editor) -> Result<(), Stop> {
        editor.insert(&key(self.source), &key(self.target), &[self.row, self.label])
    }

    pub fn delete(self, editor: &mut Editor) {
        editor.delete(&key(self.source), &key(self.target), self.row).unwrap();
    }
}

/// Keys are decimal digits, so that their widths vary.
pub fn key(node: u32) -> Vec<u8> {
    node.to_string().into_bytes()
}

pub fn node(key: &[u8]) -> u32 {
    str::from_utf8(key).unwrap().parse().unwrap()
}

pub fn format(capacity: Capacity) -> Format {
    Format { data_words: 2, labelled: true, acyclic: false, capacity }
}

pub fn random_tree(rng: &mut StdRng, nodes: u32) -> Vec<Edge> {
    (1..nodes).map(|row| Edge { target: row, ..Edge::random(rng, row, row) }).collect()
}

pub struct Stored {
    pub file: PageFile,
    pub header: Header,
    pub edges: Vec<Edge>,
}

impl Stored {
    pub fn build(edges: Vec<Edge>, order: ClusterOrder, format: Format) -> Self {
        Self::build_within(edges, Some(order), format, 1 << 20).unwrap()
    }

    pub fn build_within(
        edges: Vec<Edge>,
        order: Option<ClusterOrder>,
        format: Format,
        bytes: usize,
    ) -> Result<Self, Stop> {
        let file = PageFile::open_on(Arc::new(MemoryBackend::default()), Path::new("test"), Options::default())?;
        let workshop = Workshop { directory: &std::env::temp_dir(), bytes, cancelled: &|| false };
        let mut builder = Builder::new(&workshop, format);
        edges
            .iter()
            .try_for_each(|edge| builder.push(&key(edge.source), &key(edge.target), &[edge.row, edge.label]))?;
        let numbered = builder.number()?;
        let fits = numbered.edge_bytes() < bytes;
        let ordered = match order {
            Some(order) => numbered.order(order, fits)?,
            None => numbered.unordered(),
        };
        let mut writer = file.write()?;
        let header = ordered.write(&mut writer)?;
        writer.commit()?;
        Ok(Self { file, header, edges })
    }

    pub fn edit(&mut self, bytes: usize, edit: impl FnOnce(&mut Editor, &mut Vec<Edge>)) -> Cost {
        let mut writer = self.file.write().unwrap();
        let mut editor = Editor::new(&mut writer, self.header.clone(), bytes);
        edit(&mut editor, &mut self.edges);
        let cost = editor.cost();
        self.header = editor.finish().unwrap();
        writer.commit().unwrap();
        cost
    }

    pub fn records(&self, cache_bytes: usize) -> Records {
        Records::new(self.file.read().unwrap(), self.header.clone(), cache_bytes)
    }

    /// The nodes in the file's order, leaf by leaf, each with its component.
    pub fn leaves(&self) -> Vec<Vec<(u32, Option<u32>)>> {
        let leaf =
            |sheet: Sheet| (0..sheet.nodes().count()).map(|at| (node(sheet.key(at)), sheet.component(at))).collect();
        self.records(0).sheets(Direction::Forwards).map(|sheet| leaf(sheet.unwrap())).collect()
    }

    /// The nodes and depths that the file gives, and the regions that it read them from.
    pub fn navigate(
        records: &Records,
        start: u32,
        way: Direction,
        label: Option<u32>,
        depths: Depths,
    ) -> (Vec<(u32, u32)>, u64) {
        let filter = label.map(|label| Arc::new(move |data: &[u32]| data[1] == label) as EdgeFilter);
        let (mut reach, mut rows) = (Reach::new(records.clone(), way, filter, depths), Vec::new());
        reach.start(records.find(&key(start)).unwrap().unwrap());
        while reach.step(|key, depth| rows.push((node(key), depth))).unwrap() {}
        rows.sort_unstable();
        (rows, reach.regions())
    }

    pub fn nodes(&self) -> BTreeSet<u32> {
        self.edges.iter().flat_map(|edge| [edge.source, edge.target]).collect()
    }

    /// Holds the file against its own invariants and against the edges.
    pub fn verify(&self) {
        let records = self.records(1 << 20);
        let ends = self.edges.iter().flat_map(|edge| {
            let end = |node, way| Records::digest(&key(node), Some((way, &[edge.row, edge.label])));
            [end(edge.source, Direction::Forwards), end(edge.target, Direction::Backwards)]
        });
        assert_eq!(records.check().unwrap(), ends.fold(0, u64::wrapping_add));

        let (leaves, nodes) = (self.leaves(), self.nodes());
        let placed = leaves.concat();
        assert_eq!(placed.iter().map(|record| record.0).collect::<BTreeSet<_>>(), nodes);
        if let (Capacity::Records(capacity), true) = (self.header.format.capacity, leaves.len() > 1) {
            assert!(leaves.iter().all(|leaf| (capacity as usize / 2..=capacity as usize).contains(&leaf.len())));
        }
        let reach: BTreeMap<_, _> =
            nodes.iter().map(|&start| (start, depths(&self.edges, start, Direction::Forwards, None))).collect();
        for (at, &(a, component)) in placed.iter().enumerate().filter(|_| self.header.order.is_some()) {
            for &(b, other) in &placed[..at] {
                let together = component.is_some() && component == other;
                assert_eq!(reach[&a].contains_key(&b), together, "{a} comes after {b}");
                assert!(!together || reach[&b].contains_key(&a));
            }
        }
        for &start in nodes.iter().step_by(nodes.len() / 6 + 1) {
            for (way, label) in Direction::BOTH.into_iter().flat_map(|way| [(way, None), (way, Some(1))]) {
                let expected = depths(&self.edges, start, way, label);
                let plain: Vec<_> = expected.keys().map(|&node| (node, 0)).collect();
                assert_eq!(Self::navigate(&records, start, way, label, Depths::Ignored).0, plain);
                for limit in [0, 1, 3, u32::MAX] {
                    let within: Vec<_> = expected.clone().into_iter().filter(|row| row.1 <= limit).collect();
                    assert_eq!(Self::navigate(&records, start, way, label, Depths::UpTo(limit)).0, within);
                }
            }
        }
    }
}

/// The fewest edges, one at least, from `start` to each node that it reaches.
pub fn depths(edges: &[Edge], start: u32, way: Direction, label: Option<u32>) -> BTreeMap<u32, u32> {
    let (mut depths, mut level) = (BTreeMap::new(), BTreeSet::from([start]));
    for depth in 1.. {
        let followed = edges.iter().filter(|edge| label.is_none_or(|label| edge.label == label));
        let ends = followed.map(|edge| {
            if way == Direction::Forwards { (edge.source, edge.target) } else { (edge.target, edge.source) }
        });
        level =
            ends.filter(|(near, far)| level.contains(near) && !depths.contains_key(far)).map(|ends| ends.1).collect();
        if level.is_empty() {
            break;
        }
        depths.extend(level.iter().map(|&node| (node, depth)));
    }
    depths
}
