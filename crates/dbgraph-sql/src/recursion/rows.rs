//! Sets and buffers of rows.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::compute::concat_batches;
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupClustering;
use dbgraph_query::probe::first_of_new_keys;
use dbgraph_store::{PARTITION_SLOTS, slice_bytes};

use super::stage::{batch, keep_rows};

/// Numbers distinct rows from 0. NULL is a value like any other.
pub(super) struct RowSet {
    values: Box<dyn GroupValues>,
    numbers: Vec<usize>,
}

impl RowSet {
    pub fn new<'a>(types: impl IntoIterator<Item = &'a DataType>) -> Result<Self> {
        let fields: Vec<_> = types.into_iter().map(|data_type| Field::new("", data_type.clone(), true)).collect();
        Ok(Self {
            values: new_group_values(Arc::new(Schema::new(fields)), &GroupClustering::None)?,
            numbers: Vec::new(),
        })
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn bytes(&self) -> usize {
        self.values.size()
    }

    /// Adds rows, and returns their numbers.
    pub fn number(&mut self, columns: &[ArrayRef]) -> Result<&[usize]> {
        self.values.intern(columns, &mut self.numbers)?;
        Ok(&self.numbers)
    }

    /// Adds rows, and returns those that are new.
    pub fn keep_new(&mut self, rows: RecordBatch) -> Result<RecordBatch> {
        let known = self.len();
        self.number(rows.columns())?;
        match self.len() - known {
            new if new == rows.num_rows() => Ok(rows),
            _ => keep_rows(&rows, &first_of_new_keys(&self.numbers, known, self.len())),
        }
    }
}

/// A batch with the bytes of its rows.
#[derive(Clone)]
pub(super) struct Weighed {
    pub rows: RecordBatch,
    pub bytes: usize,
}

impl Weighed {
    /// Weighs `rows`, after freeing their views of buffers that they share. Else each round would hold on to more.
    pub fn new(mut rows: RecordBatch) -> Result<Self> {
        let is_view = |column: &ArrayRef| matches!(column.data_type(), DataType::Utf8View | DataType::BinaryView);
        if rows.columns().iter().any(is_view) {
            let compact = |column: &ArrayRef| -> ArrayRef {
                match column.data_type() {
                    DataType::Utf8View => Arc::new(column.as_string_view().gc()),
                    DataType::BinaryView => Arc::new(column.as_binary_view().gc()),
                    _ => Arc::clone(column),
                }
            };
            rows = batch(rows.schema_ref(), rows.columns().iter().map(compact).collect(), rows.num_rows())?;
        }
        let weigh = |column: &ArrayRef| match column.data_type().primitive_width() {
            Some(width) => Ok(width * column.len()),
            None => Ok(slice_bytes(column)?),
        };
        Ok(Self { bytes: rows.columns().iter().map(weigh).sum::<Result<_>>()?, rows })
    }
}

/// Collects batches, and joins small ones.
#[derive(Default)]
pub(super) struct Gather {
    full: Vec<RecordBatch>,
    small: Vec<RecordBatch>,
    small_rows: usize,
    small_bytes: usize,
    rows: usize,
    bytes: usize,
}

impl Gather {
    /// A batch of this many bytes is full, however few rows it has.
    pub const FULL_BYTES: usize = 1 << 20;

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn push(&mut self, Weighed { rows, bytes }: Weighed) -> Result<()> {
        if rows.num_rows() >= PARTITION_SLOTS / 4 || bytes >= Self::FULL_BYTES {
            self.seal()?;
        }
        self.rows += rows.num_rows();
        self.bytes += bytes;
        self.small_rows += rows.num_rows();
        self.small_bytes += bytes;
        self.small.push(rows);
        if self.small_rows >= PARTITION_SLOTS / 4 || self.small_bytes >= Self::FULL_BYTES {
            self.seal()?;
        }
        Ok(())
    }

    /// All the rows so far, in order.
    pub fn take(&mut self) -> Result<Vec<RecordBatch>> {
        self.seal()?;
        (self.rows, self.bytes) = (0, 0);
        Ok(std::mem::take(&mut self.full))
    }

    fn seal(&mut self) -> Result<()> {
        match self.small.as_slice() {
            [] | [_] => self.full.append(&mut self.small),
            [first, ..] => {
                self.full.push(concat_batches(first.schema_ref(), &self.small)?);
                self.small.clear();
            }
        }
        (self.small_rows, self.small_bytes) = (0, 0);
        Ok(())
    }
}
