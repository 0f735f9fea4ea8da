//! A list of edges, and the rows that each graph operation must give on it.

use std::collections::{BTreeMap, BTreeSet};

use dbgraph::arrow::array::RecordBatch;
use dbgraph::{Algebra, Closure, Cluster, Database, Error, OnCycle, Paths, Query, Result, Traverse, col};
use rand::prelude::*;

use crate::support::{batch, ints, rows_of, sorted, texts};

pub const LABELS: [&str; 3] = ["kind", "part", "member"];
/// The nodes of one of the small graphs that a random model consists of.
pub const BLOCK: i64 = 8;

#[derive(Clone, Copy, Debug)]
pub struct Edge {
    pub id: i64,
    pub from: Option<i64>,
    pub to: Option<i64>,
    pub weight: i64,
    pub label: Option<&'static str>,
}

impl Edge {
    pub fn new(id: i64, from: i64, to: i64) -> Self {
        Self { id, from: Some(from), to: Some(to), weight: 1, label: Some(LABELS[0]) }
    }

    /// An edge among `nodes`, which leads to the higher number unless it `may_go_back`. An end or a label may be NULL.
    pub fn random(rng: &mut SmallRng, id: i64, nodes: std::ops::Range<i64>, may_go_back: bool) -> Self {
        let [a, b] = [(); 2].map(|()| rng.random_range(nodes.clone()));
        let (from, to) = if may_go_back { (a, Some(b)) } else { (a.min(b), (a != b).then_some(a.max(b))) };
        let label = LABELS.choose(rng).copied().filter(|_| rng.random_bool(0.9));
        Self { id, from: rng.random_bool(0.97).then_some(from), to, weight: rng.random_range(1..4), label }
    }
}

pub fn rows(edges: &[Edge]) -> RecordBatch {
    batch([
        ("id", ints(edges.iter().map(|edge| edge.id))),
        ("from", ints(edges.iter().map(|edge| edge.from))),
        ("to", ints(edges.iter().map(|edge| edge.to))),
        ("weight", ints(edges.iter().map(|edge| edge.weight))),
        ("label", texts(edges.iter().map(|edge| edge.label))),
    ])
}

#[derive(Clone, Debug)]
pub struct Model(pub Vec<Edge>);

impl Model {
    /// Many small graphs side by side: too large together for a tight limit, and each small enough for brute force.
    pub fn random(rng: &mut SmallRng, has_cycles: bool) -> Self {
        let edge = |id| {
            let block = rng.random_range(0..600);
            Edge::random(rng, id, block * BLOCK..(block + 1) * BLOCK, has_cycles && block % 2 == 0)
        };
        Self((0..5_500).map(edge).collect())
    }

    /// A random tree under node 0, with two labels.
    pub fn tree(rng: &mut SmallRng, nodes: i64) -> Self {
        let edge = |child| Edge {
            label: Some(LABELS[rng.random_range(0..2)]),
            ..Edge::new(child, rng.random_range(0..child), child)
        };
        Self((1..nodes).map(edge).collect())
    }

    pub fn load(&self, db: &Database, cluster: Option<Cluster>) {
        db.load("edges", rows(&self.0)).unwrap();
        cluster.map(|cluster| db.cluster("edges", cluster).unwrap());
    }

    /// The graph of the edges that `keeps` accepts, in one direction.
    pub fn graph(&self, forwards: bool, keeps: impl Fn(&Edge) -> bool) -> Graph {
        let mut lists = BTreeMap::<i64, Vec<_>>::new();
        for edge in self.0.iter().filter(|edge| keeps(edge)) {
            let (from, to) = if forwards { (edge.from, edge.to) } else { (edge.to, edge.from) };
            from.into_iter().chain(to).for_each(|node| _ = lists.entry(node).or_default());
            if let Some((from, to)) = from.zip(to) {
                lists.entry(from).or_default().push((to, edge.weight));
            }
        }
        Graph { ends: if forwards { ["from", "to"] } else { ["to", "from"] }, lists }
    }

    /// Holds every graph operation on `table` against the model, in a random direction and under a random filter.
    ///
    /// Returns the operations that found the memory limit too small.
    pub fn verify(&self, table: &Query, starts: &[i64], rng: &mut SmallRng) -> Vec<&'static str> {
        let (edges, graph) = match (rng.random_range(0..4), rng.random()) {
            (0, way) => (table.select(col("label").eq("part")), self.graph(way, |edge| edge.label == Some("part"))),
            (1, way) => (table.select(col("weight").lt(3)), self.graph(way, |edge| edge.weight < 3)),
            (_, way) => (Ok(table.clone()), self.graph(way, |_| true)),
        };
        let edges = edges.unwrap();
        let mut cases = graph.cases_from(&edges, starts);
        cases.extend([graph.cycles(&edges), graph.order(&edges)]);
        cases.push(self.join(table, &edges, &graph, starts));
        cases.into_iter().filter_map(|case| (!case.holds()).then_some(case.name)).collect()
    }

    /// The rows of the table that lead on from a closure's nodes.
    fn join(&self, table: &Query, edges: &Query, graph: &Graph, starts: &[i64]) -> Case {
        let reached = edges.closure(Closure::new(graph.ends[0], graph.ends[1]).start(starts[0])).unwrap();
        let query = reached.join(table, [("node", "from")]).and_then(|joined| joined.project(["id"]));
        let depths = graph.depths(starts[0]);
        let rows = self.0.iter().filter(|edge| edge.from.is_some_and(|from| depths.contains_key(&from)));
        Case::new("join", query, Some(rows.map(|edge| vec![edge.id]).collect()))
    }
}

/// Each node's edges, as their far ends and weights.
pub struct Graph {
    ends: [&'static str; 2],
    lists: BTreeMap<i64, Vec<(i64, i64)>>,
}

impl Graph {
    fn edges(&self, node: i64) -> &[(i64, i64)] {
        self.lists.get(&node).map_or(&[], Vec::as_slice)
    }

    /// The fewest edges, one at least, from `start` to each node that it reaches.
    pub fn depths(&self, start: i64) -> BTreeMap<i64, i64> {
        let (mut depths, mut level, mut depth) = (BTreeMap::new(), BTreeSet::from([start]), 0);
        while !level.is_empty() {
            let next = level.iter().flat_map(|&node| self.edges(node)).map(|edge| edge.0);
            (level, depth) = (next.filter(|node| !depths.contains_key(node)).collect(), depth + 1);
            depths.extend(level.iter().map(|&node| (node, depth)));
        }
        depths
    }

    pub fn is_on_cycle(&self, node: i64) -> bool {
        self.depths(node).contains_key(&node)
    }

    /// The value of each node, by extending all paths one edge at a time. `None` if that would never end.
    fn values(&self, algebra: &Algebra, starts: &[i64], initial: i64) -> Option<BTreeMap<i64, i64>> {
        let needs_dag = matches!(algebra, Algebra::Longest | Algebra::Rollup);
        let mut reach = starts.iter().flat_map(|&start| self.depths(start).into_keys());
        if needs_dag && reach.any(|node| self.is_on_cycle(node)) {
            return None;
        }
        let combine = |a: i64, b: i64| match algebra {
            Algebra::Shortest => a.min(b),
            Algebra::Rollup => a + b,
            _ => a.max(b),
        };
        let extend = |value: i64, weight: i64| match algebra {
            Algebra::Widest => value.min(weight),
            Algebra::Rollup => value * weight,
            _ => value + weight,
        };
        let (mut values, mut ends) = (BTreeMap::new(), Vec::from_iter(starts.iter().map(|&start| (start, initial))));
        while !ends.is_empty() {
            let mut longer = Vec::new();
            for (node, value) in ends {
                let known = values.get(&node).copied();
                let combined = known.map_or(value, |known| combine(known, value));
                if values.insert(node, combined) != Some(combined) {
                    longer.extend(self.edges(node).iter().map(|&(to, weight)| (to, extend(value, weight))));
                }
            }
            ends = longer;
        }
        Some(values)
    }

    /// The closures, aggregations and enumerations from `starts`, which are distinct.
    pub fn cases_from(&self, edges: &Query, starts: &[i64]) -> Vec<Case> {
        let ([from, to], all) = (self.ends, || starts.iter().copied());
        let closure = Closure::new(from, to).starts(all());
        let triples = || all().flat_map(|start| self.depths(start).into_iter().map(move |row| [start, row.0, row.1]));
        let pairs = |depth| Some(triples().filter(|row| row[2] <= depth).map(|row| row[..2].to_vec()).collect());
        let mut cases = vec![
            Case::new("closure", edges.closure(closure.clone()), pairs(i64::MAX)),
            Case::new("closure", edges.closure(closure.clone().max_depth(2)), pairs(2)),
            Case::new("closure", edges.closure(closure.depth(true)), Some(triples().map(Vec::from).collect())),
        ];

        for algebra in [Algebra::Shortest, Algebra::Longest, Algebra::Widest, Algebra::Rollup] {
            const INITIAL: i64 = 5;
            let traverse = Traverse::new(from, to, algebra.clone()).weight("weight");
            let traverse = all().fold(traverse, |traverse, start| traverse.start_with(start, INITIAL));
            let rows = |starts: &[i64], more: &[i64]| -> Option<Vec<Vec<i64>>> {
                let values = self.values(&algebra, starts, INITIAL)?.into_iter();
                Some(values.map(|(node, value)| [&[node, value], more].concat()).collect())
            };
            let apart: Option<Vec<_>> = all().map(|start| rows(&[start], &[start])).collect();
            cases.push(Case::new("traverse", edges.traverse(traverse.clone()), rows(starts, &[])));
            cases.push(Case::new("traverse", edges.traverse(traverse.clone().each(true)), apart.map(|it| it.concat())));
            if matches!(algebra, Algebra::Shortest) {
                let near = rows(starts, &[]).map(|rows| rows.into_iter().filter(|row| row[1] <= INITIAL + 3).collect());
                cases.push(Case::new("traverse", edges.traverse(traverse.max_value(INITIAL + 3)), near));
            }
        }

        let mut paths = Vec::from_iter(all().map(|start| (vec![start], 0)));
        let mut rows = Vec::new();
        while let Some((path, sum)) = paths.pop() {
            for &(node, weight) in self.edges(path[path.len() - 1]) {
                if path.len() <= 3 && !path.contains(&node) {
                    paths.push(([&path[..], &[node]].concat(), sum + weight));
                    rows.push([&[path[0], node, path.len() as i64], &path[..], &[node, sum + weight]].concat());
                }
            }
        }
        let paths = Paths::new(from, to).starts(all()).max_depth(3).on_cycle(OnCycle::Skip);
        cases.push(Case::new("paths", edges.paths(paths.algebra(Algebra::Shortest).weight("weight")), Some(rows)));
        cases
    }

    pub fn all_pairs(&self, edges: &Query) -> Case {
        let pairs = self.lists.keys().flat_map(|&start| self.depths(start).into_keys().map(move |to| vec![start, to]));
        Case::new("closure", edges.closure(Closure::new(self.ends[0], self.ends[1])), Some(pairs.collect()))
    }

    /// A component is named by its least node.
    fn cycles(&self, edges: &Query) -> Case {
        let least = |node: i64| self.depths(node).into_keys().find(|&other| self.depths(other).contains_key(&node));
        let rows = self.lists.keys().filter_map(|&node| Some(vec![least(node)?, node]));
        let rename = |rows: Vec<Vec<i64>>| {
            let names = BTreeMap::from_iter(sorted(rows.clone()).into_iter().rev().map(|row| (row[0], row[1])));
            rows.into_iter().map(|row| vec![names[&row[0]], row[1]]).collect()
        };
        Case { tidy: rename, ..Case::new("cycles", edges.cycles(self.ends[0], self.ends[1]), Some(rows.collect())) }
    }

    fn order(&self, edges: &Query) -> Case {
        let unweighted = self.lists.iter().map(|(&from, list)| (from, list.iter().map(|edge| (edge.0, 1)).collect()));
        let unweighted = Self { ends: self.ends, lists: unweighted.collect() };
        let levels = unweighted.values(&Algebra::Longest, &Vec::from_iter(self.lists.keys().copied()), 0);
        let rows = levels.map(|levels| levels.into_iter().map(|(node, level)| vec![node, level]).collect());
        let case = Case::new("order", edges.order(self.ends[0], self.ends[1]), rows);
        if let Ok(found) = &case.found {
            let position = BTreeMap::from_iter(found.iter().enumerate().map(|(position, row)| (row[0], position)));
            let leads_on =
                |(from, list): (&i64, &Vec<(i64, i64)>)| list.iter().all(|to| position[from] < position[&to.0]);
            assert!(self.lists.iter().all(leads_on), "ancestors come first");
        }
        case
    }
}

/// A query's rows, as the numbers in them, beside those expected. If none are, a cycle must be reported.
pub struct Case {
    name: &'static str,
    found: Result<Vec<Vec<i64>>>,
    expected: Option<Vec<Vec<i64>>>,
    /// Takes out of the rows what is unspecified, their order apart.
    tidy: fn(Vec<Vec<i64>>) -> Vec<Vec<i64>>,
}

impl Case {
    fn new(name: &'static str, query: Result<Query>, expected: Option<Vec<Vec<i64>>>) -> Self {
        Self { name, found: query.and_then(|query| numbers(&query)), expected, tidy: |rows| rows }
    }

    pub fn expects_a_cycle(&self) -> bool {
        self.expected.is_none()
    }

    /// `false` if the limit was too small. Anything else but the expected outcome is a failure.
    #[track_caller]
    pub fn holds(&self) -> bool {
        match (&self.found, &self.expected) {
            (Ok(found), Some(expected)) => {
                assert_eq!(sorted((self.tidy)(found.clone())), sorted(expected.clone()), "{}", self.name);
            }
            (Err(Error::Cycle { .. }), None) => {}
            (Err(Error::MemoryLimit { needed, limit, .. }), _) if needed > limit => return false,
            (found, expected) => panic!("{} gives {found:?}, and not {expected:?}", self.name),
        }
        true
    }
}

/// The integers of each row, those in lists included.
pub fn numbers(query: &Query) -> Result<Vec<Vec<i64>>> {
    let of_cell = |cell: Option<String>| {
        Vec::from_iter(cell.unwrap().trim_matches(['[', ']']).split(", ").map(|number| number.parse::<i64>().unwrap()))
    };
    Ok(rows_of(&query.collect()?).into_iter().map(|row| row.into_iter().flat_map(of_cell).collect()).collect())
}
