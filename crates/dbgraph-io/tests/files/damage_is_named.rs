use std::ops::ControlFlow;

use arrow::array::record_batch;
use arrow::ipc::writer::StreamWriter;
use dbgraph_io::{Error, Format};
use rand::prelude::*;

use crate::support::{assert_refused, ends, gzip, plain, read, try_read, written};

#[test]
fn a_row_that_does_not_fit_has_its_line() {
    for line_end in ["\n", "\r\n", "\r"] {
        let above = "Title\n\na,b\n\"two\nlines\",x\n\n".to_owned() + &"some,row\n".repeat(20_000);
        for (row, cause) in
            [("1,2,3", "3 fields"), ("1", "1 field"), ("\"1,2", "never closes"), ("\"1\"x,2", "text follows")]
        {
            assert_refused(
                format!("{above}{row}\n1,2\n").replace('\n', line_end),
                ends(),
                &["edges, line 20007:", cause],
            );
        }
    }
    assert_refused("a,\"b\n1,2\n", plain(), &["line 1", "never closes"]);
    assert_eq!(read("a,b\n\"1\"x,2\n", ends().quotes(false)).column(0), ["\"1\"x"]);
}

#[test]
fn json_faults_have_their_line() {
    let first = "{\"a\": 1, \"b\": 2}\n";
    for (row, cause) in [
        ("{\"a\": 1, \"b\": ", "never closes"),
        ("{\"a\": NaN}", "malformed"),
        ("[1, 2]", "must be a JSON object"),
        ("{\"a\": 1, \"a\": 2}", "twice"),
        ("{\"a\": [1]}", "plain value"),
    ] {
        assert_refused(format!("{first}{row}"), plain(), &["line 2", cause]);
    }
    assert_refused(format!("[{first}"), plain(), &["truncated"]);
}

#[test]
fn a_column_or_a_file_that_is_not_there() {
    assert_refused("package,b\n1,2\n", plain().ends("pakage", "b"), &["did you mean 'package'"]);
    assert_refused("a,b,A\n1,2,3\n", plain().ends(" a", "b"), &["column 1", "column 3"]);
    assert_refused("", plain(), &["empty"]);
    assert_refused(b"\xd0\xcf\x11\xe0\xa1\xb1", plain(), &["save it as .xlsx"]);
    assert_eq!(read("a,b\n", ends()).batch.num_rows(), 0);
}

#[test]
fn a_file_cut_short_is_refused_and_a_changed_byte_is_no_panic() {
    let batch = record_batch!(("a", Utf8, ["bike", "wheel"]), ("b", Int64, [Some(1), None])).unwrap();
    let csv = written(&batch, Format::Csv);
    let mut files = [Format::Parquet, Format::Arrow, Format::Xlsx].map(|format| written(&batch, format)).to_vec();
    files.extend([gzip(&csv), zstd::encode_all(&csv[..], 1).unwrap()]);
    let mut random = StdRng::seed_from_u64(1);
    for file in files {
        for _ in 0..60 {
            assert_refused(&file[..random.random_range(8..file.len())], plain(), &["truncated or damaged"]);
            let mut changed = file.clone();
            changed[random.random_range(0..file.len())] = random.random();
            assert!(try_read(changed, plain()).err().is_none_or(|error| error.to_string().starts_with("edges")));
        }
    }
}

#[test]
fn an_arrow_stream_ends_at_its_mark() {
    let batch = record_batch!(("a", Int64, [1, 2])).unwrap();
    let mut writer = StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    writer.write(&batch).unwrap();
    let stream = writer.into_inner().unwrap();
    read(&stream[..stream.len() - 8], plain()).assert_warned(&["cut short"]);
    assert_refused(stream.repeat(2), plain(), &["more follows"]);
}

#[test]
fn the_progress_callback_cancels() {
    let options = plain()
        .on_progress(|done| if done.fraction > Some(0.5) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) });
    assert!(matches!(try_read("a,b\n".to_owned() + &"1,2\n".repeat(100_000), options), Err(Error::Cancelled)));
}
