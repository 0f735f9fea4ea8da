use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::ipc::CompressionType;
use arrow::ipc::writer::{FileWriter, IpcWriteOptions, StreamWriter};
use dbgraph_io::{Format, limits};

use crate::support::{assert_refused, gzip, plain, read, written};

#[test]
fn field_size() {
    let field = "x".repeat(limits::FIELD_BYTES + 1);
    assert_refused(format!("a,b\n1,{field}\n"), plain().delimiter(','), &["line 2", "limit of 16 MiB"]);
}

#[test]
fn columns() {
    let header = |count: usize| (0..count).map(|column| format!("c{column}")).collect::<Vec<_>>().join(",");
    assert_eq!(read(header(limits::COLUMNS), plain()).batch.num_columns(), limits::COLUMNS);
    assert_refused(header(limits::COLUMNS + 1), plain(), &["limit of 16384"]);
    let object = format!("{{\"{}\": 1}}", header(limits::COLUMNS + 1).replace(',', "\": 1, \""));
    assert_refused(object, plain(), &["limit of 16384"]);
}

#[test]
fn nesting() {
    let nested = |depth: usize| format!("{{\"a\": {}1{}}}", "[".repeat(depth - 1), "]".repeat(depth - 1));
    assert_eq!(read(nested(limits::NESTING), plain()).batch.num_rows(), 1);
    assert_refused(nested(limits::NESTING + 1), plain(), &["limit of 32 levels"]);
    assert_refused(nested(100_000), plain(), &["limit of 32 levels"]);
}

#[test]
fn nesting_in_parquet() {
    // A footer alone, in Thrift's compact encoding: a version, and a list of groups that have one child each.
    let group = b"\x35\x02\x18\x01a\x15\x02\x00";
    let footer = [&b"\x15\x02\x19\xfc\x80\x80\x01"[..], &group.repeat(1 << 14), b"\x00"].concat();
    let file = [&b"PAR1"[..], &footer, &(footer.len() as u32).to_le_bytes(), b"PAR1"].concat();
    assert_refused(file, plain(), &["limit of 32 levels"]);

    let lists = format!("{{\"a\": {}1{}}}", "[".repeat(20), "]".repeat(20));
    let batch = read(lists, plain()).batch;
    assert_eq!(read(written(&batch, Format::Parquet), plain()).batch.columns(), batch.columns());
}

#[test]
fn decompressed_size() {
    let texts = StringArray::from_iter_values((0..20).map(|_| "x".repeat(10_000)));
    let batch = RecordBatch::try_from_iter([("a", Arc::new(texts) as ArrayRef)]).unwrap();
    let options = IpcWriteOptions::default().try_with_compression(Some(CompressionType::ZSTD)).unwrap();
    let mut file = FileWriter::try_new_with_options(Vec::new(), &batch.schema(), options.clone()).unwrap();
    let mut stream = StreamWriter::try_new_with_options(Vec::new(), &batch.schema(), options).unwrap();
    file.write(&batch).and_then(|()| stream.write(&batch)).unwrap();
    let csv = written(&batch, Format::Csv);
    for file in [
        gzip(&csv),
        zstd::encode_all(&csv[..], 1).unwrap(),
        written(&batch, Format::Parquet),
        written(&batch, Format::Xlsx),
        file.into_inner().unwrap(),
        stream.into_inner().unwrap(),
    ] {
        assert_refused(&file, plain().max_decompressed(100_000), &["100000 bytes", "--max-decompressed"]);
        assert_eq!(read(&file, plain().max_decompressed(400_000)).batch.columns(), batch.columns());
    }
}
