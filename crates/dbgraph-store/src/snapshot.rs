//! One state of a whole database.

use std::sync::Arc;

use imbl::OrdMap;

use crate::{Domain, Error, Result, Runtime, Table, Version, nearest};

/// The tables, declared domains and views at one moment. No later write changes it, and a clone is cheap.
#[derive(Clone)]
pub struct Snapshot {
    pub(crate) version: Version,
    pub(crate) tables: OrdMap<String, Table>,
    pub(crate) domains: OrdMap<String, Domain>,
    /// Each view's definition, which the store keeps but doesn't read.
    pub(crate) views: OrdMap<String, Arc<str>>,
    pub(crate) runtime: Runtime,
}

impl Snapshot {
    pub(crate) fn empty(runtime: Runtime) -> Self {
        let (tables, domains, views) = Default::default();
        Self { version: Version::fresh(), tables, domains, views, runtime }
    }

    /// Names this state. Any write gives another.
    pub fn version(&self) -> Version {
        self.version
    }

    /// The memory and threads of its database.
    pub fn runtime(&self) -> &Runtime {
        &self.runtime
    }

    /// The table called `name`.
    pub fn table(&self, name: &str) -> Result<Table> {
        self.tables.get(name).cloned().ok_or_else(|| Error::UnknownTable {
            name: name.to_owned(),
            nearest: nearest(name, self.tables.keys().map(String::as_str)),
        })
    }

    /// All tables, by name.
    pub fn tables(&self) -> impl Iterator<Item = &Table> {
        self.tables.values()
    }

    /// All declared domains, by name.
    pub fn domains(&self) -> impl Iterator<Item = (&str, &Domain)> {
        self.domains.iter().map(|(name, domain)| (name.as_str(), domain))
    }

    /// All views and their definitions, by name.
    pub fn views(&self) -> impl Iterator<Item = (&str, &str)> {
        self.views.iter().map(|(name, definition)| (name.as_str(), &**definition))
    }
}
