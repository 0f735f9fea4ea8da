//! Notices two ends of an edge that were meant to meet, and miss by spaces or letter case.

use std::hash::BuildHasher;
use std::ops::ControlFlow;

use arrow::array::{ArrayRef, AsArray, RecordBatch};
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

/// Watches the values of the two ends.
pub(super) struct Ends {
    names: [String; 2],
    columns: [usize; 2],
    /// Until the ends are seen to share a value.
    near_misses: Option<NearMisses>,
    /// The first key that has a space around it, and its end.
    padded: Option<(String, usize)>,
}

impl Ends {
    /// Starts to watch, if either end is text.
    pub fn watch(ends: &[String; 2], schema: &Schema) -> Option<Self> {
        let names: Vec<_> = schema.fields().iter().map(|field| field.name().clone()).collect();
        let columns = [find_column(&names, &ends[0]).ok()?, find_column(&names, &ends[1]).ok()?];
        let is_text = |&column: &usize| match schema.field(column).data_type() {
            DataType::Dictionary(_, values) => values.is_string(),
            other => other.is_string(),
        };
        let nested = columns.iter().any(|&column| schema.field(column).data_type().is_nested());
        (columns.iter().any(is_text) && !nested).then(|| Ends {
            names: ends.clone(),
            columns,
            near_misses: Some(NearMisses::default()),
            padded: None,
        })
    }

    pub fn observe(&mut self, batch: &RecordBatch) {
        let ends = self.columns.map(|column| batch.column(column));
        self.near_misses.take_if(|search| search.observe(ends).is_break());
        self.padded = self.padded.take().or_else(|| (0..2).find_map(|end| Some((first_padded(ends[end])?, end))));
    }

    pub fn warning(self) -> Option<String> {
        const WAY_OUT: &str = "keys are compared as typed, and --trim drops the spaces";
        let names = self.names.map(quoted);
        let Some(NearMisses { example: Some(example), rows, .. }) = self.near_misses else {
            let (key, end) = self.padded?;
            return Some(format!("{key} in column {} begins or ends with a space; {WAY_OUT}", names[end]));
        };
        let extent = if rows == MOST_ROWS { format!(" in their first {MOST_ROWS} rows") } else { String::new() };
        Some(format!(
            "columns {} and {} share no value{extent}, but would after trimming spaces, folding letter case or \
             dropping '.0' (see {example}); {WAY_OUT}",
            names[0], names[1]
        ))
    }
}

fn first_padded(keys: &ArrayRef) -> Option<String> {
    let is_padded = |key: &&str| match key.as_bytes() {
        [b'!'..=b'~', .., b'!'..=b'~'] => false,
        _ => key.trim().len() < key.len(),
    };
    match keys.data_type() {
        DataType::Utf8 => keys.as_string::<i32>().iter().flatten().find(is_padded),
        DataType::LargeUtf8 => keys.as_string::<i64>().iter().flatten().find(is_padded),
        DataType::Utf8View => keys.as_string_view().iter().flatten().find(is_padded),
        _ => None,
    }
    .map(quoted)
}

/// A search for a value that the ends share.
#[derive(Default)]
struct NearMisses {
    seen: [Seen; 2],
    hasher: DefaultHashBuilder,
    rows: usize,
    /// A value that they would share, if they weren't compared as typed.
    example: Option<String>,
}

impl NearMisses {
    /// Breaks once the ends are seen to share a value.
    fn observe(&mut self, ends: [&ArrayRef; 2]) -> ControlFlow<()> {
        let rows = ends[0].len().min(MOST_ROWS - self.rows);
        self.rows += rows;
        for (side, other) in [(0, 1), (1, 0)] {
            let Ok(values) = cast(&ends[side].slice(0, rows), &DataType::Utf8) else {
                return ControlFlow::Break(());
            };
            for value in values.as_string::<i32>().iter().flatten() {
                let exact = self.hasher.hash_one(value);
                if self.seen[other].exact.contains(&exact) {
                    return ControlFlow::Break(());
                }
                if self.seen[side].exact.insert(exact) {
                    let folded = self.hasher.hash_one(value.trim().trim_end_matches(".0").to_lowercase());
                    self.seen[side].folded.insert(folded);
                    if self.example.is_none() && self.seen[other].folded.contains(&folded) {
                        self.example = Some(quoted(value));
                    }
                }
            }
        }
        ControlFlow::Continue(())
    }
}
