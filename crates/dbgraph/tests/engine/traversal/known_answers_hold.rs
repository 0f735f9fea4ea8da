//! The papers' examples, and the reasons that plans give.

use dbgraph::{Algebra, Closure, Database, Paths, Query, Traverse, col};

use super::{by, load, walks, weighted};
use crate::support::{ints, lines, table, texts};

#[test]
fn larsons_parts_explosion() {
    let ordered = [("A", "B", 3), ("A", "C", 4), ("D", "C", 6), ("D", "E", 4), ("C", "F", 5)];
    let others = [("G", "H", 1), ("G", "I", 3), ("H", "J", 10), ("I", "J", 12), ("I", "K", 3)];
    let bom = weighted(&[ordered, others].concat());
    let needed = bom.traverse(by(Algebra::Rollup).start_with("A", 10).start_with("D", 20)).unwrap();
    assert_eq!(lines(&needed), ["A,10", "B,30", "C,160", "D,20", "E,80", "F,800"]);
}

#[test]
fn each_use_of_a_part_has_its_own_location() {
    let uses =
        weighted(&[("plane", "wing", -10), ("plane", "wing", 10), ("wing", "engine", -2), ("wing", "engine", 3)]);
    let placed = uses.paths(walks().start("plane").algebra(Algebra::Shortest).weight("weight")).unwrap();
    let engines = placed.select(col("node").eq("engine")).unwrap().project(["value"]).unwrap();
    assert_eq!(lines(&engines), ["-12", "-7", "13", "8"]);
}

#[test]
fn a_bound_on_the_day_needed_applies_to_final_values() {
    // The bolt is needed 50 days ahead for the seat, and 70 for the engine.
    let uses = [("car", "seat", 10), ("car", "engine", 10), ("seat", "bolt", 40), ("engine", "bolt", 60)];
    let ahead = weighted(&uses).traverse(by(Algebra::Longest).start("car").max_value(60)).unwrap();
    assert_eq!(lines(&ahead), ["car,0", "engine,10", "seat,10"]);
    assert!(ahead.explain().unwrap().contains("final values only"));

    let days = weighted(&uses.map(|(from, to, days)| (from, to, -days)));
    let day_needed = days.traverse(by(Algebra::Shortest).start("car").min_value(-60)).unwrap();
    assert_eq!(lines(&day_needed), ["car,0", "engine,-10", "seat,-10"]);
}

#[test]
fn shortest_mileage_on_roads_with_cycles() {
    let roads = weighted(&[("a", "b", 7), ("b", "a", 7), ("a", "c", 2), ("c", "b", 3), ("b", "d", 1), ("d", "a", 20)]);
    let from_a = by(Algebra::Shortest).start("a");
    assert_eq!(lines(&roads.traverse(from_a.clone()).unwrap()), ["a,0", "b,5", "c,2", "d,6"]);
    assert_eq!(lines(&roads.traverse(from_a.clone().until("d").path(true)).unwrap()), ["d,6,[a, c, b, d]"]);
    let near = roads.traverse(from_a.max_value(5)).unwrap();
    assert_eq!(lines(&near), ["a,0", "b,5", "c,2"]);
    assert!(near.explain().unwrap().contains("cuts paths short"));
}

#[test]
fn a_cost_roll_up_is_one_backward_rollup_from_the_priced_parts() {
    let db = Database::new();
    let (from, to) = (texts(["bike", "bike", "wheel", "wheel"]), texts(["wheel", "frame", "spoke", "rim"]));
    let bom = load(&db, "bom", [("from", from), ("to", to), ("weight", ints([2, 1, 32, 1]))]);
    let names = texts(["frame", "spoke", "rim", "bell", "bell", "bike"]);
    let prices = ints([Some(200), Some(1), Some(18), Some(4), Some(1), None]);
    let parts = load(&db, "parts", [("name", names), ("price", prices)]);
    let priced = parts.select(col("price").is_not_null()).unwrap();
    for starts in [priced.materialize().unwrap(), priced] {
        let costs = Traverse::new("to", "from", Algebra::Rollup).weight("weight").starts_with(&starts, "name", "price");
        assert_eq!(
            lines(&bom.traverse(costs).unwrap()),
            ["bell,5", "bike,300", "frame,200", "rim,18", "spoke,1", "wheel,50"]
        );
    }
}

#[test]
fn with_weights_on_nodes_alone_edges_count_for_nothing() {
    let before = weighted(&[("dig", "pour", 0), ("dig", "order", 0), ("pour", "build", 0), ("order", "build", 0)]);
    let tasks = table([("task", texts(["dig", "pour", "order", "build"])), ("days", ints([2, 3, 9, 5]))]);
    let finish = Traverse::new("from", "to", Algebra::Longest).node_weight(&tasks, "task", "days").start("dig");
    assert_eq!(lines(&before.traverse(finish.until("build").path(true)).unwrap()), ["build,16,[dig, order, build]"]);
}

#[test]
fn the_derived_graph_feeds_other_operators() {
    let roads = weighted(&[("a", "b", 1), ("b", "c", 1), ("a", "c", 5), ("c", "d", 1), ("x", "a", 1)]);
    let tree = roads.traverse(by(Algebra::Shortest).start("a").predecessor(true)).unwrap();
    let via_b = tree.closure(Closure::new("predecessor", "node").start("b")).unwrap();
    assert_eq!(lines(&via_b), ["b,c", "b,d"]);
    let taken = roads.traverse_edges(by(Algebra::Shortest).start("a")).unwrap();
    assert_eq!(taken.paths(Paths::new("predecessor", "node").start("a").until("d")).unwrap().count().unwrap(), 2);
}

#[test]
fn the_plan_names_the_algorithm_that_fits_the_reach() {
    let edges = weighted(&[
        ("even", "level", 3),
        ("level", "even", 3),
        ("top", "left", -1),
        ("top", "right", 2),
        ("ring", "road", 1),
        ("road", "ring", 2),
        ("up", "down", 5),
        ("down", "up", -4),
    ]);
    let plan = |edges: &Query, start| edges.traverse(by(Algebra::Shortest).start(start)).unwrap().explain().unwrap();
    assert!(plan(&edges, "even").contains("breadth-first, because the weights in reach are equal"));
    assert!(plan(&edges, "top").contains("one pass in topological order, because the reachable part"));
    assert!(plan(&edges, "ring").contains("Dijkstra, because a cycle is in reach, and no edge improves"));
    assert!(plan(&edges, "up").contains("iteration, because a cycle is in reach, and an edge may improve"));
}
