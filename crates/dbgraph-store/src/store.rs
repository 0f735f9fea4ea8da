//! A database: its latest snapshot, and the turn to write.

use std::sync::Arc;
use std::thread::{self, ThreadId};

use arc_swap::ArcSwap;
use parking_lot::{Condvar, Mutex};

use crate::{Error, Result, Runtime, Snapshot, Transaction};

/// A handle to a database. Clones share it.
#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    runtime: Runtime,
    latest: ArcSwap<Snapshot>,
    /// The thread that began the open transaction.
    writer: Mutex<Option<ThreadId>>,
    writer_done: Condvar,
}

/// The right to write, which one transaction holds at a time. It may move between threads.
pub(crate) struct WriteTurn(Store);

impl Store {
    /// An empty database in memory.
    pub fn new(runtime: Runtime) -> Self {
        let latest = ArcSwap::from_pointee(Snapshot::empty(runtime.clone()));
        Self(Arc::new(Shared { runtime, latest, writer: Mutex::new(None), writer_done: Condvar::new() }))
    }

    /// Its memory and threads.
    pub fn runtime(&self) -> &Runtime {
        &self.0.runtime
    }

    /// The state after the last commit. It takes no lock.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::clone(&self.0.latest.load())
    }

    /// Begins a transaction, after waiting for that of any other thread to end.
    pub fn begin(&self) -> Result<Transaction> {
        let this_thread = thread::current().id();
        let mut writer = self.0.writer.lock();
        if *writer == Some(this_thread) {
            return Err(Error::Invalid(
                "this thread has a transaction open; write through it, or commit it or roll it back first".to_owned(),
            ));
        }
        self.0.writer_done.wait_while(&mut writer, |writer| writer.is_some());
        *writer = Some(this_thread);
        drop(writer);
        Ok(Transaction::new(WriteTurn(self.clone()), self.snapshot()))
    }
}

impl WriteTurn {
    /// Makes `snapshot` the latest.
    pub(crate) fn commit(self, snapshot: Snapshot) -> Result<()> {
        self.0.0.latest.store(Arc::new(snapshot));
        Ok(())
    }
}

impl Drop for WriteTurn {
    fn drop(&mut self) {
        *self.0.0.writer.lock() = None;
        self.0.0.writer_done.notify_one();
    }
}
