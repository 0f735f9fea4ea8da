//! One function for each thing that DBGraph parses itself. Each takes any bytes, and panics only if it finds a fault.
//!
//! `fuzz/` runs them under libFuzzer. They are in the workspace so that its tests can replay `inputs/`.

mod database;
mod sample;

use std::sync::LazyLock;

use arrow::array::RecordBatchReader;
use dbgraph_io::{ColumnType, ReadOptions};
use dbgraph_query::{Predicate, Query};
use dbgraph_store::{Store, codec};

pub use crate::database::{catalog, page};

/// Reads a text file as `import` does, and as a graph command does. What the first pass accepts, the second must convert.
pub fn text(bytes: &[u8]) {
    // Other crates decode these, and their panics are caught.
    if [&b"PAR1"[..], b"ARROW1", b"PK", b"\xff\xff", b"\x1f\x8b", b"\x28\xb5"]
        .iter()
        .any(|mark| bytes.starts_with(mark))
    {
        return;
    }
    let with_ends = ReadOptions::new().ends("a", "b").column_type("w", ColumnType::Number);
    let declared =
        ReadOptions::new().trim(true).column_type("w", ColumnType::Decimal).column_type("d", ColumnType::Date);
    for options in [ReadOptions::new(), with_ends, declared] {
        let Ok(reader) = dbgraph_io::read_from(bytes, "input", &options) else { continue };
        let schema = reader.schema();
        for batch in reader {
            assert_eq!(batch.expect("the first pass has seen every value").schema(), schema);
        }
    }
}

/// Parses a `--where` condition, and applies it to columns of many types. No row may pass both it and its negation.
pub fn condition(bytes: &[u8]) {
    static TABLE: LazyLock<Query> = LazyLock::new(|| {
        let store = Store::new(sample::runtime());
        sample::load(&store, "kinds", sample::kinds(), &Default::default()).expect("the sample loads");
        Query::of_table(store.snapshot().table("kinds").expect("it was just loaded"))
    });
    let Ok(predicate) = Predicate::parse(&String::from_utf8_lossy(bytes)) else { return };
    let count = |query: dbgraph_store::Result<Query>| query.and_then(|query| query.explain().and(query.count()));
    if let Ok(passing) = TABLE.select(predicate.clone()) {
        assert_eq!(count(passing.select(!predicate)).ok(), Some(0));
        assert!(count(Ok(passing)).is_ok());
    }
}

/// Decodes a partition of a column. The first byte picks the column, and the others are edits to its bytes.
pub fn chunk(bytes: &[u8]) {
    let Some((&column, edits)) = bytes.split_first() else { return };
    let kinds = sample::kinds();
    let original = kinds.column(usize::from(column) % kinds.num_columns());
    let mut encoded = codec::encode(original).expect("the sample encodes");
    database::edit(&mut encoded, edits);
    if let Ok(array) = codec::decode(&encoded, original.data_type(), original.len()) {
        array.to_data().validate_full().expect("a decoded array is valid");
        let again = codec::encode(&array).and_then(|bytes| codec::decode(&bytes, array.data_type(), array.len()));
        assert_eq!(&again.expect("a decoded array encodes"), &array);
    }
}
