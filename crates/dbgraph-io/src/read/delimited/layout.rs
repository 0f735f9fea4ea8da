//! Where a table starts in its file, and what its columns are called.

use hashbrown::HashSet;

use super::records::{Dialect, Shape};
use super::sample::{Row, Sample};
use crate::error::quoted;
use crate::read::columns::positional;
use crate::read::value::looks_like_data;
use crate::{Error, ReadOptions, Result};

pub struct Layout {
    pub dialect: Dialect,
    /// The line of the first row of data, or a blank one above it.
    pub first_line: u64,
    pub shape: Shape,
    pub names: Vec<String>,
    /// For each column, whether the file gives it no name.
    pub unnamed: Vec<bool>,
    pub has_header: bool,
    /// The guesses that the user should hear of, with their lines.
    pub warnings: Vec<(u64, String)>,
}

impl Layout {
    /// Lays out the table that `sample` shows the start of. A worksheet knows its width.
    pub fn of(sample: Sample, sheet_width: Option<usize>, options: &ReadOptions) -> Result<Self> {
        if sample.rows.is_empty() {
            return Err(sample.fault.unwrap_or_else(|| Error::content("it is empty: there is no header and no row")));
        }
        let named = sample.named_row(options).filter(|_| options.header != Some(false));
        let named = named.filter(|&row| row == 0 || (options.skip.is_none() && sample.rows[row].is_wordy()));
        let top = if options.skip.is_some() { 0 } else { named.unwrap_or_else(|| title_rows(&sample.rows)) };
        let (titles, rows) = sample.rows.split_at(top);
        let (first, below) = (&rows[0], &rows[1..]);

        let mut warnings = Vec::new();
        if let Some(title) = titles.first() {
            let text = quoted(title.filled().collect::<Vec<_>>().join(" "));
            let skipped = if top > 1 { format!("{top} rows from {text} on are") } else { format!("{text} is") };
            warnings.push((title.line, format!("{skipped} skipped as a title above the table; --skip overrides that")));
        }
        let has_header = match options.header {
            Some(header) => header,
            None => guess_header(first, below, named.is_some(), options, &mut warnings)?,
        };

        let width = sheet_width.unwrap_or(first.cells.len());
        let name = |column: usize| {
            first.cells.get(column).map(|cell| cell.trim()).filter(|name| has_header && !name.is_empty())
        };
        let mut names: Vec<_> =
            (0..width).map(|column| name(column).map_or_else(|| positional(column), str::to_owned)).collect();
        let mut unnamed: Vec<_> = (0..width).map(|column| name(column).is_none()).collect();
        if let Some(stored) = options.stored.as_ref().filter(|stored| !has_header && stored.fields().len() == width) {
            names = stored.fields().iter().map(|field| field.name().clone()).collect();
            unnamed.fill(false);
        }

        // A delimiter may end every row but the header. If only some rows have it, a field has been split.
        let most = below.iter().map(|row| row.cells.len()).min().unwrap_or(0).max(width);
        let least = if has_header { first.extent() } else { width };
        let shape =
            if sheet_width.is_some() { Shape { width, least: 0, most: width } } else { Shape { width, least, most } };
        let first_line = if has_header { first.next_line } else { first.line };
        Ok(Layout { dialect: sample.dialect, first_line, shape, names, unnamed, has_header, warnings })
    }
}

/// The number of rows above the table, going by their look alone.
fn title_rows(rows: &[Row]) -> usize {
    const MOST: usize = 30;
    let filled = |row: &Row| row.filled().count();
    // Each row that could start the table is tried from the top, until one is no title for the rows below it.
    let mut top = 0;
    for next in 1..rows.len().min(MOST) {
        let (above, first, below) = (&rows[top..next], &rows[next], &rows[next + 1..]);
        if filled(first) < 2 {
            continue;
        }
        let after_gap = rows[next - 1].next_line < first.line;
        let fits_below = below.first().is_none_or(|row| row.extent() <= first.cells.len());
        // The root of a hierarchy is alone in its row too, but it is some other row's parent.
        let is_root = |row: &Row| rows[next..].iter().flat_map(Row::filled).any(|cell| row.filled().eq([cell]));
        let lone =
            above.iter().all(|row| filled(row) == 1 && (row.cells.len() == 1 || (first.is_wordy() && !is_root(row))));
        let captions = above.iter().all(|row| filled(row) == 1 || row.cells[0].trim_end().ends_with(':'));
        let comments = above.iter().all(|row| row.cells[0].starts_with('#') && row.cells.len() != first.cells.len());
        let narrower = above.iter().all(|row| row.extent() < first.extent());
        let sparser = next - top == 1 && filled(&above[0]) < filled(first) && above[0].is_wordy();
        let starts_table = first.is_wordy() && fits_below;
        let heads_data = starts_table && heads_data(first, below);
        if lone
            || comments
            || (after_gap && (narrower || captions) && starts_table && !above.iter().any(is_root))
            || (heads_data && (after_gap || sparser) && is_prose(above))
        {
            top = next;
        }
    }
    top
}

/// Whether rows are unlike a table: few, or uneven. A blank row inside a table doesn't make what is above a title.
fn is_prose(rows: &[Row]) -> bool {
    rows.len() == 1 || rows.iter().any(|row| row.filled().count() == 1 || row.cells[0].trim_end().ends_with(':'))
}

/// Whether `row` is all words, over at least two columns of numbers or dates. One such word may just be a key.
fn heads_data(row: &Row, below: &[Row]) -> bool {
    let is_word = |column: usize| !row.cells[column].trim().is_empty();
    let distinct = row.filled().collect::<HashSet<_>>().len() == row.filled().count();
    distinct
        && below.len() >= 2
        && (0..row.cells.len()).filter(|&column| is_word(column) && holds_data(below, column)).count() >= 2
}

/// Whether a column has values, and all are numbers or dates.
fn holds_data(rows: &[Row], column: usize) -> bool {
    let mut cells =
        rows.iter().filter_map(|row| row.cells.get(column)).filter(|cell| !cell.trim().is_empty()).peekable();
    cells.peek().is_some() && cells.all(|cell| looks_like_data(cell.as_bytes()))
}

fn guess_header(
    first: &Row,
    below: &[Row],
    named: bool,
    options: &ReadOptions,
    warnings: &mut Vec<(u64, String)>,
) -> Result<bool> {
    let is_position = |name: &str| name.parse::<usize>().is_ok();
    let all_required =
        |test: &dyn Fn(&str) -> bool| options.required().next().is_some() && options.required().all(test);
    if named && all_required(&is_position) {
        let cause = "the first row could be a header of numbers or a row of data; say --header or --no-header";
        return Err(Error::ambiguous(cause).at(first.line));
    }
    if named {
        return Ok(true);
    }
    let is_data = |column: usize| looks_like_data(first.cells[column].as_bytes());
    let columns = || (0..first.cells.len()).filter(|&column| !first.cells[column].trim().is_empty());
    let word_over_data = columns().any(|column| !is_data(column) && holds_data(below, column));
    let data_over_data = columns().any(|column| is_data(column) && (below.is_empty() || holds_data(below, column)));
    let recurs = |cell: &str| below.iter().any(|row| row.filled().any(|other| other == cell));
    let by_position =
        all_required(&|name| !first.has_name(name) && name.strip_prefix("column").is_some_and(is_position));

    if (data_over_data && (by_position || !word_over_data)) || (by_position && !word_over_data) {
        let warning = "the first row is read as data, and the columns are called column1, column2 and so on; --header overrides that";
        warnings.push((first.line, warning.to_owned()));
        return Ok(false);
    }
    if by_position || !first.is_wordy() || (!word_over_data && first.filled().any(recurs)) {
        let warning = "the first row is taken for the header, though it may be data; if it is, say --no-header";
        warnings.push((first.line, warning.to_owned()));
    }
    Ok(true)
}
