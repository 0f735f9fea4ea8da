//! Components and levels agree with their definitions, on generated graphs.

use dbgraph_order::{Adjacency, Components, Levels, Node, Packed};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

fn pack(nodes: u32, edges: &[(u32, u32)]) -> Packed {
    Packed::from_edges(nodes as usize, edges.iter().map(|&(from, to)| (Node(from), Node(to))))
}

fn random_edges(rng: &mut StdRng, nodes: u32, count: u32) -> Vec<(u32, u32)> {
    (0..count).map(|_| (rng.random_range(0..nodes), rng.random_range(0..nodes))).collect()
}

/// For each node, whether one or more edges lead to it from `start`.
fn reach(graph: &Packed, start: Node) -> Vec<bool> {
    let mut reached = vec![false; graph.node_count()];
    let mut stack = vec![start];
    while let Some(node) = stack.pop() {
        stack.extend(graph.targets(node).iter().filter(|to| !std::mem::replace(&mut reached[to.index()], true)));
    }
    reached
}

fn assert_is_cycle(graph: &Packed, cycle: &[Node]) {
    assert!(cycle.len() > 1 && cycle.first() == cycle.last());
    assert!(cycle.windows(2).all(|edge| graph.targets(edge[0]).contains(&edge[1])));
}

fn assert_is_topological(components: &Components, edges: &[(u32, u32)]) {
    assert!(edges.iter().all(|&(from, to)| components.of(Node(from)) <= components.of(Node(to))));
    for component in 0..components.len() {
        assert!(components.members(component).iter().all(|&node| components.of(node) == Some(component)));
    }
}

#[test]
fn components_are_the_classes_of_mutual_reach() {
    let mut rng = StdRng::seed_from_u64(1);
    for _ in 0..500 {
        let nodes = rng.random_range(1..20);
        let count = rng.random_range(0..2 * nodes);
        let edges = random_edges(&mut rng, nodes, count);
        let graph = pack(nodes, &edges);
        let reaches: Vec<_> = (0..nodes).map(|node| reach(&graph, Node(node))).collect();
        let (all, from_zero) = (Components::new(&graph), Components::reachable(&graph, [Node(0)]));
        assert_is_topological(&all, &edges);
        assert_is_topological(&from_zero, &edges);
        assert_eq!(all.nodes().len(), nodes as usize);
        for a in (0..nodes).map(Node) {
            assert_eq!(all.is_cyclic(all.of(a).unwrap()), reaches[a.index()][a.index()]);
            assert_eq!(from_zero.of(a).is_some(), a == Node(0) || reaches[0][a.index()]);
            for b in (0..nodes).map(Node) {
                let mutual = reaches[a.index()][b.index()] && reaches[b.index()][a.index()];
                assert_eq!(all.of(a) == all.of(b), a == b || mutual);
                assert_eq!(all.path_within(&graph, a, b).is_some(), mutual);
            }
        }
        all.cycle(&graph).inspect(|cycle| assert_is_cycle(&graph, cycle));
    }
}

#[test]
fn sweeps_and_search_find_the_same_components_in_large_graphs() {
    let mut rng = StdRng::seed_from_u64(2);
    for nodes in [2_000, 5_000, 8_000, 15_000] {
        let edges = random_edges(&mut rng, nodes, 20_000);
        let graph = pack(nodes, &edges);
        let (swept, searched) = (Components::new(&graph), Components::reachable(&graph, (0..nodes).map(Node)));
        assert_is_topological(&swept, &edges);
        assert_eq!((swept.len(), swept.cyclic().count()), (searched.len(), searched.cyclic().count()));
    }
}

#[test]
fn depth_needs_no_call_stack() {
    let nodes = 300_000;
    let mut edges: Vec<_> = (1..nodes).map(|node| (node, node - 1)).collect();
    assert_eq!(Components::new(&pack(nodes, &edges)).len(), nodes as usize);
    assert_eq!(Levels::new(&pack(nodes, &edges)).unwrap().iter().len(), nodes as usize);
    edges.push((0, nodes - 1));
    assert_eq!(Components::new(&pack(nodes, &edges)).len(), 1);
    assert_eq!(Levels::new(&pack(nodes, &edges)).unwrap_err().len(), nodes as usize + 1);
}

#[test]
fn a_level_is_the_longest_path_from_a_root() {
    let mut rng = StdRng::seed_from_u64(3);
    for round in 0..300 {
        let nodes = rng.random_range(1..120);
        let mut edges = random_edges(&mut rng, nodes, 2 * nodes);
        edges.retain(|(from, to)| from > to || round % 3 == 0);
        let graph = pack(nodes, &edges);
        match Levels::new(&graph) {
            Err(cycle) => assert_is_cycle(&graph, &cycle),
            Ok(levels) => {
                let mut expected = vec![0; nodes as usize];
                for &(from, to) in edges.iter().cycle().take(edges.len() * nodes as usize) {
                    expected[to as usize] = expected[to as usize].max(expected[from as usize] + 1);
                }
                assert_eq!(levels.nodes().len(), nodes as usize);
                for (level, nodes) in levels.iter().enumerate() {
                    assert!(nodes.iter().all(|node| expected[node.index()] == level));
                }
            }
        }
    }
}

#[test]
fn an_empty_graph_has_no_component_and_no_level() {
    assert!(Components::new(&pack(0, &[])).is_empty());
    assert_eq!(Levels::new(&pack(0, &[])).unwrap().iter().len(), 0);
}
