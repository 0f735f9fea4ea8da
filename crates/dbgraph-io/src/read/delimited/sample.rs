//! The first rows of a text, and the dialect that they are written in.

use super::records::{Dialect, Padding, Records};
use crate::error::quoted;
use crate::read::columns::fold;
use crate::read::encoding::Text;
use crate::read::source::GLANCE;
use crate::read::value::looks_like_data;
use crate::{Error, Format, ReadOptions, Result};

const MOST_ROWS: usize = 200;
const MOST_BYTES: usize = 1 << 20;

/// In the order of preference. A comma comes last because it is the likeliest to stand inside fields.
const DELIMITERS: [u8; 4] = *b"\t;|,";

/// A row that isn't blank.
pub struct Row {
    pub line: u64,
    pub next_line: u64,
    pub cells: Vec<String>,
}

impl Row {
    pub fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(|cell| cell.trim()).filter(|cell| !cell.is_empty())
    }

    /// The number of cells up to the last filled one.
    pub fn extent(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.trim().is_empty()).map_or(0, |last| last + 1)
    }

    /// Whether no cell is a number or a date.
    pub fn is_wordy(&self) -> bool {
        !self.filled().any(|cell| looks_like_data(cell.as_bytes()))
    }

    pub fn has_name(&self, name: &str) -> bool {
        let name = fold(name);
        self.filled().any(|cell| fold(cell) == name)
    }
}

pub struct Sample {
    pub dialect: Dialect,
    pub rows: Vec<Row>,
    /// Why there are no more rows, if the text is malformed in this dialect.
    pub fault: Option<Error>,
}

impl Sample {
    pub fn take(text: &Text, dialect: Dialect, first_line: u64) -> Result<Self> {
        let mut records = Records::new(text.stream(GLANCE)?, dialect);
        records.skip_to(first_line)?;
        let mut sample = Sample { dialect, rows: Vec::new(), fault: None };
        let mut bytes = 0;
        while sample.rows.len() < MOST_ROWS && (bytes < MOST_BYTES || sample.rows.len() < 2) {
            let line = records.line();
            let cells: Vec<_> = match records.next_row() {
                Ok(Some(cells)) => {
                    let mut cells = cells.peekable();
                    if cells.size_hint().1 == Some(1) && cells.peek().is_some_and(|cell| cell.is_empty()) {
                        continue;
                    }
                    cells.map(|cell| String::from_utf8_lossy(cell).into_owned()).collect()
                }
                Ok(None) => break,
                Err(error @ (Error::Content { line: Some(_), .. } | Error::Limit { line: Some(_), .. })) => {
                    sample.fault = Some(error);
                    break;
                }
                Err(error) => return Err(error),
            };
            if cells.iter().any(|cell| !cell.trim_ascii().is_empty()) {
                bytes += cells.iter().map(|cell| cell.len() + size_of::<String>()).sum::<usize>();
                sample.rows.push(Row { line, next_line: records.line(), cells });
            }
        }
        Ok(sample)
    }

    /// Samples `text` in the dialect that fits it best. The second value is another delimiter that fits as well.
    pub fn sniff(text: &Text) -> Result<(Self, Option<u8>)> {
        let options = &text.source.job.options;
        let declared = declared_delimiter(&text.source.head()?);
        let first_line = options.skip.unwrap_or(0).max(u64::from(declared.is_some())).saturating_add(1);
        let given = match options.delimiter {
            Some(delimiter) if delimiter.is_ascii() && !matches!(delimiter, '"' | '\r' | '\n') => Some(delimiter as u8),
            Some(other) => return Err(Error::Invalid(format!("{} can't be a delimiter", quoted(other.to_string())))),
            None => declared.or((options.format == Some(Format::Tsv)).then_some(b'\t')),
        };
        let padding = if options.trims() { Padding::BothSides } else { Padding::None };

        let mut candidates = Vec::new();
        for &delimiter in given.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref) {
            let dialect = Dialect { delimiter, quotes: !options.unquoted, padding, sheet: false };
            let mut sample = Sample::take(text, dialect, first_line)?;
            if options.trim.is_none() && delimiter != b' ' && sample.is_spaced() {
                sample = Sample::take(text, Dialect { padding: Padding::AfterDelimiter, ..dialect }, first_line)?;
            }
            candidates.push((sample.fit(options), sample));
        }
        candidates.sort_by_key(|&(fit, _)| std::cmp::Reverse(fit));
        let (fit, best) = candidates.remove(0);
        // Any text reads as one column, so that must not hide what is wrong with it as a table.
        let is_hidden = |sample: &Sample| sample.rows.is_empty() || matches!(sample.fault, Some(Error::Limit { .. }));
        let mut hidden = candidates.iter_mut().filter(|(_, sample)| fit.rows == 0 && is_hidden(sample));
        if let Some(fault) = hidden.find_map(|(_, sample)| sample.fault.take()) {
            return Err(fault);
        }
        let rival =
            candidates.first().filter(|(other, _)| fit.rows > 0 && (other.named, other.rows) == (fit.named, fit.rows));
        Ok((best, rival.map(|(_, sample)| sample.dialect.delimiter)))
    }

    /// Whether a space follows every delimiter, in the header too. Rows of one cell are titles, and say nothing.
    fn is_spaced(&self) -> bool {
        let mut later = self.rows.iter().flat_map(|row| &row.cells[1..]);
        // A quoted delimiter splits its field until the spaces are known for what they are, so such rows are left out.
        let has_quotes = |row: &&Row| row.cells.iter().any(|cell| cell.starts_with(" \""));
        // Most readers need a quote to come right after its delimiter, so a field that needs quotes may lack the space.
        let is_quoted = |cell: &str| cell.contains([char::from(self.dialect.delimiter), '"', '\r', '\n']);
        later.any(|cell| cell.starts_with(' '))
            && (self.rows.iter().filter(|row| !has_quotes(row))).all(|row| {
                row.cells[1..].iter().all(|cell| cell.is_empty() || cell.starts_with(' ') || is_quoted(cell))
            })
    }

    /// The commonest number of fields among rows that have several, and how many rows have it.
    pub fn usual_width(&self) -> (usize, usize) {
        let mut widths: Vec<_> = self.rows.iter().map(|row| row.cells.len()).filter(|&width| width > 1).collect();
        widths.sort_unstable();
        widths.chunk_by(|a, b| a == b).map(|run| (run[0], run.len())).max_by_key(|&(_, rows)| rows).unwrap_or((1, 0))
    }

    /// The first row that has every name that the caller asked for.
    pub fn named_row(&self, options: &ReadOptions) -> Option<usize> {
        let stored = options.stored.iter().flat_map(|schema| schema.fields()).map(|field| field.name().as_str());
        let names: Vec<_> = options.required().chain(stored).collect();
        self.rows.iter().position(|row| !names.is_empty() && names.iter().all(|name| row.has_name(name)))
    }

    fn fit(&self, options: &ReadOptions) -> Fit {
        let (width, mut rows) = self.usual_width();
        // A delimiter that only a few rows have stands inside the fields of a single column.
        let first_has_it = self.rows.first().is_some_and(|row| row.cells.len() > 1);
        let last_has_it = self.rows.last().is_some_and(|row| row.cells.len() > 1);
        if !first_has_it && (rows < 2 || (2 * rows <= self.rows.len() && !last_has_it)) {
            rows = 0;
        }
        let named = self.named_row(options).is_some_and(|row| self.rows[row].cells.len() > 1);
        // Where nothing fits, the one column is best read with the delimiter that splits the fewest rows.
        let width = if rows > 0 { width } else { usize::from(self.rows.iter().all(|row| row.cells.len() == 1)) };
        Fit { named, rows, sound: self.fault.is_none(), width }
    }
}

/// How well a delimiter fits; more is better, field by field.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Fit {
    named: bool,
    rows: usize,
    sound: bool,
    width: usize,
}

/// The delimiter that Excel's first line `sep=;` names.
fn declared_delimiter(head: &[u8]) -> Option<u8> {
    let head = Text::preview(head);
    let line = head.split(['\r', '\n']).next()?.trim_matches('"');
    let (key, value) = line.split_at_checked(4)?;
    let (&delimiter, rest) = value.as_bytes().split_first()?;
    let only_padding = rest.iter().all(|&byte| byte == delimiter || byte == b' ' || byte == b'"');
    (key.eq_ignore_ascii_case("sep=") && delimiter.is_ascii() && delimiter != b'"' && only_padding).then_some(delimiter)
}
