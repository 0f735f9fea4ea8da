//! A closure of any size streams in bounded memory, and stops when it is told to.

use dbgraph_query::{Cancel, Closure, Query, Strategy};
use dbgraph_store::{Error, Store};

use crate::model::*;

fn chain(store: &Store, edges: i64) -> Query {
    load_edges(store, &(0..edges).map(|node| (node, node + 1)).collect::<Vec<_>>())
}

#[test]
fn all_pairs_stream_through_far_less_memory_than_they_take() {
    const EDGES: u64 = 3000;
    const LIMIT: usize = 1 << 20;
    let store = store(2, LIMIT);
    let input = chain(&store, EDGES as i64);
    for strategy in STRATEGIES {
        for depth in [false, true] {
            let query = input.closure(Closure::new("from", "to").depth(depth)).unwrap().strategy(strategy);
            assert_eq!(query.count().unwrap(), EDGES * (EDGES + 1) / 2);
        }
    }
    let refusal = input.closure(Closure::new("from", "to")).unwrap().materialize().unwrap_err();
    assert!(matches!(refusal, Error::MemoryLimit { .. }), "{refusal}");
}

#[test]
fn a_running_closure_counts_against_the_budget_and_gives_it_back() {
    let store = store(2, 1 << 30);
    let query = chain(&store, 100_000).closure(Closure::new("from", "to").start(0)).unwrap();
    let (memory, query) = (store.runtime().memory(), query.strategy(Strategy::DepthFirst));
    query.count().unwrap();
    let (idle, mut rows) = (memory.resident_bytes(), query.rows().unwrap());
    let found: usize = rows.by_ref().take(6).map(|batch| batch.unwrap().num_rows()).sum();
    assert!(memory.resident_bytes() >= idle + 4 * found);
    drop(rows);
    assert_eq!(memory.resident_bytes(), idle);
}

/// The closure has twenty billion rows, so the test ends only if the work does.
#[test]
fn a_closure_stops_with_its_consumer_or_when_cancelled() {
    let input = chain(&store(2, 1 << 30), 200_000);
    for strategy in STRATEGIES {
        let cancel = Cancel::new();
        let query = input.closure(Closure::new("from", "to")).unwrap().strategy(strategy).cancel_with(&cancel);
        let mut rows = query.rows().unwrap();
        let first = rows.next().unwrap().unwrap().num_rows();
        assert!(first <= if strategy == Strategy::DepthFirst { 1 << 10 } else { 1 << 16 });

        let counting = std::thread::spawn(move || query.count());
        std::thread::sleep(std::time::Duration::from_millis(50));
        cancel.cancel();
        assert!(matches!(counting.join().unwrap(), Err(Error::Cancelled)));
        assert!(matches!(rows.next(), Some(Err(Error::Cancelled))));
        assert!(rows.next().is_none());
    }
}

#[test]
fn depth_first_goes_start_by_start_in_level_order_where_depth_matters() {
    let tree: Vec<_> = (2..5000).map(|node| (node / 2, node)).collect();
    let options = Closure::new("from", "to").starts([3, 1, 2]).depth(true);
    let query = load_edges(&store(2, 1 << 30), &tree).closure(options).unwrap();
    let rows = rows(&query.strategy(Strategy::DepthFirst));
    let by_start: Vec<_> = rows.chunk_by(|a, b| a[0] == b[0]).collect();
    assert_eq!(by_start.iter().map(|rows| rows[0][0]).collect::<Vec<_>>(), [3, 1, 2]);
    assert!(by_start.iter().all(|rows| rows.is_sorted_by_key(|row| row[2])));
}
