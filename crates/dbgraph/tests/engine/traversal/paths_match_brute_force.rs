//! An enumeration returns the paths that brute force lists.

use std::collections::HashSet;

use dbgraph::{Algebra, Error, OnCycle};
use rand::prelude::*;

use super::model::{ALGEBRAS, Model, Path};
use super::walks;
use crate::support::{lines, rows, sorted};

#[test]
fn every_option_gives_the_listed_paths() {
    let mut rng = SmallRng::seed_from_u64(1);
    for _ in 0..2000 {
        let model = Model::random(&mut rng);
        let mut starts = vec![model.any_node(&mut rng), model.any_node(&mut rng)];
        let algebra = ALGEBRAS.choose(&mut rng).unwrap();
        // The initial values of a repeated start combine, which only a sum shows.
        if matches!(algebra, dbgraph::Algebra::Rollup) {
            starts.dedup();
        }
        let on_cycle = *[OnCycle::Error, OnCycle::Skip, OnCycle::Follow].choose(&mut rng).unwrap();
        let depth = (on_cycle == OnCycle::Follow || rng.random_bool(0.3)).then(|| rng.random_range(0..4));
        let until = rng.random_bool(0.2).then(|| model.any_node(&mut rng));
        let ceiling = rng.random_bool(0.2).then(|| rng.random_range(0..8));
        // A bound that cuts a path short may spare it an error, so the two are tried apart.
        let mut bound = || (on_cycle != OnCycle::Error && rng.random_bool(0.3)).then(|| rng.random_range(-4..10));
        let (least, greatest) = (bound(), bound());

        let mut options = walks().starts(starts.clone()).algebra(algebra.clone()).weight("weight").on_cycle(on_cycle);
        options = depth.into_iter().fold(options, |options, depth| options.max_depth(depth));
        options = until.into_iter().fold(options, |options, node| options.until(node));
        options = least.into_iter().fold(options, |options, bound| options.min_value(bound));
        options = greatest.into_iter().fold(options, |options, bound| options.max_value(bound));
        if let Some(ceiling) = ceiling {
            options = options.prune(move |step| Ok(step.value() < ceiling as f64));
        }

        let goes_on = |path: &Path| {
            (on_cycle == OnCycle::Follow || path.is_simple())
                && depth.is_none_or(|depth| path.weights.len() < depth)
                && (path.weights.is_empty() || until != Some(path.end()))
                && ceiling.is_none_or(|ceiling| path.value(algebra, None) < ceiling)
        };
        let mut paths: Vec<Path> = HashSet::<_>::from_iter(starts)
            .into_iter()
            .flat_map(|start| model.paths(start, goes_on).split_off(1))
            .collect();
        let query = model.table().paths(options.clone().predecessor(true)).unwrap();
        let is_mentioned = |node| model.edges.iter().any(|edge| edge.0 == node || edge.1 == node);
        if on_cycle == OnCycle::Error && !paths.iter().all(Path::is_simple) && until.is_none_or(is_mentioned) {
            let Err(Error::Cycle { cycle, .. }) = query.collect() else { panic!("{options:?} must fail on {model:?}") };
            model.weight_of(&cycle, i64::min);
            continue;
        }
        paths.retain(|path| {
            (on_cycle == OnCycle::Follow || path.is_simple())
                && until.is_none_or(|node| path.end() == node)
                && (least.unwrap_or(i64::MIN)..=greatest.unwrap_or(i64::MAX)).contains(&path.value(algebra, None))
        });
        let row = |path: &Path| {
            let (Path { nodes, weights }, value) = (path, path.value(algebra, None));
            format!("{},{},{},{nodes:?},{value},{}", nodes[0], path.end(), weights.len(), nodes[weights.len() - 1])
        };
        assert_eq!(lines(&query), sorted(paths.iter().map(row).collect()), "{options:?} on {model:?}");
        assert_eq!(query.count().unwrap(), paths.len() as u64);
        let narrow = paths.iter().map(|path| format!("{},{}", path.weights.len(), path.end()));
        assert_eq!(lines(&query.project(["depth", "node"]).unwrap()), sorted(narrow.collect()));
    }
}

#[test]
fn a_bound_ends_the_walks_round_a_cycle() {
    let mut rng = SmallRng::seed_from_u64(2);
    for _ in 0..200 {
        let mut model = Model::random(&mut rng);
        model.edges.iter_mut().for_each(|edge| edge.2 = edge.2.abs() + 2);
        let options = walks().start(0).algebra(Algebra::Shortest).weight("weight").on_cycle(OnCycle::Follow);
        let is_short = |path: &Path| path.value(&Algebra::Shortest, None) <= 7;
        let expected = model.paths(0, is_short).into_iter().skip(1).filter(is_short).count();
        assert_eq!(model.table().paths(options.max_value(7)).unwrap().count().unwrap(), expected as u64);
    }
}

#[test]
fn identifiers_make_a_tree_of_the_paths() {
    let mut rng = SmallRng::seed_from_u64(3);
    for _ in 0..200 {
        let options = walks().starts([0, 1]).on_cycle(OnCycle::Skip).path_id(true);
        let paths = Model::random(&mut rng).table().paths(options).unwrap();
        let found = rows(&paths.project(["path_id", "parent_id", "path", "depth"]).unwrap());
        let found: Vec<Vec<String>> = found.into_iter().map(|row| row.into_iter().flatten().collect()).collect();
        assert_eq!(found.iter().map(|row| &row[0]).collect::<HashSet<_>>().len(), found.len());
        for row in found.iter().filter(|row| row[3] != "1") {
            let parent = found.iter().find(|other| other[0] == row[1]).unwrap();
            assert_eq!(row[2].rsplit_once(',').unwrap().0, parent[2].trim_end_matches(']'));
        }
        // The tree is itself a table of edges.
        let depths = paths.order("parent_id", "path_id").unwrap();
        assert!(found.iter().all(|row| lines(&depths).contains(&format!("{},{}", row[0], row[3]))));
    }
}
