//! Degenerate graphs give the right rows, and bad requests a clear error.

use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray};
use arrow::datatypes::Int64Type;
use dbgraph_query::{Closure, Strategy, col};

use crate::model::*;

#[test]
fn a_start_reaches_itself_only_on_a_cycle() {
    let from = integers([Some(1), Some(1), Some(2), Some(3), Some(4), None, Some(5)]);
    let to = integers([Some(2), Some(2), Some(2), Some(4), Some(3), Some(1), None]);
    let input = load(&store(2, 1 << 30), "edges", [("from", from), ("to", to)]);
    let query = input.closure(Closure::new("from", "to").depth(true)).unwrap();
    for strategy in STRATEGIES {
        let expected = [[1, 2, 1], [2, 2, 1], [3, 3, 2], [3, 4, 1], [4, 3, 1], [4, 4, 2]];
        assert_eq!(sorted_rows(&query.strategy(strategy)), expected);
    }
}

#[test]
fn nothing_is_reached_without_edges_or_without_starts() {
    let store = store(2, 1 << 30);
    let (empty, one_edge, all) = (load_edges(&store, &[]), load_edges(&store, &[(1, 2)]), Closure::new("from", "to"));
    for (input, options) in [
        (&empty, all.clone()),
        (&empty, all.clone().start(1)),
        (&one_edge, all.clone().starts(Vec::<i64>::new())),
        (&one_edge, all.clone().start(None::<i64>)),
        (&one_edge, all.clone().starts_from(&empty, "to")),
        (&one_edge, all.clone().max_depth(0)),
    ] {
        let query = input.closure(options).unwrap();
        STRATEGIES.iter().for_each(|&strategy| assert_eq!(query.strategy(strategy).collect().unwrap(), []));
    }
}

#[test]
fn a_chain_of_ten_million_nodes_is_walked_to_its_end() {
    const NODES: i64 = 10_000_000;
    let keys: arrow::array::ArrayRef = Arc::new(arrow::array::Int64Array::from_iter_values(0..NODES));
    let edges = NODES as usize - 1;
    let input = load(&store(2, 4 << 30), "edges", [("from", keys.slice(0, edges)), ("to", keys.slice(1, edges))]);
    for strategy in STRATEGIES {
        let closure = |options| input.closure(options).unwrap().strategy(strategy);
        assert_eq!(closure(Closure::new("from", "to").start(0)).count().unwrap(), edges as u64);
        let last = closure(Closure::new("from", "to").start(0).depth(true)).rows().unwrap().last().unwrap().unwrap();
        let last_of = |column: usize| *last.column(column).as_primitive::<Int64Type>().values().last().unwrap();
        assert_eq!([0, 1, 2].map(last_of), [0, NODES - 1, NODES - 1]);
    }
}

#[test]
fn a_bad_request_is_refused_with_its_cause() {
    let flags = Arc::new(BooleanArray::from(vec![true]));
    let input = load(&store(1, 1 << 30), "edges", [("boss", integers([1])), ("staff", integers([2])), ("flag", flags)]);
    let good = Closure::new("boss", "staff");
    for (options, cause) in [
        (Closure::new("bos", "staff"), "did you mean 'boss'"),
        (Closure::new("boss", "flag"), "can't be compared"),
        (good.clone().start(true), "can't be compared"),
        (good.clone().starts_from(&input, "staf"), "did you mean 'staff'"),
    ] {
        let error = input.closure(options).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn the_plan_names_the_strategy_and_the_reason() {
    let (store, options) = (store(2, 1 << 30), Closure::new("from", "to").start(0).max_depth(3));
    let chain: Vec<_> = (0..1000).map(|node| (node, node + 1)).collect();
    let large = load_edges(&store, &chain).select(col("to").ne(7)).unwrap().closure(options.clone()).unwrap();
    let small = load_edges(&store, &chain[..5]).closure(options).unwrap();
    for (query, line) in [
        (small, "Closure from 1 start to depth 3: depth-first, since"),
        (large.strategy(Strategy::DepthFirst), "Closure from 1 start to depth 3: depth-first, as requested"),
        (large, "Closure from 1 start to depth 3: breadth-first, since"),
    ] {
        let plan = query.explain().unwrap();
        assert!(plan.starts_with(line), "{plan}");
    }
}
