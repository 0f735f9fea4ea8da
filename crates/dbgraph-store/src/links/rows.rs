//! The rows that a link is made from: a table's partitions at first, and later the rows of its changes.

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::max;
use arrow::datatypes::UInt32Type;

use crate::changes::{Change, ChangedRows};
use crate::slot::slot_at;
use crate::{Result, Table};

/// A batch of rows.
#[derive(Clone, Copy)]
pub(super) enum Rows<'a> {
    /// With its free slots, whose NULLs link to nothing.
    Partition(&'a Table, usize),
    Changed(&'a ChangedRows),
}

/// Whether rows enter a link or leave it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Edit {
    Remove,
    Add,
}

impl<'a> Rows<'a> {
    pub(super) fn of_table(table: &'a Table) -> Vec<Self> {
        (0..table.partition_count()).map(|partition| Self::Partition(table, partition)).collect()
    }

    /// The rows of `changes` in the order in which to apply them, and what to do with each batch.
    pub(super) fn of_changes(changes: &'a [std::sync::Arc<Change>]) -> (Vec<Edit>, Vec<Self>) {
        let edits = changes.iter().flat_map(|change| [(Edit::Remove, &change.removed), (Edit::Add, &change.added)]);
        edits.filter(|(_, rows)| !rows.slots.is_empty()).map(|(edit, rows)| (edit, Self::Changed(rows))).unzip()
    }

    pub(super) fn slots(self) -> Result<Vec<u32>> {
        Ok(match self {
            Self::Partition(table, index) => {
                (0..table.0.segment.partition(index)?.used).map(|offset| slot_at(index, offset)).collect()
            }
            Self::Changed(rows) => bytemuck::cast_slice(&rows.slots).to_vec(),
        })
    }

    pub(super) fn stored(self, attribute: usize) -> Result<ArrayRef> {
        match self {
            Self::Partition(table, partition) => {
                let stored = table.0.segment.columns[attribute].load(partition)?;
                // Links index their arrays by node, so a file's arcs are checked on their way in.
                if let Some(domain) = &table.0.domains[attribute]
                    && max(stored.as_primitive::<UInt32Type>()).is_some_and(|arc| arc as usize >= domain.slot_count())
                {
                    return Err(table
                        .runtime()
                        .damaged(&format!("an arc of table '{}' ends past its domain", table.name())));
                }
                Ok(stored)
            }
            Self::Changed(rows) => Ok(rows.stored[attribute].clone()),
        }
    }

    pub(super) fn values(self, attribute: usize) -> Result<ArrayRef> {
        match self {
            Self::Partition(table, _) => table.follow_arcs(attribute, self.stored(attribute)?),
            Self::Changed(rows) => Ok(rows.values[attribute].clone()),
        }
    }
}
