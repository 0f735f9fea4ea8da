//! What is declared of a table besides its columns: keys and domains.

use arrow::datatypes::Schema;
use serde::{Deserialize, Serialize};

/// What deleting a row does to the rows whose foreign key refers to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum OnDelete {
    /// The delete is refused, unless it deletes those rows too.
    #[default]
    Refuse,
    /// They are deleted with it, and so on down.
    Cascade,
}

/// How to load a table: what to do if its name is taken, and the keys and domains of a new one.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Load {
    pub(crate) mode: Mode,
    pub(crate) primary_key: Vec<String>,
    pub(crate) foreign_keys: Vec<(Vec<String>, String, OnDelete)>,
    pub(crate) domains: Vec<(String, String)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Mode {
    #[default]
    Create,
    Append,
    Replace,
}

impl Load {
    /// Creates a table with no keys, and fails if the name is taken.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds to the table if it exists, which then keeps its own keys and domains.
    ///
    /// Columns match by name, and one that the rows lack is NULL. A column too narrow for a new value is widened.
    pub fn append(self) -> Self {
        Self { mode: Mode::Append, ..self }
    }

    /// Drops the table first if it exists.
    pub fn replace(self) -> Self {
        Self { mode: Mode::Replace, ..self }
    }

    /// Declares that no two rows agree on all these columns, and that none of them is NULL.
    pub fn primary_key(self, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { primary_key: columns.into_iter().map(Into::into).collect(), ..self }
    }

    /// Declares that `columns` hold the primary key of a row of `table`, which may be the new table itself.
    ///
    /// A row with a NULL in one of them refers to nothing. The columns share the key's domains.
    pub fn foreign_key(
        mut self,
        columns: impl IntoIterator<Item = impl Into<String>>,
        table: impl Into<String>,
        on_delete: OnDelete,
    ) -> Self {
        self.foreign_keys.push((columns.into_iter().map(Into::into).collect(), table.into(), on_delete));
        self
    }

    /// Puts `column` on the domain of this name, which holds each value once for all its columns in all tables.
    pub fn domain(mut self, column: impl Into<String>, domain: impl Into<String>) -> Self {
        self.domains.push((column.into(), domain.into()));
        self
    }

    /// Whether the rows are added to an existing table.
    #[doc(hidden)]
    pub fn appends(&self) -> bool {
        self.mode == Mode::Append
    }
}

/// A table's keys and domains, by attribute position.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Declaration {
    /// Empty if it has none.
    pub primary_key: Vec<usize>,
    /// Its foreign keys.
    pub foreign_keys: Vec<ForeignKey>,
    /// For each attribute, the name of its domain. Every attribute of a key has one.
    pub domains: Vec<Option<String>>,
}

/// Attributes that refer to the primary key of `parent`, and lie on its domains.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ForeignKey {
    /// In the order of the parent's key.
    pub attributes: Vec<usize>,
    /// The table referred to.
    pub parent: String,
    /// What deleting a row of the parent does.
    pub on_delete: OnDelete,
}

impl Declaration {
    /// No key and no domain.
    pub(crate) fn plain(schema: &Schema) -> Self {
        Self { primary_key: Vec::new(), foreign_keys: Vec::new(), domains: vec![None; schema.fields().len()] }
    }

    /// The attributes on the domain called `name`.
    pub(crate) fn attributes_on(&self, name: &str) -> impl Iterator<Item = usize> {
        (0..self.domains.len()).filter(move |&attribute| self.domains[attribute].as_deref() == Some(name))
    }
}
