//! The kinds of file, and their names.

use std::path::Path;
use std::str::FromStr;

use crate::Error;
use crate::error::quoted;

/// A kind of file that holds a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Delimited text. It is written with commas.
    Csv,
    /// Delimited text with tabs.
    Tsv,
    /// JSON Lines. One array of objects is read too.
    Json,
    /// Apache Parquet.
    Parquet,
    /// Arrow IPC. It is written as a file; a stream is read too.
    Arrow,
    /// An Excel workbook.
    Xlsx,
}

impl Format {
    /// The format that a path's extension stands for.
    pub(crate) fn of_path(path: &Path) -> Option<Self> {
        path.extension()?.to_str()?.parse().ok()
    }
}

/// Parses a format's name or one of its extensions, in any letter case.
impl FromStr for Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        match name.to_ascii_lowercase().as_str() {
            "csv" => Ok(Format::Csv),
            "tsv" | "tab" => Ok(Format::Tsv),
            "json" | "jsonl" | "ndjson" => Ok(Format::Json),
            "parquet" | "pq" => Ok(Format::Parquet),
            "arrow" | "arrows" | "feather" | "ipc" => Ok(Format::Arrow),
            "xlsx" | "xlsm" => Ok(Format::Xlsx),
            _ => Err(Error::Invalid(format!(
                "there is no format {}; the formats are csv, tsv, json, parquet, arrow and xlsx",
                quoted(name)
            ))),
        }
    }
}
