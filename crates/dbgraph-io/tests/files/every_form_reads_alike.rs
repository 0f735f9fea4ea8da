//! A seeded table is saved in a seeded mix of forms, and must come back as the values that it was made from.

use std::sync::Arc;

use arrow::array::{ArrayRef, Date32Array, Float64Array, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::Date32Type;
use arrow::ipc::CompressionType;
use arrow::ipc::writer::{FileWriter, IpcWriteOptions, StreamWriter};
use chrono::{Datelike, NaiveDate};
use dbgraph_io::{ColumnType, DateOrder, DecimalMark, Error, Format, ReadOptions};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use rand::prelude::*;

use crate::support::{gzip, read, try_read, written};

const NAMES: [&str; 4] = ["parent", "child", "qty", "since"];

/// Keys that a reader is tempted to change, or that need quotes. All are in Windows-1252.
const TRICKY: [&str; 18] = [
    "007",
    "7",
    "1.10",
    "1.1",
    "NA",
    "1e10",
    "12345678901234567890",
    "Müller",
    "café €",
    "a,b",
    "a;b",
    "a|b",
    "a\tb",
    "5\" nail",
    "two\nlines",
    "true",
    "2024-01-05",
    "#3",
];

struct Row {
    ends: [Option<String>; 2],
    cents: i64,
    since: NaiveDate,
}

struct Table {
    rows: Vec<Row>,
    has_integer_keys: bool,
}

impl Table {
    fn new(random: &mut StdRng, most_rows: usize) -> Self {
        let has_integer_keys = random.random();
        let last_day = if random.random_ratio(1, 5) { 12 } else { 28 };
        let rows = (0..random.random_range(3..most_rows)).map(|row| {
            let mut key = || match (has_integer_keys, row) {
                (true, _) => random.random_range(-5..3000).to_string(),
                (false, 0) => "frame".to_owned(),
                (false, _) => (*TRICKY.choose(random).unwrap()).to_owned(),
            };
            let ends = [Some(key()).filter(|_| row % 7 != 2), Some(key())];
            let (month, day) = (random.random_range(1..=12), random.random_range(1..=last_day));
            let since = NaiveDate::from_ymd_opt(random.random_range(1990..2030), month, day).unwrap();
            Row { ends, cents: random.random_range(-1000..500_000_000) >> random.random_range(0..24), since }
        });
        Table { rows: rows.collect(), has_integer_keys }
    }

    fn batch(&self) -> RecordBatch {
        let end = |end: usize| -> ArrayRef {
            let keys = self.rows.iter().map(|row| row.ends[end].as_deref());
            match self.has_integer_keys {
                true => Arc::new(keys.map(|key| key.map(|key| key.parse::<i64>().unwrap())).collect::<Int64Array>()),
                false => Arc::new(keys.collect::<StringArray>()),
            }
        };
        let weights = Float64Array::from_iter_values(self.rows.iter().map(|row| row.cents as f64 / 100.0));
        let dates = Date32Array::from_iter_values(self.rows.iter().map(|row| Date32Type::from_naive_date(row.since)));
        let columns = [end(0), end(1), Arc::new(weights), Arc::new(dates)];
        RecordBatch::try_from_iter_with_nullable(
            NAMES.into_iter().zip(columns).map(|(name, column)| (name, column, true)),
        )
        .unwrap()
    }
}

#[derive(Debug)]
struct Form {
    delimiter: char,
    declares_delimiter: bool,
    line_end: &'static str,
    ends_last_line: bool,
    quotes_all: bool,
    title: &'static [&'static str],
    /// `None` for no header.
    header: Option<[&'static str; 4]>,
    empty_rows: bool,
    empty_columns: [usize; 2],
    decimal: DecimalMark,
    thousands: &'static str,
    date: &'static str,
    float_parents: bool,
    encoding: &'static str,
    compression: &'static str,
}

impl Form {
    fn new(random: &mut StdRng) -> Self {
        fn pick<T: Copy>(random: &mut StdRng, choices: &[T]) -> T {
            *choices.choose(random).unwrap()
        }
        let decimal = pick(random, &[DecimalMark::Point, DecimalMark::Comma]);
        let headers =
            [Some(NAMES), Some(["PARENT", "Child", "Qty", "SINCE"]), Some([" parent", "child ", " qty ", "since"])];
        let header = if random.random_ratio(1, 6) { None } else { pick(random, &headers) };
        let titles: [&[&str]; 4] = [&[], &[], &["Bill of materials"], &["Parts list", "Exported on 3 May 2024", ""]];
        Form {
            delimiter: pick(random, &[',', ';', '\t', '|']),
            declares_delimiter: random.random_ratio(1, 6),
            line_end: pick(random, &["\n", "\r\n", "\r"]),
            ends_last_line: random.random(),
            quotes_all: random.random_ratio(1, 4),
            title: if header.is_some() { pick(random, &titles) } else { &[] },
            header,
            empty_rows: random.random_ratio(1, 3),
            empty_columns: if header.is_some() { [pick(random, &[0, 0, 1]), pick(random, &[0, 0, 2])] } else { [0; 2] },
            decimal,
            thousands: pick(
                random,
                &["", "", if decimal == DecimalMark::Point { "," } else { "." }, " ", "\u{a0}", "'"],
            ),
            date: pick(
                random,
                &["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%-m/%-d/%Y", "%d-%b-%Y", "%B %-d, %Y"],
            ),
            float_parents: random.random_ratio(1, 3),
            encoding: pick(random, &["utf-8", "utf-8 marked", "utf-16le", "utf-16be", "windows-1252"]),
            compression: pick(random, &["", "", "gzip", "zstd"]),
        }
    }

    fn number(&self, cents: i64) -> String {
        let whole = (cents.abs() / 100).to_string();
        let groups: Vec<_> = whole.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
        let mark = if self.decimal == DecimalMark::Point { '.' } else { ',' };
        format!("{}{}{mark}{:02}", if cents < 0 { "-" } else { "" }, groups.join(self.thousands), cents.abs() % 100)
    }

    fn line(&self, cells: [String; 4]) -> String {
        let quote = |cell: String| match self.quotes_all || cell.contains([self.delimiter, '"', '\n']) {
            true => format!("\"{}\"", cell.replace('"', "\"\"")),
            false => cell,
        };
        let [before, after] = self.empty_columns.map(|count| vec![String::new(); count]);
        [before, cells.map(quote).to_vec(), after].concat().join(&self.delimiter.to_string())
    }

    fn text(&self, table: &Table) -> String {
        let mut lines = Vec::from_iter(self.declares_delimiter.then(|| format!("sep={}", self.delimiter)));
        lines.extend(self.title.iter().map(|&line| line.to_owned()));
        lines.extend(self.header.map(|names| self.line(names.map(str::to_owned))));
        for (position, row) in table.rows.iter().enumerate() {
            let suffix = if self.float_parents && table.has_integer_keys { ".0" } else { "" };
            let parent = row.ends[0].as_ref().map(|key| format!("{key}{suffix}")).unwrap_or_default();
            let date = row.since.format(self.date).to_string();
            lines.push(self.line([parent, row.ends[1].clone().unwrap(), self.number(row.cents), date]));
            if self.empty_rows && position % 5 < 2 {
                lines.push(if position % 5 == 0 { String::new() } else { self.line(Default::default()) });
            }
        }
        lines.join(self.line_end) + if self.ends_last_line { self.line_end } else { "" }
    }

    fn bytes(&self, text: &str) -> Vec<u8> {
        let marked = format!("\u{feff}{text}");
        let bytes = match self.encoding {
            "utf-8" => text.into(),
            "utf-8 marked" => marked.into_bytes(),
            "utf-16le" => marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            "utf-16be" => marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            _ => encoding_rs::WINDOWS_1252.encode(text).0.into_owned(),
        };
        match self.compression {
            "gzip" => gzip(&bytes),
            "zstd" => zstd::encode_all(&bytes[..], 1).unwrap(),
            _ => bytes,
        }
    }
}

fn as_graph_command(names: [&str; 4]) -> ReadOptions {
    let options = ReadOptions::new().columns(names).ends(names[0], names[1]);
    options.column_type(names[2], ColumnType::Number).column_type(names[3], ColumnType::Date)
}

#[test]
fn delimited_text() {
    let mut ambiguous = 0;
    for seed in 0..400 {
        let mut random = StdRng::seed_from_u64(seed);
        // The large tables cross the ends of buffers and of batches.
        let table = Table::new(&mut random, if seed % 200 == 0 { 20_000 } else { 25 });
        let form = Form::new(&mut random);
        let text = form.text(&table);
        let context = format!("seed {seed}, {form:?}\n{}", text.chars().take(1500).collect::<String>());

        let mut readings = vec![match form.header {
            Some(_) => as_graph_command(NAMES),
            None => as_graph_command(["column1", "column2", "column3", "column4"]),
        }];
        // Without the ends, pandas' parents are floats, and a first row of text may be a header.
        if form.header.is_some() && !(form.float_parents && table.has_integer_keys) {
            readings.push(ReadOptions::new());
        }
        for options in readings {
            let outcome = try_read(form.bytes(&text), options.clone());
            let asks_for_order = match &outcome {
                Ok(outcome) => outcome.warnings.iter().any(|warning| warning.contains("--date-order")),
                Err(error) => matches!(error, Error::Ambiguous { .. }) && error.to_string().contains("--date-order"),
            };
            let outcome = if asks_for_order {
                assert!(table.rows.iter().all(|row| row.since.day() <= 12), "{context}");
                ambiguous += 1;
                let order = if form.date.starts_with("%d") { DateOrder::DayFirst } else { DateOrder::MonthFirst };
                try_read(form.bytes(&text), options.date_order(order))
            } else {
                outcome
            };
            let outcome = outcome.unwrap_or_else(|error| panic!("{error}\n{context}"));
            assert_eq!(outcome.batch.columns(), table.batch().columns(), "{:?}\n{context}", outcome.warnings);
        }
    }
    assert!(ambiguous > 0);
}

#[test]
fn json_lines_and_arrays() {
    for seed in 0..100 {
        let mut random = StdRng::seed_from_u64(seed);
        let (table, form) = (Table::new(&mut random, 25), Form::new(&mut random));
        let object = |row: &Row| {
            let [parent, child] = [0, 1].map(|end| match &row.ends[end] {
                Some(key) if table.has_integer_keys => {
                    key.clone() + if end == 0 && form.float_parents { ".0" } else { "" }
                }
                key => serde_json::to_string(key).unwrap(),
            });
            let values = [parent, child, format!("{:?}", row.cents as f64 / 100.0), format!("\"{}\"", row.since)];
            let members = form.header.unwrap_or(NAMES).into_iter().zip(values);
            let mut members: Vec<_> = members
                .filter(|(_, value)| value != "null" || form.empty_rows)
                .map(|(name, value)| format!("\"{name}\": {value}"))
                .collect();
            members.shuffle(&mut random);
            format!("{{{}}}", members.join(if form.quotes_all { ",\n  " } else { "," }))
        };
        let objects: Vec<_> = table.rows.iter().map(object).collect();
        let text = if seed % 2 == 0 { objects.join(form.line_end) } else { format!("[\n{}\n]", objects.join(",\n")) };
        let outcome =
            try_read(form.bytes(&text), as_graph_command(NAMES)).unwrap_or_else(|error| panic!("{error}\n{text}"));
        assert_eq!(outcome.batch, table.batch(), "{text}");
    }
}

#[test]
fn workbooks() {
    for seed in 0..12 {
        let batch = Table::new(&mut StdRng::seed_from_u64(seed), 25).batch();
        assert_eq!(read(written(&batch, Format::Xlsx), as_graph_command(NAMES)).batch, batch, "seed {seed}");
    }
}

#[test]
fn parquet_and_arrow_with_every_codec() {
    let batch = Table::new(&mut StdRng::seed_from_u64(1), 300).batch();
    let mut files = Vec::new();
    let (gzip_level, zstd_level, brotli_level) = Default::default();
    let levelled = [Compression::GZIP(gzip_level), Compression::ZSTD(zstd_level), Compression::BROTLI(brotli_level)];
    let plain = [Compression::UNCOMPRESSED, Compression::SNAPPY, Compression::LZ4, Compression::LZ4_RAW];
    for codec in plain.into_iter().chain(levelled) {
        let properties = WriterProperties::builder().set_compression(codec).build();
        let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties)).unwrap();
        writer.write(&batch).unwrap();
        files.push(writer.into_inner().unwrap());
    }
    for codec in [None, Some(CompressionType::LZ4_FRAME), Some(CompressionType::ZSTD)] {
        let options = IpcWriteOptions::default().try_with_compression(codec).unwrap();
        let mut file = FileWriter::try_new_with_options(Vec::new(), &batch.schema(), options.clone()).unwrap();
        let mut stream = StreamWriter::try_new_with_options(Vec::new(), &batch.schema(), options).unwrap();
        file.write(&batch).and_then(|()| stream.write(&batch)).unwrap();
        files.extend([file.into_inner().unwrap(), stream.into_inner().unwrap()]);
    }
    files.push(gzip(&files[0]));
    for (position, file) in files.iter().enumerate() {
        let outcome = read(file, ReadOptions::new().columns(["SINCE", "parent"]));
        assert_eq!(outcome.batch.columns(), batch.project(&[3, 0]).unwrap().columns(), "file {position}");
        assert_eq!(outcome.warnings, [""; 0]);
    }
}
