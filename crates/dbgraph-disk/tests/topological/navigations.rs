//! What a traversal reads: Morishima's regions, and no page twice.

use dbgraph_disk::topological::*;
use dbgraph_order::ClusterOrder;
use rand::prelude::*;

use crate::model::*;

const CHILDREN: Depths = Depths::UpTo(1);
const DESCENDANTS: Depths = Depths::Ignored;

/// The most regions that a navigation reads from any node.
fn most_regions(stored: &Stored, depths: Depths, labelled: bool) -> u64 {
    let records = stored.records(1 << 20);
    let labels = if labelled { vec![Some(0), Some(1), Some(2)] } else { vec![None] };
    let regions = |start, label| Stored::navigate(&records, start, Direction::Forwards, label, depths).1;
    stored.nodes().into_iter().flat_map(|start| labels.iter().map(move |&label| regions(start, label))).max().unwrap()
}

/// A tree of 200 nodes, of which `grown` were inserted one by one after the build.
fn tree(seed: u64, order: ClusterOrder, grown: usize) -> Stored {
    let mut edges = random_tree(&mut StdRng::seed_from_u64(seed), 200);
    let later = edges.split_off(edges.len() - grown);
    let mut stored = Stored::build(edges, order, format(Capacity::Records(if grown > 0 { 60 } else { 7 })));
    stored.edit(1 << 20, |editor, edges| {
        later.iter().for_each(|edge| edge.insert(editor).unwrap());
        edges.extend(later);
    });
    stored
}

#[test]
fn fresh_trees_are_read_in_morishimas_regions() {
    for seed in 0..8 {
        let stored = tree(seed, ClusterOrder::ChildrenFirst, 0);
        assert_eq!(most_regions(&stored, CHILDREN, false), 1);
        assert_eq!(most_regions(&stored, DESCENDANTS, false), 1);
        assert_eq!(most_regions(&stored, CHILDREN, true), 1);
        assert!(most_regions(&stored, DESCENDANTS, true) > 1);

        let stored = tree(seed, ClusterOrder::Labelled, 0);
        assert_eq!(most_regions(&stored, CHILDREN, true), 1);
        assert_eq!(most_regions(&stored, DESCENDANTS, true), 1);
        assert_eq!(most_regions(&stored, DESCENDANTS, false), 2);
        assert!(most_regions(&stored, CHILDREN, false) <= 3);
    }
}

#[test]
fn a_new_leaf_goes_where_its_order_wants_it() {
    for seed in 0..8 {
        assert_eq!(most_regions(&tree(seed, ClusterOrder::DepthFirst, 150), DESCENDANTS, false), 1);

        let stored = tree(seed, ClusterOrder::ChildrenFirst, 150);
        assert_eq!(most_regions(&stored, CHILDREN, false), 1);
        assert_eq!(most_regions(&stored, DESCENDANTS, false), 1);
        assert_eq!(most_regions(&stored, CHILDREN, true), 1);
        assert_eq!(stored.header.drift(), 0.0);

        let stored = tree(seed, ClusterOrder::Labelled, 150);
        assert_eq!(most_regions(&stored, CHILDREN, true), 1);
        assert_eq!(most_regions(&stored, DESCENDANTS, true), 1);

        let stored = tree(seed, ClusterOrder::BreadthFirst, 150);
        let level = depths(&stored.edges, 0, Direction::Forwards, None);
        assert_eq!(most_regions(&stored, CHILDREN, false), 1);
        assert!(
            stored.header.displaced > 0 || stored.leaves().concat().is_sorted_by_key(|record| level.get(&record.0))
        );
    }
}

#[test]
fn on_a_dag_no_leaf_is_read_twice_even_without_a_cache() {
    let mut rng = StdRng::seed_from_u64(1);
    let edges = (0..3_000).map(|row| Edge::random(&mut rng, 600, row)).filter(|edge| edge.source < edge.target);
    let edges: Vec<_> = edges.collect();
    for order in ClusterOrder::ALL {
        let stored = Stored::build(edges.clone(), order, format(Capacity::Records(10)));
        let leaves = stored.leaves();
        for (start, way) in stored.nodes().into_iter().step_by(23).zip(Direction::BOTH.into_iter().cycle()) {
            for depths in [DESCENDANTS, Depths::UpTo(u32::MAX)] {
                let records = stored.records(0);
                let (rows, _) = Stored::navigate(&records, start, way, None, depths);
                let wanted = |&(node, _): &(u32, _)| node == start || rows.iter().any(|row| row.0 == node);
                let needed = leaves.iter().filter(|leaf| leaf.iter().any(wanted)).count() as u64;
                // Without a cache, finding the start reads its leaf too.
                assert!((needed..=needed + 1).contains(&records.leaves_read()), "{order}");
            }
        }
    }
}
