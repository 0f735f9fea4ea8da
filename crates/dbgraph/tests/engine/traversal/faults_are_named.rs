//! A cycle, an overflow or a weight that is no number is called that, in the user's keys.

use std::sync::Arc;

use dbgraph::arrow::array::{Float64Array, UInt64Array};
use dbgraph::{Algebra, Algorithm, Error, OnCycle, Traverse};

use super::{by, failure, walks, weighted, with_weights};
use crate::support::{ints, lines, table, texts};

const WHEEL: &[(&str, &str, i64)] = &[("bike", "hub", 1), ("hub", "rim", 1), ("rim", "hub", -2), ("bell", "screw", 2)];

#[test]
fn a_cycle_in_reach_is_printed() {
    let edges = weighted(WHEEL);
    let endless = walks().start("bike").on_cycle(OnCycle::Follow);
    for query in [
        edges.traverse(by(Algebra::Rollup).start("bike")),
        edges.traverse(by(Algebra::Shortest).start("bike")),
        edges.traverse(Traverse::new("from", "to", Algebra::Longest).start("bike")),
        edges.paths(walks().start("bike")),
        edges.paths(walks().start("bike").max_depth(3)),
        edges.paths(endless.clone()),
        edges.paths(endless.algebra(Algebra::Widest).weight("weight").min_value(-5).prune(|_| Ok(true))),
        edges.order("from", "to"),
    ] {
        let message = failure(query);
        assert!(message.contains("hub → rim → hub") || message.contains("rim → hub → rim"), "{message}");
    }
}

#[test]
fn a_cycle_out_of_reach_is_no_error() {
    let edges = weighted(WHEEL);
    assert_eq!(lines(&edges.traverse(by(Algebra::Rollup).start("bell")).unwrap()), ["bell,1", "screw,2"]);
    assert_eq!(edges.paths(walks().start("bell")).unwrap().count().unwrap(), 1);
    assert_eq!(edges.paths(walks().start("bike").max_depth(2)).unwrap().count().unwrap(), 2);
}

#[test]
fn a_long_cycle_is_shortened_and_still_carried_whole() {
    let ring = table([("from", ints(0..500)), ("to", ints((1..=500).map(|node| node % 500)))]);
    let error = ring.paths(walks().start(0)).unwrap().collect().unwrap_err();
    let expected = "the cycle 0 → 1 → 2 → 3 → 4 → 5 → 6 → 7 → … → 498 → 499 → 0 (500 edges) makes";
    assert!(error.to_string().starts_with(expected), "{error}");
    assert!(matches!(error, Error::Cycle { cycle, .. } if cycle.spelled().len() == 501));
}

#[test]
fn an_overflow_names_its_edge() {
    let edges = weighted(&[("a", "b", i64::MAX), ("b", "c", 2)]);
    for algebra in [Algebra::Shortest, Algebra::Longest, Algebra::Rollup] {
        let paths = edges.paths(walks().start("a").algebra(algebra.clone()).weight("weight"));
        for message in [failure(paths), failure(edges.traverse(by(algebra).start("a")))] {
            assert!(message.starts_with("overflow: the value on the edge b → c doesn't fit Int64"), "{message}");
        }
    }
    let huge = with_weights(&[("a", "b"), ("b", "c")], Arc::new(Float64Array::from(vec![1e200, 1e200])));
    assert!(failure(huge.traverse(by(Algebra::Rollup).start("a"))).contains("overflow: the value on the edge b → c"));
    let unsigned = with_weights(&[("a", "b")], Arc::new(UInt64Array::from(vec![u64::MAX])));
    assert!(failure(unsigned.traverse(by(Algebra::Widest).start("a"))).contains("a → b is too large, an overflow"));
}

#[test]
fn an_overflow_on_a_path_that_isnt_the_best_is_no_error() {
    let edges = weighted(&[("a", "b", 5), ("b", "d", i64::MAX), ("a", "c", 6), ("c", "d", 1)]);
    for algorithm in [Algorithm::OnePass, Algorithm::Dijkstra, Algorithm::Iteration] {
        let best = edges.traverse(by(Algebra::Shortest).start("a").algorithm(algorithm)).unwrap();
        assert_eq!(lines(&best), ["a,0", "b,5", "c,6", "d,7"]);
    }
}

#[test]
fn a_weight_that_is_no_number_is_an_error_only_in_reach() {
    let ends = [("a", "b"), ("b", "c"), ("x", "y")];
    let gap = with_weights(&ends, ints([Some(1), None, Some(1)]));
    let nan = with_weights(&ends, Arc::new(Float64Array::from(vec![1.0, f64::NAN, 1.0])));
    // Later runs read the fused weights.
    for _ in 0..5 {
        for (edges, flaw) in [(&gap, "NULL"), (&nan, "NaN")] {
            let message = format!("the weight 'weight' on the edge b → c is {flaw}");
            assert_eq!(failure(edges.traverse(by(Algebra::Shortest).start("a"))), message);
            assert_eq!(edges.traverse(by(Algebra::Shortest).start("x")).unwrap().count().unwrap(), 2);
            let paths = walks().start("a").algebra(Algebra::Shortest).weight("weight").max_value(9);
            assert_eq!(failure(edges.paths(paths.clone())), message);
            assert_eq!(edges.paths(paths.max_depth(1)).unwrap().count().unwrap(), 1);
        }
    }
}

#[test]
fn a_node_needs_exactly_one_weight() {
    let edges = weighted(&[("a", "b", 1), ("c", "d", 1), ("e", "f", 1)]);
    let own = ints([Some(1), Some(1), None, Some(1), Some(1), Some(2)]);
    let nodes = table([("id", texts(["a", "c", "d", "e", "f", "f"])), ("own", own)]);
    let from = |start| failure(edges.traverse(by(Algebra::Longest).node_weight(&nodes, "id", "own").start(start)));
    assert_eq!(from("a"), "the weight 'own' of the node b is missing");
    assert_eq!(from("c"), "the weight 'own' of the node d is NULL");
    assert_eq!(from("e"), "the weight 'own' of the node f is given by more than one row");
}

#[test]
fn options_that_make_no_sense_are_refused_at_once() {
    let edges = weighted(WHEEL);
    let refusal = |options| edges.traverse(options).unwrap_err().to_string();
    assert!(refusal(by(Algebra::Rollup).path(true)).contains("selects none, so it has no path"));
    assert!(refusal(by(Algebra::Rollup).weight("to")).contains("must hold integers, decimals or floats"));
    assert!(refusal(by(Algebra::Rollup).weight("wieght")).contains("did you mean 'weight'"));
    assert!(refusal(by(Algebra::Rollup).start_with("hub", "many")).contains("must be a number, but is 'many'"));
    assert!(refusal(by(Algebra::Rollup).max_value(f64::NAN)).contains("must be a number"));
    assert!(edges.paths(walks().weight("weight")).unwrap_err().to_string().contains("need an algebra"));
    assert!("fastest".parse::<Algebra>().unwrap_err().to_string().contains("shortest, longest, widest or rollup"));
}

#[test]
fn a_start_or_target_that_no_edge_mentions_is_a_warning() {
    let query = weighted(WHEEL).traverse(by(Algebra::Widest).start("bik").until("rimm")).unwrap();
    let expected = [
        "no edge mentions the start 'bik'; did you mean 'bike'?",
        "no edge mentions the target 'rimm'; did you mean 'rim'?",
    ];
    assert_eq!(query.rows().unwrap().warnings().unwrap(), expected);
}
