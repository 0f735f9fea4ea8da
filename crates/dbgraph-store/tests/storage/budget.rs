//! The limit holds, cold things leave first, and a scan doesn't push out hot ones.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use arrow::array::{AsArray, Int64Array};
use arrow::datatypes::Int64Type;
use dbgraph_store::{Chunk, Error, Evictable, Memory, Reservation};
use rand::prelude::*;

const CHUNK: usize = 800;

fn chunks(memory: &Memory, count: i64) -> Vec<Chunk> {
    (0..count).map(|value| memory.chunk(Arc::new(Int64Array::from(vec![value; CHUNK / 8]))).unwrap()).collect()
}

fn value(chunk: &Chunk) -> i64 {
    chunk.load().unwrap().as_primitive::<Int64Type>().value(7)
}

struct Cache(AtomicU64, Mutex<Option<Reservation>>);

impl Cache {
    fn new(memory: &Memory, bytes: usize) -> Arc<Self> {
        let cache = Arc::new(Self(memory.tick().into(), Some(memory.reserve(bytes, "a cache").unwrap()).into()));
        memory.register(Arc::downgrade(&cache) as _);
        cache
    }

    fn is_resident(&self) -> bool {
        self.1.lock().unwrap().is_some()
    }
}

impl Evictable for Cache {
    fn last_used(&self) -> u64 {
        self.0.load(Relaxed)
    }

    fn evict(&self) {
        self.1.lock().unwrap().take();
    }
}

#[test]
fn a_scan_leaves_hot_chunks_and_caches_alone() {
    let memory = Memory::new(Some(100 * CHUNK));
    let all = chunks(&memory, 20_000);
    let (hot, cold) = all.split_at(50);
    let cache = Cache::new(&memory, 20 * CHUNK);
    (0..4).flat_map(|_| hot).for_each(|chunk| _ = value(chunk));
    for (chunk, expected) in cold.iter().zip(50..) {
        assert_eq!([value(chunk), value(chunk)], [expected; 2]);
    }
    assert!(hot.iter().all(Chunk::is_resident) && cache.is_resident());
}

#[test]
fn a_new_working_set_displaces_an_old_one_and_stale_caches() {
    let memory = Memory::new(Some(100 * CHUNK));
    let all = chunks(&memory, 300);
    let cache = Cache::new(&memory, 40 * CHUNK);
    for working_set in all.chunks(50) {
        (0..8).flat_map(|_| working_set).for_each(|chunk| _ = value(chunk));
        assert!(working_set.iter().all(Chunk::is_resident));
    }
    assert!(!cache.is_resident());
}

#[test]
fn the_coldest_cache_goes_first() {
    let memory = Memory::new(Some(300));
    let caches = [100; 3].map(|bytes| Cache::new(&memory, bytes));
    caches[0].0.store(memory.tick(), Relaxed);
    let _room = memory.reserve(50, "a frontier").unwrap();
    assert_eq!(caches.map(|cache| cache.is_resident()), [true, false, true]);
}

#[test]
fn a_refusal_says_how_much_is_needed() {
    let memory = Memory::new(Some(1_000_000));
    let all = chunks(&memory, 10);
    let mut frontier = memory.reserve(600_000, "the frontier").unwrap();
    let refusal = frontier.grow(650_000).unwrap_err();
    assert!(matches!(refusal, Error::MemoryLimit { needed: 1_250_000, .. }));
    assert_eq!(
        refusal.to_string(),
        "the memory limit of 1MB is too small for the frontier: it needs at least 1.3MB; raise the limit, say to 2.5MB"
    );
    assert!(frontier.grow(usize::MAX).is_err());

    frontier.resize(memory.limit()).unwrap();
    assert_eq!(value(&all[3]), 3, "chunks pass through a full budget");
    assert_eq!(value(&chunks(&memory, 2)[1]), 1);
    drop(frontier);
    assert_eq!(memory.resident_bytes(), 0);
}

#[test]
fn threads_share_a_tight_limit() {
    let memory = Memory::new(Some(20 * CHUNK));
    let all = chunks(&memory, 100);
    std::thread::scope(|scope| {
        for seed in 0..4 {
            let (memory, all, mut random) = (&memory, &all, StdRng::seed_from_u64(seed));
            scope.spawn(move || {
                for _ in 0..2000 {
                    let _room = memory.reserve(random.random_range(0..3 * CHUNK), "a frontier").unwrap();
                    let index = random.random_range(0..all.len());
                    assert_eq!(value(&all[index]), index as i64);
                    assert!(memory.resident_bytes() <= memory.limit());
                }
            });
        }
    });
    drop(all);
    assert_eq!((memory.resident_bytes(), memory.scratch().unwrap().size()), (0, 0));
}

#[test]
fn the_default_limit_is_found() {
    assert!((64 << 20..usize::MAX / 2).contains(&Memory::new(None).limit()));
}
