//! Plans, kept at two stages.
//!
//! A *prepared* plan is bound and optimised. It depends on the types of its parameters and on the columns of the tables,
//! but on no value. An *executable* one is ready to run, and is good until any table changes.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use dbgraph_store::Version;

use crate::catalog::{Catalog, Shape};
use crate::exec::Executable;
use crate::planner::Prepared;
use crate::settings::Settings;

/// The plans that are kept of each stage.
const CAPACITY: usize = 256;

/// A longer statement is data rather than a query, and unlikely to come again.
pub(crate) const MAX_TEXT_BYTES: usize = 64 << 10;

/// A statement's text, and for each parameter its type and whether it is NULL.
pub(crate) type PreparedKey = (String, Vec<(DataType, bool)>);

/// A statement's text, its parameters, and the settings.
pub(crate) type ExecutableKey = (String, Vec<ScalarValue>, Arc<Settings>);

#[derive(Default)]
pub(crate) struct Cache {
    shape: Shape,
    versions: Vec<Version>,
    pub prepared: Recent<PreparedKey, Arc<Prepared>>,
    pub executable: Recent<ExecutableKey, Arc<Executable>>,
}

impl Cache {
    /// Drops the plans that `catalog` would make wrong.
    pub fn current(&mut self, catalog: &Catalog) -> &mut Self {
        if !catalog.versions().eq(self.versions.iter().copied()) {
            self.versions = catalog.versions().collect();
            self.executable.entries.clear();
            let shape = catalog.shape();
            if shape != self.shape {
                self.shape = shape;
                self.prepared.entries.clear();
            }
        }
        self
    }

    /// Lets go of all tables.
    pub fn release(&mut self) {
        self.executable.entries.clear();
    }
}

/// A map that forgets what was used longest ago.
pub(crate) struct Recent<K, V> {
    entries: HashMap<K, (V, u64)>,
    clock: u64,
}

impl<K, V> Default for Recent<K, V> {
    fn default() -> Self {
        Self { entries: HashMap::new(), clock: 0 }
    }
}

impl<K: Eq + Hash, V: Clone> Recent<K, V> {
    pub fn get(&mut self, key: &K) -> Option<V> {
        let (value, used) = self.entries.get_mut(key)?;
        self.clock += 1;
        *used = self.clock;
        Some(value.clone())
    }

    pub fn insert(&mut self, key: K, value: V) {
        if self.entries.len() >= CAPACITY {
            let oldest = self.entries.values().map(|(_, used)| *used).min();
            self.entries.retain(|_, (_, used)| Some(*used) != oldest);
        }
        self.clock += 1;
        self.entries.insert(key, (value, self.clock));
    }
}
