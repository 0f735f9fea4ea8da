//! Opening a database, and what can be done to it in one call.

use std::fmt;
use std::num::NonZero;

use dbgraph_store::{Memory, Runtime, Store};

use crate::{Batches, Error, Load, Query, Result, Snapshot, Transaction};

/// A database. Clones share it, and any number of threads may use it at once.
#[derive(Clone)]
pub struct Database {
    pub(crate) store: Store,
}

/// The settings of a database that is about to be opened.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct DatabaseBuilder {
    memory_limit: Option<usize>,
    threads: Option<usize>,
}

impl DatabaseBuilder {
    /// The most bytes that data, indexes and running queries may take together. By default, a share of the machine's.
    pub fn memory_limit(self, bytes: usize) -> Self {
        Self { memory_limit: Some(bytes), ..self }
    }

    /// How many threads one query may use. By default, one for each core.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// Opens the database.
    pub fn open(self) -> Result<Database> {
        const MOST_THREADS: usize = 1024;
        if let Some(threads) = self.threads.filter(|threads| !(1..=MOST_THREADS).contains(threads)) {
            return Err(Error::Invalid(format!(
                "the number of threads must be from 1 to {MOST_THREADS}, not {threads}"
            )));
        }
        let runtime = Runtime::new(Memory::new(self.memory_limit), self.threads.and_then(NonZero::new));
        Ok(Database { store: Store::new(runtime) })
    }
}

impl Database {
    /// An empty database in memory, with the default settings.
    pub fn new() -> Self {
        Self { store: Store::new(Runtime::new(Memory::new(None), None)) }
    }

    /// Settings to open a database with.
    pub fn builder() -> DatabaseBuilder {
        DatabaseBuilder::default()
    }

    /// Creates the table `name` from `rows`, and returns their number. It is an error if the name is taken.
    pub fn load<Form>(&self, name: &str, rows: impl Batches<Form>) -> Result<u64> {
        self.load_with(name, rows, Load::new())
    }

    /// As [`load`](Self::load), but it can also append, replace, and declare keys and domains.
    pub fn load_with<Form>(&self, name: &str, rows: impl Batches<Form>, options: Load) -> Result<u64> {
        self.write(|transaction| transaction.load_with(name, rows, options))
    }

    /// The table `name` as it is now. Take a [`snapshot`](Self::snapshot) to get several as of one moment.
    pub fn table(&self, name: &str) -> Result<Query> {
        self.snapshot().table(name)
    }

    /// The database as the last commit left it. Taking it never waits.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot { inner: self.store.snapshot() }
    }

    /// Begins a transaction. There is one at a time, so this waits for that of any other thread.
    pub fn begin(&self) -> Result<Transaction> {
        Ok(Transaction { inner: self.store.begin()? })
    }

    /// Runs `writes` in a transaction, which commits if they return `Ok` and rolls back otherwise.
    pub fn write<T>(&self, writes: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
        let mut transaction = self.begin()?;
        let result = writes(&mut transaction)?;
        transaction.commit()?;
        Ok(result)
    }

    /// The bytes that count against the memory limit now.
    pub fn resident_bytes(&self) -> usize {
        self.store.runtime().memory().resident_bytes()
    }

    /// How many pages it has read from disk since it was opened.
    pub fn pages_read(&self) -> u64 {
        self.store.runtime().memory().pages_read()
    }
}

impl Default for Database {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Database").field("tables", &self.snapshot().table_names()).finish_non_exhaustive()
    }
}
