//! Notices two ends of an edge that were meant to meet, and miss by spaces or letter case.

use std::hash::BuildHasher;
use std::ops::ControlFlow;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Schema};
use hashbrown::{DefaultHashBuilder, HashSet};

use super::find_column;
use crate::error::quoted;

/// Only this many rows are compared, which bounds the memory and the time. In most graphs the first batch shows a
/// shared value, and ends the search.
const MOST_ROWS: usize = 1 << 18;

/// The hashes of one end's values.
#[derive(Default)]
struct Seen {
    exact: HashSet<u64>,
    folded: HashSet<u64>,
}

pub(super) struct NearMisses {
    names: [String; 2],
    columns: [usize; 2],
    seen: [Seen; 2],
    hasher: DefaultHashBuilder,
    rows: usize,
    example: Option<String>,
}

impl NearMisses {
    /// Starts a search, if either end is text.
    pub fn between(ends: &[String; 2], schema: &Schema) -> Option<Self> {
        let names: Vec<_> = schema.fields().iter().map(|field| field.name().clone()).collect();
        let columns = [find_column(&names, &ends[0]).ok()?, find_column(&names, &ends[1]).ok()?];
        let is_text = |&column: &usize| match schema.field(column).data_type() {
            DataType::Dictionary(_, values) => values.is_string(),
            other => other.is_string(),
        };
        let nested = columns.iter().any(|&column| schema.field(column).data_type().is_nested());
        (columns.iter().any(is_text) && !nested).then(|| NearMisses {
            names: ends.clone(),
            columns,
            seen: Default::default(),
            hasher: DefaultHashBuilder::default(),
            rows: 0,
            example: None,
        })
    }

    /// Breaks once the ends are seen to share a value.
    pub fn observe(&mut self, batch: &RecordBatch) -> ControlFlow<()> {
        let batch = batch.slice(0, batch.num_rows().min(MOST_ROWS - self.rows));
        self.rows += batch.num_rows();
        for (side, other) in [(0, 1), (1, 0)] {
            let Ok(values) = cast(batch.column(self.columns[side]), &DataType::Utf8) else {
                return ControlFlow::Break(());
            };
            for value in values.as_string::<i32>().iter().flatten() {
                let exact = self.hasher.hash_one(value);
                if self.seen[other].exact.contains(&exact) {
                    return ControlFlow::Break(());
                }
                if self.seen[side].exact.insert(exact) {
                    let folded = self.hasher.hash_one(value.trim().to_lowercase());
                    self.seen[side].folded.insert(folded);
                    if self.example.is_none() && self.seen[other].folded.contains(&folded) {
                        self.example = Some(quoted(value));
                    }
                }
            }
        }
        ControlFlow::Continue(())
    }

    pub fn warning(self) -> Option<String> {
        let [from, to] = self.names.map(quoted);
        let extent = if self.rows == MOST_ROWS { format!(" in their first {MOST_ROWS} rows") } else { String::new() };
        Some(format!(
            "columns {from} and {to} share no value{extent}, but would after trimming spaces or folding letter case \
             (see {}); keys are compared as typed, and --trim drops the spaces",
            self.example?
        ))
    }
}
