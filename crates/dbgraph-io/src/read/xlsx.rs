//! Excel workbooks. A sheet is written out as delimited text, so that it gets the same guesses and rules as a CSV.

use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};

use arrow::datatypes::SchemaRef;
use calamine::{DataRef, ExcelDateTime, Reader, SheetType, SheetVisible, Xlsx};

use super::source::Source;
use super::{Batches, Job, decode, delimited};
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
    for (position, sheet) in sheets.iter().enumerate() {
        let (text, width) = write_out(&mut workbook, sheet, source)?;
        if width == 0 {
            continue;
        }
        if position + 1 < sheets.len() {
            job.warn(None, format!("sheet {} is read, of {}; --sheet picks another", quoted(sheet), listed(&sheets)));
        }
        return delimited::read_sheet(&Source::of_text(text, job)?, width);
    }
    Err(Error::content(format!("it is empty: there is no value on {}", listed(&sheets))))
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

/// The sheet that was asked for, or else the visible ones, of which the first with a value will be read.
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

/// Writes a sheet as comma-separated text with one row for each of its own. Also returns the number of columns.
fn write_out(workbook: &mut Workbook, sheet: &str, source: &Source) -> Result<(File, usize)> {
    let job = &source.job;
    let mut cells = decode(FORMAT, || workbook.worksheet_cells_reader(sheet))?;
    let zero_padding: Vec<_> = (cells.styles().iter())
        .map(|style| style.number_format.as_ref().map_or("", |format| &format.format_code))
        .map(|code| if code.bytes().all(|byte| byte == b'0') { code.len().min(40) } else { 0 })
        .collect();

    let mut out = BufWriter::new(tempfile::tempfile()?);
    let mut text = String::new();
    let (mut last, mut width, mut bytes) = (None, 0, 0);
    while let Some((cell, style)) = decode(FORMAT, || cells.next_cell_with_style_id())? {
        let (row, column) = cell.get_position();
        let line = u64::from(row) + 1;
        text.clear();
        spell(cell.get_value(), zero_padding.get(style).copied().unwrap_or(0), job, &mut text);
        if text.is_empty() {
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
        let (last_row, last_column) = last.replace((row, column)).unwrap_or((0, 0));
        if row > last_row {
            job.report(None)?;
        }
        let commas = if row > last_row { column } else { column - last_column };
        (last_row..row).try_for_each(|_| out.write_all(b"\n"))?;
        (0..commas).try_for_each(|_| out.write_all(b","))?;
        write!(out, "\"{}\"", text.replace('"', "\"\""))?;
        width = width.max(column as usize + 1);
        // A shared string can be used any number of times, so a small workbook may still stand for much text.
        bytes += text.len() as u64 + u64::from(commas);
        limits::check_decompressed(bytes, source.max_decompressed())?;
    }
    Ok((out.into_inner().map_err(|error| error.into_error())?, width))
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
