//! Bounds on what a file may hold. They lie far above real files, and keep a damaged one from exhausting memory.

use crate::{Error, Result};

/// The most bytes in one field.
pub const FIELD_BYTES: usize = 16 << 20;

/// The most bytes in one row of a text file, or one JSON record.
pub const ROW_BYTES: usize = 32 << 20;

/// The most columns, nested ones included. A worksheet has as many.
pub const COLUMNS: usize = 16_384;

/// The most levels of lists and objects.
pub const NESTING: usize = 32;

/// A compressed file may always expand to this many bytes.
pub const DECOMPRESSED_BYTES: u64 = 256 << 20;

/// Past [`DECOMPRESSED_BYTES`], a compressed file may expand to this many times its size.
pub const EXPANSION: u64 = 200;

pub(crate) fn too_many_columns() -> Error {
    Error::limit(format!("there are more columns than the limit of {COLUMNS}"))
}

pub(crate) fn too_deep() -> Error {
    Error::limit(format!("values are nested deeper than the limit of {NESTING} levels"))
}

pub(crate) fn field_too_long() -> Error {
    Error::limit(format!("a field is longer than the limit of {} MiB; is a quote left open?", FIELD_BYTES >> 20))
}

pub(crate) fn row_too_long() -> Error {
    Error::limit(format!(
        "a row or a field is longer than the limit ({} MiB a row, {} MiB a field); is a quote left open?",
        ROW_BYTES >> 20,
        FIELD_BYTES >> 20
    ))
}

pub(crate) fn check_decompressed(bytes: u64, most: u64) -> Result<()> {
    if bytes <= most {
        return Ok(());
    }
    Err(Error::limit(format!(
        "it decompresses to more than the limit of {most} bytes; if you trust it, raise --max-decompressed"
    )))
}
