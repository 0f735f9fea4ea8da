//! Under any run of writes the file holds the model's edges, in a topological order, in leaves at least half full.

use dbgraph_disk::topological::*;
use dbgraph_order::ClusterOrder;
use rand::prelude::*;

use crate::model::*;

fn edge(source: u32, target: u32) -> Edge {
    Edge { source, target, row: target, label: 0 }
}

#[test]
fn random_writes_keep_the_rows_and_the_order() {
    for seed in 0..48 {
        let mut rng = StdRng::seed_from_u64(seed);
        let (nodes, mut rows) = (rng.random_range(2..40), 0..);
        let edges =
            rows.by_ref().take(rng.random_range(0..nodes as usize * 2)).map(|row| Edge::random(&mut rng, nodes, row));
        let capacity = [Capacity::Records(4), Capacity::Bytes(150), Capacity::Records(9)][seed as usize % 3];
        let mut stored = Stored::build_within(
            edges.collect(),
            ClusterOrder::ALL.get(seed as usize % 5).copied(),
            format(capacity),
            1 << 20,
        )
        .unwrap();
        for _ in 0..10 {
            let inserts = rng.random_range(0.2..0.8);
            // The smaller size leaves no room for a page, so that every step goes through the file.
            stored.edit([16 << 10, 1 << 20][rng.random_range(0..2)], |editor, edges| {
                for row in rows.by_ref().take(rng.random_range(1..20)) {
                    let at = rng.random_range(0..edges.len().max(1));
                    if edges.is_empty() || rng.random_bool(inserts) {
                        edges.push(Edge::random(&mut rng, nodes, row));
                        edges[edges.len() - 1].insert(editor).unwrap();
                    } else if rng.random_bool(0.8) {
                        edges.swap_remove(at).delete(editor);
                    } else {
                        edges[at].label = rng.random_range(0..3);
                        let Edge { source, target, row, label } = edges[at];
                        editor.modify(&key(source), &key(target), &[row, label]).unwrap();
                    }
                }
            });
            stored.verify();
        }
    }
}

#[test]
fn exactly_the_edges_that_close_a_cycle_are_refused_with_that_cycle() {
    for seed in 0..10 {
        let mut rng = StdRng::seed_from_u64(seed);
        let format = Format { acyclic: true, ..format(Capacity::Records(4)) };
        let mut stored = Stored::build(Vec::new(), ClusterOrder::ALL[seed as usize % 4], format);
        stored.edit(1 << 20, |editor, edges| {
            for new in (0..120).map(|row| Edge::random(&mut rng, 30, row)) {
                edges.push(new);
                let closes = depths(edges, new.source, Direction::Forwards, None).contains_key(&new.source);
                match new.insert(editor) {
                    Ok(()) => assert!(!closes),
                    Err(Stop::Cycle(keys)) => {
                        let cycle: Vec<_> = keys.iter().map(|key| node(key)).collect();
                        assert_eq!([cycle[0], cycle[1], cycle[cycle.len() - 1]], [new.source, new.target, new.source]);
                        assert!(
                            cycle.windows(2).all(|ends| edges.iter().any(|edge| [edge.source, edge.target] == ends))
                        );
                        edges.pop();
                    }
                    Err(other) => panic!("{other:?}"),
                }
            }
        });
        stored.verify();
    }
}

#[test]
fn an_edge_against_the_order_moves_the_smaller_side_only() {
    let chains = (0..200).map(|node| edge(node, node + 1)).chain([edge(1_000, 1_001)]);
    for new in [edge(200, 1_000), edge(1_001, 0)] {
        let mut stored =
            Stored::build(chains.clone().collect(), ClusterOrder::DepthFirst, format(Capacity::Records(8)));
        let cost = stored.edit(1 << 20, |editor, edges| {
            edges.push(new);
            new.insert(editor).unwrap();
        });
        assert!(cost.records_moved <= 2 && cost.edges_searched < 10, "{cost:?}");
        stored.verify();
    }
}

#[test]
fn page_keys_never_run_out() {
    // Each child goes right after the root, so every split halves the same gap: some 2,000 times.
    let mut stored = Stored::build(vec![edge(0, 1)], ClusterOrder::DepthFirst, format(Capacity::Records(4)));
    for round in 0..10 {
        stored.edit([64 << 10, 4 << 20][round as usize % 2], |editor, _| {
            (2..502).for_each(|child| edge(0, round * 500 + child).insert(editor).unwrap());
        });
    }
    stored.records(1 << 20).check().unwrap();
    let expected: Vec<_> = [0].into_iter().chain((1..5_002).rev()).collect();
    assert_eq!(stored.leaves().concat().iter().map(|record| record.0).collect::<Vec<_>>(), expected);

    stored.edit(4 << 20, |editor, _| (1..5_002).for_each(|child| edge(0, child).delete(editor)));
    assert_eq!((stored.header.nodes, stored.header.leaves), (0, 0));
    assert_eq!(stored.records(0).check().unwrap(), 0);
}

#[test]
fn a_node_stays_while_a_row_mentions_it() {
    let mut stored = Stored::build(vec![edge(0, 1)], ClusterOrder::DepthFirst, format(Capacity::default()));
    stored.edit(1 << 20, |editor, _| {
        editor.mention(&key(1)).unwrap();
        edge(0, 1).delete(editor);
    });
    assert_eq!(stored.leaves(), [[(1, None)]]);
    stored.edit(1 << 20, |editor, _| editor.unmention(&key(1)).unwrap());
    assert!(stored.leaves().is_empty());
}
