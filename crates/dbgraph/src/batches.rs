//! The forms in which rows go in.

use arrow::array::{RecordBatch, RecordBatchIterator, RecordBatchReader};

use crate::Rows;

/// Rows to load or insert: any Arrow `RecordBatchReader`, one `RecordBatch`, or a query's [`Rows`].
///
/// `Form` only keeps those cases apart, and is always inferred. Your own source of rows implements `RecordBatchReader`.
pub trait Batches<Form>: IntoBatches<Form> {}

impl<Form, T: IntoBatches<Form>> Batches<Form> for T {}

/// It can't be named from outside, which seals [`Batches`].
pub trait IntoBatches<Form> {
    /// The rows as a stream.
    fn into_batches(self) -> impl RecordBatchReader;
}

/// The forms. They can't be named from outside.
pub struct Stream;
pub struct Batch;

impl<R: RecordBatchReader> IntoBatches<Stream> for R {
    fn into_batches(self) -> impl RecordBatchReader {
        self
    }
}

impl IntoBatches<Batch> for RecordBatch {
    fn into_batches(self) -> impl RecordBatchReader {
        let schema = self.schema();
        RecordBatchIterator::new([Ok(self)], schema)
    }
}

impl IntoBatches<Batch> for Rows {
    fn into_batches(self) -> impl RecordBatchReader {
        self.into_reader()
    }
}
