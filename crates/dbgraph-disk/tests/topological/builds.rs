//! A build holds exactly its edges, in a topological order, with however little memory.

use dbgraph_disk::topological::*;
use dbgraph_order::ClusterOrder;
use rand::prelude::*;

use crate::model::*;

#[test]
fn random_graphs_come_back_in_every_order_and_in_none() {
    for seed in 0..60 {
        let mut rng = StdRng::seed_from_u64(seed);
        let nodes = rng.random_range(1..40);
        let edges = (0..rng.random_range(0..nodes * 2)).map(|row| Edge::random(&mut rng, nodes, row)).collect();
        let capacity = [Capacity::Records(4), Capacity::Bytes(150), Capacity::default()][seed as usize % 3];
        let order = ClusterOrder::ALL.get(seed as usize % 5).copied();
        Stored::build_within(edges, order, format(capacity), 256).unwrap().verify();
    }
}

#[test]
fn spilling_every_sort_and_the_edges_changes_nothing() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut edges: Vec<_> = (0..12_000).map(|row| Edge::random(&mut rng, 9_000, row)).collect();
    edges.extend((0..2_000).map(|target| Edge { source: 7, target, row: 12_000 + target, label: 0 }));
    let [tight, roomy] = [8 << 10, 64 << 20].map(|bytes| {
        Stored::build_within(edges.clone(), Some(ClusterOrder::Labelled), format(Capacity::default()), bytes).unwrap()
    });
    assert_eq!(tight.leaves(), roomy.leaves());
    assert_eq!(tight.records(0).check().unwrap(), roomy.records(1 << 20).check().unwrap());
    let (rows, _) = Stored::navigate(&tight.records(0), 7, Direction::Forwards, None, Depths::UpTo(u32::MAX));
    assert_eq!(rows, Vec::from_iter(depths(&edges, 7, Direction::Forwards, None)));
}

#[test]
fn a_cycle_is_refused_where_none_is_allowed() {
    let edges = [(0, 1), (1, 2), (2, 3), (3, 1)].map(|(source, target)| Edge { source, target, row: source, label: 0 });
    let format = Format { acyclic: true, ..format(Capacity::default()) };
    let Err(Stop::Cycle(keys)) = Stored::build_within(edges.into(), Some(ClusterOrder::DepthFirst), format, 1 << 20)
    else {
        panic!("the cycle was accepted");
    };
    let cycle: Vec<_> = keys.iter().map(|key| node(key)).collect();
    assert!(cycle.len() == 4 && cycle.windows(2).all(|ends| ends[1] == ends[0] % 3 + 1), "{cycle:?}");
}

#[test]
fn check_notices_pages_of_another_graph() {
    use std::ops::Bound::Unbounded;

    use dbgraph_disk::Pages;

    let build = |seed| {
        let edges = random_tree(&mut StdRng::seed_from_u64(seed), 30);
        Stored::build(edges, ClusterOrder::DepthFirst, format(Capacity::Records(10)))
    };
    let (ours, other) = (build(1), build(2).file.read().unwrap());
    let (space, digest) = (ours.header.space, ours.records(0).check().unwrap());
    let mut swapped = 0;
    for page in other.scan(space, (Unbounded, Unbounded)).map(Result::unwrap) {
        let ours = build(1);
        let mut writer = ours.file.write().unwrap();
        if writer.get(space, &page.key).unwrap().as_ref() != Some(&page.content) {
            writer.put(space, &page.key, &page.content).unwrap();
            writer.commit().unwrap();
            assert_ne!(ours.records(0).check().ok(), Some(digest));
            swapped += 1;
        }
    }
    assert!(swapped > 10);
}
