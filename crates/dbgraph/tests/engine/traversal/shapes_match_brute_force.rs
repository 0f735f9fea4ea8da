//! Cycles, order, reach and common ancestors agree with their definitions.

use std::collections::BTreeMap;
use std::sync::Arc;

use dbgraph::arrow::array::{ArrayRef, AsArray, ListArray};
use dbgraph::arrow::datatypes::Int64Type;
use dbgraph::{Algebra, Error, Traverse, col};
use rand::prelude::*;

use super::model::{Model, Path};
use super::walks;
use crate::support::{ints, lines, sorted, table};

fn models() -> impl Iterator<Item = Model> {
    let mut rng = SmallRng::seed_from_u64(1);
    (0..300).map(move |_| Model::random(&mut rng))
}

/// The rows of a query with two columns of integers, in their order.
fn pairs(query: &dbgraph::Query) -> Vec<(i64, i64)> {
    let column = |array: &ArrayRef| array.as_primitive::<Int64Type>().values().to_vec();
    let batches = query.collect().unwrap();
    batches.iter().flat_map(|batch| column(batch.column(0)).into_iter().zip(column(batch.column(1)))).collect()
}

#[test]
fn cycles_lists_the_nodes_that_reach_themselves() {
    for model in models() {
        let found = pairs(&model.table().cycles("from", "to").unwrap());
        let on_cycles: Vec<i64> = (0..model.nodes).filter(|&node| model.reaches(node, node)).collect();
        assert_eq!(sorted(found.iter().map(|row| row.1).collect()), on_cycles);
        for (&(one, a), &(other, b)) in found.iter().flat_map(|a| found.iter().map(move |b| (a, b))) {
            assert_eq!(one == other, model.reaches(a, b) && model.reaches(b, a));
            assert!(one <= other || !model.reaches(a, b));
        }
    }
}

#[test]
fn order_gives_the_longest_path_from_a_root_to_the_nodes_of_the_kept_edges() {
    for model in models() {
        let order = model.table().select(col("weight").ne(1)).unwrap().order("from", "to").unwrap();
        let model = Model { edges: model.edges.iter().copied().filter(|edge| edge.2 != 1).collect(), ..model };
        if (0..model.nodes).any(|node| model.reaches(node, node)) {
            let Err(Error::Cycle { cycle, .. }) = order.collect() else { panic!("{model:?} has no order") };
            model.weight_of(&cycle, i64::min);
            continue;
        }
        let mut levels = BTreeMap::new();
        for path in model.edges.iter().flat_map(|edge| model.paths(edge.0, Path::is_simple)) {
            let level = levels.entry(path.end()).or_insert(0);
            *level = (path.weights.len() as i64).max(*level);
        }
        let found = pairs(&order);
        assert!(found.is_sorted_by_key(|row| row.1));
        assert_eq!(sorted(found), levels.into_iter().collect::<Vec<_>>());
    }
}

#[test]
fn questions_about_two_nodes_agree_with_reach() {
    let mut rng = SmallRng::seed_from_u64(2);
    for model in models() {
        let edges = model.table();
        for _ in 0..6 {
            let (a, b) = (model.any_node(&mut rng), model.any_node(&mut rng));
            assert_eq!(edges.reaches("from", "to", a, b).unwrap(), model.reaches(a, b));

            let above = |x, y| x == y || model.reaches(x, y);
            let common: Vec<i64> = (0..=model.nodes).filter(|&node| above(node, a) && above(node, b)).collect();
            let lowest = common.iter().filter(|&&x| common.iter().all(|&y| !above(x, y) || above(y, x)));
            let found = lines(&edges.lowest_common_ancestors("from", "to", a, b).unwrap());
            assert_eq!(found, lowest.map(i64::to_string).collect::<Vec<_>>(), "{a} and {b} in {model:?}");
        }
    }
}

#[test]
fn a_list_gives_one_edge_for_each_element() {
    let lists = [Some(vec![Some(2), Some(3), Some(3)]), Some(vec![Some(3), None]), Some(vec![]), Some(vec![]), None];
    let needs: ArrayRef = Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>(lists));
    let edges = table([("from", ints(1..=5)), ("to", needs), ("each", ints([10, 2, 0, 0, 0]))]);
    let totals = Traverse::new("from", "to", Algebra::Rollup).weight("each").start(1);
    assert_eq!(lines(&edges.traverse(totals).unwrap()), ["1,1", "2,10", "3,40"]);
    assert_eq!(edges.paths(walks().start(1)).unwrap().count().unwrap(), 4);
    assert_eq!(lines(&edges.order("to", "from").unwrap()), ["1,2", "2,1", "3,0", "4,0", "5,0"]);
}

#[test]
fn order_keeps_a_node_whose_other_end_is_null() {
    let staff = table([("id", ints([1, 2, 3, 4])), ("boss", ints([None, Some(1), None, None]))]);
    let present = staff.select(col("id").ne(4)).unwrap();
    assert_eq!(lines(&present.order("boss", "id").unwrap()), ["1,0", "2,1", "3,0"]);
}
