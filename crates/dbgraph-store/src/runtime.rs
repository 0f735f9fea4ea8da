//! What the tables and queries of one database share: its memory and its threads.

use std::num::NonZero;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::store::WeakStore;
use crate::{Memory, Store};

/// A handle to one database's memory budget and thread pool.
#[derive(Clone)]
pub struct Runtime(Arc<Shared>);

struct Shared {
    memory: Memory,
    threads: usize,
    /// All threads but the caller. Started by the first job that is worth it. `None` if the system refused the threads.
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

    fn pool(&self) -> Option<&ThreadPool> {
        let builder =
            || ThreadPoolBuilder::new().num_threads(self.threads() - 1).thread_name(|n| format!("dbgraph-{n}"));
        self.0.pool.get_or_init(|| builder().build().ok()).as_ref()
    }

    /// Applies `job` to each item, in parallel if there are several. The results keep the items' order.
    ///
    /// The calling thread works too, so it never waits for the others to wake. `job` must not ask a table for links or
    /// pull from a query: both may wait for a thread that is itself waiting for the pool.
    pub fn map<I: Send, T: Send, C>(&self, items: Vec<I>, job: impl Fn(I) -> T + Send + Sync) -> C
    where
        C: FromIterator<T>,
    {
        let helpers = items.len().min(self.threads()).saturating_sub(1);
        let Some(pool) = (helpers > 0).then(|| self.pool()).flatten() else {
            return items.into_iter().map(job).collect();
        };
        let results = Mutex::new(Vec::with_capacity(items.len()));
        let waiting = Mutex::new(items.into_iter().enumerate());
        let work = || {
            let next = || waiting.lock().next();
            while let Some((position, item)) = next() {
                let result = job(item);
                results.lock().push((position, result));
            }
        };
        pool.in_place_scope(|scope| {
            (0..helpers).for_each(|_| scope.spawn(|_| work()));
            work();
        });
        let mut results = results.into_inner();
        results.sort_unstable_by_key(|&(position, _)| position);
        results.into_iter().map(|(_, result)| result).collect()
    }
}
