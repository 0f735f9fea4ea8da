//! Small random graphs, and their paths by brute force.

use dbgraph::{Algebra, Cycle, Query};
use rand::prelude::*;

use crate::support::{ints, table};

pub const ALGEBRAS: [Algebra; 4] = [Algebra::Shortest, Algebra::Longest, Algebra::Widest, Algebra::Rollup];
/// The value of a start in `widest`.
pub const UNBOUNDED: i64 = i64::MAX;

#[derive(Debug)]
pub struct Model {
    pub nodes: i64,
    pub edges: Vec<(i64, i64, i64)>,
}

#[derive(Clone, Debug)]
pub struct Path {
    pub nodes: Vec<i64>,
    pub weights: Vec<i64>,
}

impl Model {
    /// It may have cycles, loops and parallel edges, and weights that are equal, zero or negative.
    pub fn random(rng: &mut SmallRng) -> Self {
        let nodes = rng.random_range(1..=7);
        let weights = [2..=2, 0..=0, 0..=4, 1..=9, -4..=0, -1..=6, -3..=3].choose(rng).unwrap().clone();
        let backwards = *[0.0, 0.0, 0.3, 1.0].choose(rng).unwrap();
        let mut edges = Vec::new();
        for _ in 0..rng.random_range(0..=14) {
            let (from, to) = (rng.random_range(0..nodes), rng.random_range(0..nodes));
            if from < to || rng.random_bool(backwards) {
                edges.push((from, to, rng.random_range(weights.clone())));
            }
        }
        Self { nodes, edges }
    }

    pub fn table(&self) -> Query {
        let column = |pick: fn(&(i64, i64, i64)) -> i64| ints(self.edges.iter().map(pick));
        table([("from", column(|edge| edge.0)), ("to", column(|edge| edge.1)), ("weight", column(|edge| edge.2))])
    }

    /// A node, or now and then a key that no edge mentions.
    pub fn any_node(&self, rng: &mut SmallRng) -> i64 {
        rng.random_range(0..=self.nodes).min(rng.random_range(0..=2 * self.nodes))
    }

    /// The path of no edges from `start`, and each extension by one edge of a path that `goes_on`.
    pub fn paths(&self, start: i64, goes_on: impl Fn(&Path) -> bool) -> Vec<Path> {
        let mut paths = vec![Path { nodes: vec![start], weights: Vec::new() }];
        let mut next = 0;
        while let Some(path) = paths.get(next).cloned() {
            next += 1;
            for &(_, to, weight) in self.edges.iter().filter(|edge| edge.0 == path.end() && goes_on(&path)) {
                paths.push(Path {
                    nodes: [&path.nodes[..], &[to]].concat(),
                    weights: [&path.weights[..], &[weight]].concat(),
                });
            }
        }
        paths
    }

    /// The paths from `start` that repeat no node, and those that do so with their last edge.
    pub fn simple_and_closing(&self, start: i64) -> (Vec<Path>, Vec<Path>) {
        self.paths(start, Path::is_simple).into_iter().partition(Path::is_simple)
    }

    /// Whether one or more edges lead from `from` to `to`.
    pub fn reaches(&self, from: i64, to: i64) -> bool {
        self.paths(from, Path::is_simple)[1..].iter().any(|path| path.end() == to)
    }

    /// The weight of a cycle that an error names, by the edges that `pick` chooses among parallel ones.
    pub fn weight_of(&self, cycle: &Cycle, pick: fn(i64, i64) -> i64) -> i64 {
        let nodes: Vec<i64> = cycle.spelled().iter().map(|key| key.parse().unwrap()).collect();
        assert!(nodes.len() > 1 && nodes.first() == nodes.last(), "{cycle} isn't closed");
        let between = |pair: &[i64]| {
            let parallel = self.edges.iter().filter(|edge| [edge.0, edge.1] == pair);
            parallel.map(|edge| edge.2).reduce(pick).unwrap_or_else(|| panic!("{cycle} isn't in {self:?}"))
        };
        nodes.windows(2).map(between).sum()
    }
}

impl Path {
    pub fn end(&self) -> i64 {
        self.nodes[self.weights.len()]
    }

    pub fn is_simple(&self) -> bool {
        (0..self.nodes.len()).all(|at| !self.nodes[..at].contains(&self.nodes[at]))
    }

    /// The weight of the cycle that its last edge closes.
    pub fn closed_weight(&self) -> i64 {
        self.weights[self.nodes.iter().position(|&node| node == self.end()).unwrap()..].iter().sum()
    }

    pub fn value(&self, algebra: &Algebra, initial: Option<i64>) -> i64 {
        let weights = self.weights.iter().copied().chain(initial);
        match algebra {
            Algebra::Widest => weights.min().unwrap_or(UNBOUNDED),
            Algebra::Rollup => weights.product(),
            _ => weights.sum(),
        }
    }
}

pub fn combine(algebra: &Algebra, a: i64, b: i64) -> i64 {
    match algebra {
        Algebra::Shortest => a.min(b),
        Algebra::Rollup => a + b,
        _ => a.max(b),
    }
}

pub fn spell(value: i64) -> String {
    if value == UNBOUNDED { "NULL".to_owned() } else { value.to_string() }
}
