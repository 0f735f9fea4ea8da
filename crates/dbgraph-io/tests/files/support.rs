use std::io::Write;
use std::sync::{Arc, Mutex};

use arrow::array::{RecordBatch, RecordBatchIterator, RecordBatchReader};
use arrow::datatypes::DataType;
use dbgraph_io::render::spell;
use dbgraph_io::{Error, Format, ReadOptions, WriteOptions};

/// All that came of reading a file.
#[derive(Debug)]
pub struct Outcome {
    pub batch: RecordBatch,
    pub warnings: Vec<String>,
}

impl Outcome {
    pub fn names(&self) -> Vec<&str> {
        self.batch.schema_ref().fields().iter().map(|field| field.name().as_str()).collect()
    }

    pub fn types(&self) -> Vec<DataType> {
        self.batch.columns().iter().map(|column| column.data_type().clone()).collect()
    }

    /// A column as text, with `∅` for NULL.
    pub fn column(&self, column: usize) -> Vec<String> {
        spell(self.batch.column(column)).unwrap().into_iter().map(|cell| cell.unwrap_or("∅".to_owned())).collect()
    }

    #[track_caller]
    pub fn assert_warned(&self, parts: &[&str]) {
        let has_all = |warning: &String| parts.iter().all(|part| warning.contains(part));
        assert!(self.warnings.iter().any(has_all), "{parts:?} in {:?}", self.warnings);
    }
}

pub fn try_read(bytes: impl AsRef<[u8]>, options: ReadOptions) -> Result<Outcome, Error> {
    let warnings = Arc::new(Mutex::new(Vec::new()));
    let heard = Arc::clone(&warnings);
    let options = options.on_warning(move |warning| heard.lock().unwrap().push(warning.to_owned()));
    let reader = dbgraph_io::read_from(bytes.as_ref(), "edges", &options)?;
    let schema = reader.schema();
    let batch = arrow::compute::concat_batches(&schema, &reader.collect::<Result<Vec<_>, _>>()?)?;
    Ok(Outcome { batch, warnings: warnings.lock().unwrap().clone() })
}

#[track_caller]
pub fn read(bytes: impl AsRef<[u8]>, options: ReadOptions) -> Outcome {
    try_read(bytes, options).unwrap()
}

#[track_caller]
pub fn assert_refused(bytes: impl AsRef<[u8]>, options: ReadOptions, parts: &[&str]) {
    let message = try_read(bytes, options).unwrap_err().to_string();
    assert!(parts.iter().all(|part| message.contains(part)), "{parts:?} in {message:?}");
}

/// The options of `import`.
pub fn plain() -> ReadOptions {
    ReadOptions::new()
}

/// The options of a graph command on the columns `a` and `b`.
pub fn ends() -> ReadOptions {
    ReadOptions::new().ends("a", "b")
}

pub fn stream(batch: &RecordBatch) -> impl RecordBatchReader + use<> {
    RecordBatchIterator::new([Ok(batch.clone())], batch.schema())
}

pub fn written(batch: &RecordBatch, format: Format) -> Vec<u8> {
    let mut bytes = Vec::new();
    dbgraph_io::write_to(&mut bytes, stream(batch), &WriteOptions::new().format(format)).unwrap();
    bytes
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}
