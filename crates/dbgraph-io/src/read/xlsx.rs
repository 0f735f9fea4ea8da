//! Excel workbooks. A sheet is written out as delimited text, so that it gets the same guesses and rules as a CSV.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};

use arrow::datatypes::SchemaRef;
use calamine::{DataRef, ExcelDateTime, Reader, SheetType, SheetVisible, Xlsx};

use super::delimited::{self, Dressed};
use super::source::Source;
use super::{Batches, Job, decode};
use crate::error::{listed, quoted};
use crate::{DecimalMark, Error, Result, limits};

const FORMAT: &str = "an Excel workbook";
const MOST_ROWS: u32 = 1 << 20;

type Workbook = Xlsx<BufReader<File>>;

pub(super) fn read(source: &Source) -> Result<(SchemaRef, Batches)> {
    let job = &source.job;
    let mut file = source.seekable()?;
    check_size(&file, source)?;
    file.rewind()?;
    let mut workbook: Workbook = decode(FORMAT, || Xlsx::new(BufReader::new(file)))?;

    let sheets = candidates(&workbook, job)?;
    let mut chosen = None;
    for sheet in &sheets {
        let written = write_out(&mut workbook, sheet, source)?;
        let fits = written.width > 0 && delimited::sheet_fits(&written.text)?;
        if fits || (written.width > 0 && chosen.is_none()) {
            chosen = Some((sheet, written));
        }
        if fits {
            break;
        }
    }
    let empty = || Error::content(format!("it is empty: there is no value on {}", listed(&sheets)));
    let (sheet, Sheet { text, width, has_empty_cells, dressed }) = chosen.ok_or_else(empty)?;
    if sheets.last() != Some(sheet) {
        job.warn(None, format!("sheet {} is read, of {}; --sheet picks another", quoted(sheet), listed(&sheets)));
    }
    if has_empty_cells {
        check_formulas(&mut workbook, sheet, job)?;
    }
    delimited::read_sheet(&text, width, dressed)
}

/// Decompresses every part once, to no place, as the sizes that an archive declares needn't be true.
fn check_size(file: &File, source: &Source) -> Result<()> {
    let mut archive = decode(FORMAT, || zip::ZipArchive::new(BufReader::new(file)))?;
    if !archive.file_names().flatten().any(|name| name.to_ascii_lowercase().ends_with("workbook.xml")) {
        return Err(Error::content("it is a ZIP archive, but no .xlsx workbook; unpack it, or save it as .xlsx"));
    }
    let mut total = 0;
    for index in 0..archive.len() {
        let mut part = decode(FORMAT, || archive.by_index(index))?;
        loop {
            source.job.report(None)?;
            match decode(FORMAT, || io::copy(&mut part.by_ref().take(1 << 20), &mut io::sink()))? {
                0 => break,
                count => total += count,
            }
            limits::check_decompressed(total, source.max_decompressed())?;
        }
    }
    Ok(())
}

/// The sheet that was asked for, or else the visible ones, of which the first that fits will be read.
fn candidates(workbook: &Workbook, job: &Job) -> Result<Vec<String>> {
    let sheets = workbook.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet);
    let Some(asked) = &job.options.sheet else {
        return Ok(sheets
            .filter(|sheet| sheet.visible == SheetVisible::Visible)
            .map(|sheet| sheet.name.clone())
            .collect());
    };
    let names: Vec<_> = sheets.map(|sheet| sheet.name.clone()).collect();
    let by_name = names.iter().find(|name| name.trim().to_lowercase() == asked.trim().to_lowercase());
    match by_name.or_else(|| names.get(asked.parse::<usize>().ok()?.checked_sub(1)?)) {
        Some(name) => Ok(vec![name.clone()]),
        None => Err(Error::content(format!("there is no sheet {} (the sheets are {})", quoted(asked), listed(&names)))),
    }
}

/// A sheet as comma-separated text, with one row for each of its own.
struct Sheet {
    text: Source,
    width: usize,
    has_empty_cells: bool,
    dressed: Dressed,
}

fn write_out(workbook: &mut Workbook, sheet: &str, source: &Source) -> Result<Sheet> {
    let job = &source.job;
    let merged = decode(FORMAT, || workbook.merge_cells_by_sheet_name(sheet))?;
    let last_rows: HashMap<_, _> = merged.iter().map(|region| (region.start, region.end.0)).collect();
    let mut cells = decode(FORMAT, || workbook.worksheet_cells_reader(sheet))?;
    let formats: Vec<_> = (cells.styles().iter())
        .map(|style| style.number_format.as_ref().map_or_else(String::new, |format| format.format_code.clone()))
        .collect();
    let mut dressed = Dressed::new();

    let mut rows =
        Rows { out: BufWriter::new(tempfile::tempfile()?), cells: BTreeMap::new(), lines: 0, bytes: 0, source };
    let (mut last, mut width, mut row_bytes, mut has_empty_cells) = (None, 0, 0, false);
    while let Some((cell, style)) = decode(FORMAT, || cells.next_cell_with_style_id())? {
        let (row, column) = cell.get_position();
        let line = u64::from(row) + 1;
        let mut text = String::new();
        let format = formats.get(style).map_or("", String::as_str);
        let is_padding = format.bytes().all(|byte| byte == b'0');
        spell(cell.get_value(), if is_padding { format.len().min(40) } else { 0 }, job, &mut text);
        if matches!(cell.get_value(), DataRef::Int(_) | DataRef::Float(_)) && !is_padding && !is_plain(format) {
            dressed.entry(column as usize).or_insert_with(|| {
                let cause = format!(
                    "the key {} is read as that number, not as its format {} shows it",
                    quoted(&text),
                    quoted(format)
                );
                (line, format!("{cause}; if the format is part of the key, store the column as text"))
            });
        }
        if text.is_empty() {
            has_empty_cells = true;
            continue;
        }
        if column as usize >= limits::COLUMNS {
            return Err(limits::too_many_columns().at(line));
        }
        if text.len() > limits::FIELD_BYTES {
            return Err(limits::field_too_long().at(line));
        }
        if row >= MOST_ROWS || last >= Some((row, column)) {
            return Err(Error::content("a cell is out of its place; is the workbook damaged?").at(line));
        }
        if let Some((earlier, _)) = last.replace((row, column)).filter(|&(earlier, _)| earlier < row) {
            rows.write(earlier)?;
            row_bytes = 0;
        }
        row_bytes += text.len();
        if row_bytes > limits::ROW_BYTES {
            return Err(limits::row_too_long().at(line));
        }
        rows.cells.insert(column, (text, last_rows.get(&(row, column)).map_or(row, |&last| last.max(row))));
        width = width.max(column as usize + 1);
    }
    last.map_or(Ok(()), |(row, _)| rows.write(row))?;
    let text = Source::of_text(rows.out.into_inner().map_err(|error| error.into_error())?, job)?;
    Ok(Sheet { text, width, has_empty_cells, dressed })
}

/// Whether a number format adds nothing that could tell two keys apart.
fn is_plain(format: &str) -> bool {
    ["general", "@", "#", "#,##0"].iter().any(|plain| format.eq_ignore_ascii_case(plain))
}

/// The text of a sheet, as it is written.
struct Rows<'a> {
    out: BufWriter<File>,
    /// By column: a value, and the last row that it holds for. A merged cell holds for all its rows.
    cells: BTreeMap<u32, (String, u32)>,
    lines: u32,
    bytes: u64,
    source: &'a Source,
}

impl Rows<'_> {
    fn write(&mut self, row: u32) -> Result<()> {
        self.source.job.report(None)?;
        (std::mem::replace(&mut self.lines, row)..row).try_for_each(|_| self.out.write_all(b"\n"))?;
        self.cells.retain(|_, &mut (_, last_row)| last_row >= row);
        let mut previous = 0;
        for (&column, (text, _)) in &self.cells {
            (previous..column).try_for_each(|_| self.out.write_all(b","))?;
            write!(self.out, "\"{}\"", text.replace('"', "\"\""))?;
            // A shared string can be used any number of times, so a small workbook may still stand for much text.
            self.bytes += text.len() as u64 + u64::from(column - previous);
            limits::check_decompressed(self.bytes, self.source.max_decompressed())?;
            previous = column;
        }
        Ok(())
    }
}

/// Warns of a formula that was saved without its value, as libraries save them.
fn check_formulas(workbook: &mut Workbook, sheet: &str, job: &Job) -> Result<()> {
    let mut cells = decode(FORMAT, || workbook.worksheet_cells_reader(sheet))?;
    while let Some(cell) = decode(FORMAT, || cells.next_cell_with_formula_metadata())? {
        if cell.formula.is_some() && cell.value == DataRef::Empty {
            let cause = "a formula was saved without its value, and is read as NULL; open the workbook in a spreadsheet and save it";
            job.warn(Some(u64::from(cell.pos.0) + 1), cause);
            break;
        }
    }
    Ok(())
}

/// Spells a cell's value. A whole number formatted as `000` keeps its zeros, since the user sees them.
fn spell(value: &DataRef, zero_padding: usize, job: &Job, text: &mut String) {
    // Writing to a string doesn't fail.
    let _ = match value {
        DataRef::Empty => Ok(()),
        DataRef::SharedString(string) => text.write_str(string),
        DataRef::String(string) | DataRef::DateTimeIso(string) | DataRef::DurationIso(string) => text.write_str(string),
        DataRef::Bool(truth) => write!(text, "{truth}"),
        DataRef::Error(error) => write!(text, "{error}"),
        DataRef::Int(number) => write!(text, "{number:0zero_padding$}"),
        DataRef::Float(number) if number.fract() == 0.0 => write!(text, "{:0zero_padding$}", number + 0.0),
        DataRef::Float(number) if job.options.decimal == Some(DecimalMark::Comma) => {
            text.write_str(&number.to_string().replace('.', ","))
        }
        DataRef::Float(number) => write!(text, "{number}"),
        DataRef::DateTime(moment) => spell_moment(moment, text),
    };
}

fn spell_moment(moment: &ExcelDateTime, text: &mut String) -> std::fmt::Result {
    const LAST_DAY: f64 = 2_958_466.0;
    let days = moment.as_f64();
    if !(0.0..LAST_DAY).contains(&days) {
        return write!(text, "{days}");
    }
    if moment.is_duration() || days < 1.0 {
        let seconds = (days * 86_400.0).round() as u64;
        return write!(text, "{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    }
    let (year, month, day, hour, minute, second, milli) = moment.to_ymd_hms_milli();
    write!(text, "{year:04}-{month:02}-{day:02}")?;
    if (hour, minute, second, milli) != (0, 0, 0, 0) {
        write!(text, " {hour:02}:{minute:02}:{second:02}")?;
    }
    if milli > 0 { write!(text, ".{milli:03}") } else { Ok(()) }
}
