//! The clustering orders have the properties that Banerjee and Morishima prove of them.

use dbgraph_order::{Adjacency, ClusterOrder, Components, Node, Packed};
use rand::prelude::*;

/// Source, target and label.
type Edge = (usize, usize, u32);

/// Each node's position in `order`.
fn positions(order: ClusterOrder, nodes: usize, edges: &[Edge], labelled: bool) -> Vec<usize> {
    let graph = pack(nodes, edges);
    let labels = |node: Node, out: &mut Vec<u32>| {
        out.extend(edges.iter().filter(|edge| edge.0 == node.index()).map(|edge| edge.2));
    };
    let sequence = order.arrange(&graph, &Components::new(&graph), labelled.then_some(&labels));
    assert_eq!(sequence.len(), nodes);
    (0..nodes).map(|node| sequence.iter().position(|placed| placed.index() == node).unwrap()).collect()
}

fn pack(nodes: usize, edges: &[Edge]) -> Packed {
    Packed::from_edges(nodes, edges.iter().map(|edge| (Node(edge.0 as u32), Node(edge.1 as u32))))
}

fn children(edges: &[Edge], node: usize, label: Option<u32>) -> Vec<usize> {
    let follows = |edge: &&Edge| edge.0 == node && label.is_none_or(|label| label == edge.2);
    edges.iter().filter(follows).map(|edge| edge.1).collect()
}

fn descendants(edges: &[Edge], node: usize, label: Option<u32>) -> Vec<usize> {
    let (mut found, mut stack) = (Vec::new(), vec![node]);
    while let Some(node) = stack.pop() {
        for child in children(edges, node, label) {
            if !found.contains(&child) {
                found.push(child);
                stack.push(child);
            }
        }
    }
    found
}

fn regions(position: &[usize], nodes: &[usize]) -> usize {
    nodes.iter().filter(|&&node| !nodes.iter().any(|&other| position[other] + 1 == position[node])).count()
}

fn random_forests() -> impl Iterator<Item = (usize, Vec<Edge>)> {
    (0..150).map(|seed| {
        let mut rng = StdRng::seed_from_u64(seed);
        let nodes = rng.random_range(1..60);
        let mut names: Vec<usize> = (0..nodes).collect();
        names.shuffle(&mut rng);
        let mut edges: Vec<Edge> =
            (1..nodes).map(|node| (names[rng.random_range(0..node)], names[node], rng.random_range(0..3))).collect();
        edges.shuffle(&mut rng);
        edges.truncate(edges.len().saturating_sub(seed as usize % 3));
        (nodes, edges)
    })
}

#[test]
fn every_order_is_topological_and_keeps_components_together() {
    for seed in 0..200 {
        let mut rng = StdRng::seed_from_u64(seed);
        let nodes = rng.random_range(1..30);
        let edges: Vec<Edge> = (0..rng.random_range(0..nodes * 2))
            .map(|_| (rng.random_range(0..nodes), rng.random_range(0..nodes), rng.random_range(0..3)))
            .collect();
        let reach: Vec<_> = (0..nodes).map(|node| descendants(&edges, node, None)).collect();
        for order in ClusterOrder::ALL {
            let position = positions(order, nodes, &edges, true);
            for &(source, target, _) in &edges {
                assert!(position[source] < position[target] || reach[target].contains(&source), "{order} {seed}");
            }
            for node in 0..nodes {
                let component: Vec<_> = reach[node].iter().copied().filter(|&far| reach[far].contains(&node)).collect();
                assert!(regions(&position, &component) <= 1, "{order} {seed}");
            }
        }
    }
}

#[test]
fn depth_first_follows_a_node_with_its_descendants() {
    for (nodes, edges) in random_forests() {
        let position = positions(ClusterOrder::DepthFirst, nodes, &edges, false);
        for node in 0..nodes {
            assert_eq!(regions(&position, &[descendants(&edges, node, None), vec![node]].concat()), 1);
        }
    }
}

#[test]
fn breadth_first_goes_level_by_level_with_children_together() {
    for (nodes, edges) in random_forests() {
        let position = positions(ClusterOrder::BreadthFirst, nodes, &edges, false);
        let mut level = vec![0; nodes];
        (0..nodes).flat_map(|node| descendants(&edges, node, None)).for_each(|below| level[below] += 1);
        for node in 0..nodes {
            assert!(regions(&position, &children(&edges, node, None)) <= 1);
            assert!((0..nodes).all(|other| level[other] <= level[node] || position[other] > position[node]));
        }
    }
}

#[test]
fn children_first_gives_one_region_to_children_descendants_and_one_labels_children() {
    for (nodes, edges) in random_forests() {
        for labelled in [false, true] {
            let position = positions(ClusterOrder::ChildrenFirst, nodes, &edges, labelled);
            for node in 0..nodes {
                assert!(regions(&position, &children(&edges, node, None)) <= 1);
                assert!(regions(&position, &descendants(&edges, node, None)) <= 1);
                assert!(!labelled || (0..3).all(|label| regions(&position, &children(&edges, node, Some(label))) <= 1));
            }
        }
    }
}

#[test]
fn labelled_gives_one_region_to_a_label_and_two_to_all_descendants() {
    for (nodes, edges) in random_forests() {
        let position = positions(ClusterOrder::Labelled, nodes, &edges, true);
        for node in 0..nodes {
            for label in 0..3 {
                assert!(regions(&position, &children(&edges, node, Some(label))) <= 1);
                assert!(regions(&position, &descendants(&edges, node, Some(label))) <= 1);
            }
            assert!(regions(&position, &descendants(&edges, node, None)) <= 2);
        }
    }
}

#[test]
fn unconnected_graphs_do_not_interleave() {
    // Ten graphs with interleaved numbers, each of two roots that share a child.
    let edges: Vec<Edge> = (0..10).flat_map(|graph| [(graph, graph + 20, 0), (graph + 10, graph + 20, 0)]).collect();
    for order in [ClusterOrder::DepthFirst, ClusterOrder::ChildrenFirst, ClusterOrder::Labelled] {
        let position = positions(order, 30, &edges, true);
        assert!((0..10).all(|graph| regions(&position, &[graph, graph + 10, graph + 20]) == 1), "{order}");
    }
}

#[test]
fn a_long_chain_needs_no_call_stack() {
    let edges: Vec<Edge> = (1..200_000).map(|node| (node - 1, node, 0)).collect();
    let graph = pack(200_000, &edges);
    let alternating = |node: Node, out: &mut Vec<u32>| out.push(node.0 % 2);
    for order in ClusterOrder::ALL {
        let sequence = order.arrange(&graph, &Components::new(&graph), Some(&alternating));
        assert!(sequence.len() == graph.node_count() && sequence.is_sorted());
    }
}
