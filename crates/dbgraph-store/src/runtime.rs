//! What the tables and queries of one database share: its memory and its threads.

use std::num::NonZero;
use std::sync::{Arc, OnceLock};

use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::store::WeakStore;
use crate::{Memory, Store};

/// A handle to one database's memory budget and thread pool.
#[derive(Clone)]
pub struct Runtime(Arc<Shared>);

struct Shared {
    memory: Memory,
    threads: usize,
    /// Started by the first job that is worth it. `None` if the system refused the threads.
    pool: OnceLock<Option<ThreadPool>>,
    /// Through it a traversal can leave a table clustered.
    store: OnceLock<WeakStore>,
}

impl Runtime {
    /// A runtime with this many threads, or by default one for each core.
    pub fn new(memory: Memory, threads: Option<NonZero<usize>>) -> Self {
        let threads = threads.or_else(|| std::thread::available_parallelism().ok()).map_or(1, NonZero::get);
        Self(Arc::new(Shared { memory, threads, pool: OnceLock::new(), store: OnceLock::new() }))
    }

    /// The memory budget.
    pub fn memory(&self) -> &Memory {
        &self.0.memory
    }

    /// The database that it serves, while any handle to that is left.
    pub(crate) fn store(&self) -> Option<Store> {
        self.0.store.get()?.upgrade()
    }

    pub(crate) fn serve(&self, store: WeakStore) {
        self.0.store.get_or_init(|| store);
    }

    /// How many threads a query may use.
    pub fn threads(&self) -> usize {
        self.0.threads
    }

    /// Runs `job` in the pool, so that its parallel iterators use this database's threads.
    ///
    /// Entering costs some microseconds, so small work should stay on the calling thread. `job` must not ask a table
    /// for links or pull from a query: both may wait for a thread that is itself waiting for the pool.
    pub fn parallel<T: Send>(&self, job: impl FnOnce() -> T + Send) -> T {
        let start = || {
            ThreadPoolBuilder::new().num_threads(self.threads()).thread_name(|n| format!("dbgraph-{n}")).build().ok()
        };
        match self.0.pool.get_or_init(start) {
            Some(pool) => pool.install(job),
            None => job(),
        }
    }

    /// Applies `job` to each item, in parallel if there are several. The results keep the items' order.
    pub fn map<I: Send, T: Send, C>(&self, items: Vec<I>, job: impl Fn(I) -> T + Send + Sync) -> C
    where
        C: FromIterator<T>,
    {
        if items.len() < 2 || self.threads() < 2 {
            return items.into_iter().map(job).collect();
        }
        let results: Vec<T> = self.parallel(|| items.into_par_iter().with_max_len(1).map(job).collect());
        results.into_iter().collect()
    }
}
