//! Small tables in, and sorted rows out.

use std::sync::Arc;

use dbgraph::arrow::array::{Array, ArrayRef, Int64Array, RecordBatch, StringArray};
use dbgraph::arrow::util::display::{ArrayFormatter, FormatOptions};
use dbgraph::{Database, Query};

/// A row as text, with `None` for NULL.
pub type Row = Vec<Option<String>>;

/// A batch whose columns may all hold NULLs.
pub fn batch<'a>(columns: impl IntoIterator<Item = (&'a str, ArrayRef)>) -> RecordBatch {
    RecordBatch::try_from_iter_with_nullable(columns.into_iter().map(|(name, array)| (name, array, true))).unwrap()
}

pub fn ints(values: impl IntoIterator<Item = impl Into<Option<i64>>>) -> ArrayRef {
    Arc::new(values.into_iter().map(Into::into).collect::<Int64Array>())
}

pub fn texts<'a>(values: impl IntoIterator<Item = impl Into<Option<&'a str>>>) -> ArrayRef {
    Arc::new(values.into_iter().map(Into::into).collect::<StringArray>())
}

/// A database with one table, `t`, and that table.
pub fn table<'a>(columns: impl IntoIterator<Item = (&'a str, ArrayRef)>) -> Query {
    let db = Database::new();
    db.load("t", batch(columns)).unwrap();
    db.table("t").unwrap()
}

pub fn rows_of(batches: &[RecordBatch]) -> Vec<Row> {
    let mut rows = Vec::new();
    for batch in batches {
        let nulls: Vec<_> = batch.columns().iter().map(|column| column.logical_nulls()).collect();
        let options = FormatOptions::new().with_null("NULL");
        let formats: Vec<_> =
            batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options).unwrap()).collect();
        for row in 0..batch.num_rows() {
            let cell = |column: usize| {
                let is_valid = nulls[column].as_ref().is_none_or(|nulls| nulls.is_valid(row));
                is_valid.then(|| formats[column].value(row).to_string())
            };
            rows.push((0..batch.num_columns()).map(cell).collect());
        }
    }
    rows
}

/// The query's rows, sorted.
pub fn rows(query: &Query) -> Vec<Row> {
    sorted(rows_of(&query.collect().unwrap()))
}

/// The query's rows as lines such as `a,1,NULL`, sorted.
pub fn lines(query: &Query) -> Vec<String> {
    let line = |row: Row| row.iter().map(|cell| cell.as_deref().unwrap_or("NULL")).collect::<Vec<_>>().join(",");
    sorted(rows(query).into_iter().map(line).collect())
}

pub fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}
