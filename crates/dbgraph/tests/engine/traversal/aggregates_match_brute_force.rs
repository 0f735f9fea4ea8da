//! Every algorithm gives the aggregate of the paths that brute force lists, or names a cycle that rules one out.

use std::collections::BTreeMap;

use dbgraph::{Algebra, Algorithm, Combine, Error, PathAlgebra, Query, Traverse};
use rand::prelude::*;

use super::by;
use super::model::{ALGEBRAS, Model, Path, combine, spell};
use crate::support::{ints, lines, rows, sorted, table};

const ALGORITHMS: [Algorithm; 4] =
    [Algorithm::BreadthFirst, Algorithm::OnePass, Algorithm::Dijkstra, Algorithm::Iteration];

type Start = (i64, Option<i64>);

fn random_starts(model: &Model, rng: &mut SmallRng) -> Vec<Start> {
    let has_initials = rng.random_bool(0.4);
    (0..rng.random_range(1..=3)).map(|_| (model.any_node(rng), has_initials.then(|| rng.random_range(-3..9)))).collect()
}

fn from(options: Traverse, starts: &[Start]) -> Traverse {
    starts.iter().fold(options, |options, &(node, initial)| match initial {
        Some(initial) => options.start_with(node, initial),
        None => options.start(node),
    })
}

/// Each reached node's value, unless a cycle leaves them undefined.
fn expected(model: &Model, algebra: &Algebra, starts: &[Start]) -> Option<BTreeMap<i64, i64>> {
    let mut values = BTreeMap::new();
    for &(start, initial) in starts {
        let (simple, closing) = model.simple_and_closing(start);
        let is_fatal = |path: &Path| match algebra {
            Algebra::Shortest => path.closed_weight() < 0,
            Algebra::Longest => path.closed_weight() > 0,
            Algebra::Widest => false,
            _ => true,
        };
        if closing.iter().any(is_fatal) {
            return None;
        }
        for path in simple {
            let value = path.value(algebra, initial);
            values.entry(path.end()).and_modify(|other| *other = combine(algebra, *other, value)).or_insert(value);
        }
    }
    Some(values)
}

fn as_lines<'a>(values: impl IntoIterator<Item = (&'a i64, &'a i64)>) -> Vec<String> {
    sorted(values.into_iter().map(|(node, &value)| format!("{node},{}", spell(value))).collect())
}

/// Runs `check` on many graphs, in each algebra.
fn for_cases(seed: u64, mut check: impl FnMut(&Model, &Query, &Algebra, &[Start], &mut SmallRng)) {
    let mut rng = SmallRng::seed_from_u64(seed);
    for _ in 0..300 {
        let model = Model::random(&mut rng);
        let edges = model.table();
        for algebra in &ALGEBRAS {
            check(&model, &edges, algebra, &random_starts(&model, &mut rng), &mut rng);
        }
    }
}

#[test]
fn every_algorithm_that_applies_gives_the_same_rows() {
    let mut applied = [0; 4];
    for_cases(1, |model, edges, algebra, starts, rng| {
        let mut options = from(by(algebra.clone()), starts);
        let Some(mut values) = expected(model, algebra, starts) else {
            for options in [options.clone(), options.algorithm(Algorithm::Iteration)] {
                let Err(Error::Cycle { cycle, .. }) = edges.traverse(options).unwrap().collect() else {
                    panic!("{algebra} from {starts:?} must fail on {model:?}");
                };
                let (least, greatest) = (model.weight_of(&cycle, i64::min), model.weight_of(&cycle, i64::max));
                assert!(!matches!(algebra, Algebra::Shortest) || least < 0);
                assert!(!matches!(algebra, Algebra::Longest) || greatest > 0);
            }
            return;
        };
        let (target, least, greatest) = (model.any_node(rng), rng.random_range(-6..6), rng.random_range(-3..12));
        if rng.random_bool(0.25) {
            options = options.until(target);
            values.retain(|&node, _| node == target);
        }
        if rng.random_bool(0.25) {
            options = options.min_value(least);
            values.retain(|_, &mut value| value >= least);
        }
        if rng.random_bool(0.25) {
            options = options.max_value(greatest);
            values.retain(|_, &mut value| value <= greatest);
        }
        assert_eq!(lines(&edges.traverse(options.clone()).unwrap()), as_lines(&values), "{options:?} on {model:?}");
        for (algorithm, applied) in ALGORITHMS.into_iter().zip(&mut applied) {
            let forced = edges.traverse(options.clone().algorithm(algorithm)).unwrap();
            match forced.count() {
                Err(Error::Invalid(_) | Error::Cycle { .. }) if algorithm != Algorithm::Iteration => continue,
                _ => assert_eq!(lines(&forced), as_lines(&values), "{algorithm}, {options:?} on {model:?}"),
            }
            *applied += 1;
        }
    });
    assert!(applied.iter().all(|&count| count > 50), "{applied:?}");
}

#[test]
fn each_start_gets_its_own_aggregate() {
    for_cases(2, |model, edges, algebra, starts, _| {
        let query = edges.traverse(from(by(algebra.clone()), starts).each(true)).unwrap();
        if expected(model, algebra, starts).is_none() {
            return assert!(matches!(query.collect(), Err(Error::Cycle { .. })));
        }
        let mut all = Vec::new();
        for start in 0..=model.nodes {
            let own: Vec<Start> = starts.iter().copied().filter(|&(node, _)| node == start).collect();
            all.extend(as_lines(&expected(model, algebra, &own).unwrap()).iter().map(|row| format!("{row},{start}")));
        }
        assert_eq!(lines(&query), sorted(all), "{algebra} from {starts:?} on {model:?}");
    });
}

#[test]
fn the_derived_columns_describe_one_best_path() {
    for_cases(3, |model, edges, algebra, starts, rng| {
        let Some(values) = expected(model, algebra, starts).filter(|_| !matches!(algebra, Algebra::Rollup)) else {
            return;
        };
        let mut best = Vec::new();
        for &(start, initial) in starts {
            for path in model.simple_and_closing(start).0 {
                let (value, level) = (path.value(algebra, initial), path.weights.len());
                let before = level.checked_sub(1).map_or("NULL".to_owned(), |at| path.nodes[at].to_string());
                let row = format!("{},{},{:?},{start},{before},{level}", path.end(), spell(value), path.nodes);
                best.extend((value == values[&path.end()]).then_some(row));
            }
        }
        let mut options = from(by(algebra.clone()), starts).path(true).initial_node(true).predecessor(true).level(true);
        if rng.random_bool(0.3) {
            options = options.algorithm(Algorithm::Iteration);
        }
        let found = lines(&edges.traverse(options).unwrap());
        assert_eq!(found.len(), values.len());
        assert!(found.iter().all(|row| best.contains(row)), "{found:?} for {algebra} from {starts:?} on {model:?}");
    });
}

#[test]
fn levels_and_derived_edges_cover_all_paths() {
    for_cases(4, |model, edges, algebra, starts, rng| {
        let Some(mut values) = expected(model, algebra, starts) else { return };
        let bound = rng.random_range(0..20);
        values.retain(|_, &mut value| value <= bound);
        let options = from(by(algebra.clone()), starts).max_value(bound);

        let inside = model.edges.iter().filter(|edge| values.contains_key(&edge.0) && values.contains_key(&edge.1));
        let inside = inside.map(|(from, to, weight)| format!("{from},{to},{},{weight}", values[to]));
        assert_eq!(lines(&edges.traverse_edges(options.clone()).unwrap()), sorted(inside.collect()));

        let (simple, closing): (Vec<_>, Vec<_>) = starts.iter().map(|start| model.simple_and_closing(start.0)).unzip();
        let levels = |pick: fn(usize, usize) -> usize| {
            let level =
                |node| simple.iter().flatten().filter(|p| p.end() == node).map(|p| p.weights.len()).reduce(pick);
            sorted(values.iter().map(|(&node, value)| format!("{node},{value},{}", level(node).unwrap())).collect())
        };
        assert_eq!(lines(&edges.traverse(options.clone().min_level(true)).unwrap()), levels(usize::min));
        let deepest = edges.traverse(options.max_level(true)).unwrap();
        if closing.iter().all(Vec::is_empty) {
            assert_eq!(lines(&deepest), levels(usize::max));
        } else {
            assert!(matches!(deepest.collect(), Err(Error::Cycle { .. })));
        }
    });
}

#[test]
fn pruning_by_edge_and_node_equals_leaving_the_edges_out() {
    for_cases(5, |model, edges, algebra, starts, rng| {
        let (node, weight) = (model.any_node(rng), rng.random_range(-2..5));
        let kept = model.edges.iter().copied().filter(|edge| edge.1 != node && edge.2 != weight).collect();
        let options = from(by(algebra.clone()), starts).prune(move |step| {
            Ok(step.node()?.to_string() != node.to_string() && step.edge("weight")?.to_string() != weight.to_string())
        });
        let query = edges.traverse(options).unwrap();
        match expected(&Model { edges: kept, ..*model }, algebra, starts) {
            Some(values) => assert_eq!(lines(&query), as_lines(&values), "{algebra} from {starts:?} on {model:?}"),
            None => assert!(matches!(query.collect(), Err(Error::Cycle { .. }))),
        }
    });
}

#[test]
fn a_path_takes_in_the_weights_of_its_nodes() {
    for_cases(6, |model, edges, algebra, starts, rng| {
        let own: Vec<i64> = (0..=model.nodes).map(|_| rng.random_range(0..4)).collect();
        let nodes = table([("id", ints(0..=model.nodes)), ("own", ints(own.clone()))]);
        let with_node = |value: Option<i64>, node: i64| {
            Path { nodes: Vec::new(), weights: vec![own[node as usize]] }.value(algebra, value)
        };
        let heavier = model.edges.iter().map(|&(from, to, weight)| (from, to, with_node(Some(weight), to))).collect();
        let begun: Vec<Start> = starts.iter().map(|&(node, initial)| (node, Some(with_node(initial, node)))).collect();
        let query = edges.traverse(from(by(algebra.clone()), starts).node_weight(&nodes, "id", "own")).unwrap();
        match expected(&Model { edges: heavier, ..*model }, algebra, &begun) {
            Some(values) => assert_eq!(lines(&query), as_lines(&values), "{algebra} from {starts:?} on {model:?}"),
            None => assert!(matches!(query.collect(), Err(Error::Cycle { .. }))),
        }
    });
}

/// The union of the bits on all edges that lead to a node.
struct Union;

impl PathAlgebra for Union {
    type Number = i64;

    fn name(&self) -> &str {
        "union"
    }

    fn start(&self) -> i64 {
        0
    }

    fn extend(&self, value: i64, weight: i64) -> Option<i64> {
        Some(value | weight)
    }

    fn combine(&self) -> Combine<i64> {
        Combine::Idempotent(|a, b| a | b)
    }
}

#[test]
fn an_algebra_that_merges_values_settles_on_cycles() {
    let mut rng = SmallRng::seed_from_u64(7);
    for _ in 0..300 {
        let model = Model::random(&mut rng);
        let leads = |from, to| from == to || model.reaches(from, to);
        let bits = |node| {
            let on_the_way = model.edges.iter().filter(|edge| leads(0, edge.0) && leads(edge.1, node));
            vec![Some(node.to_string()), Some(on_the_way.fold(0, |bits, edge| bits | edge.2).to_string())]
        };
        let expected: Vec<_> = (0..model.nodes).filter(|&node| leads(0, node)).map(bits).collect();
        assert_eq!(rows(&model.table().traverse(by(Algebra::custom(Union)).start(0)).unwrap()), expected);
    }
}
