//! Reading a clean CSV with every guess on, against the arrow crate's reader, which is given the schema.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::csv::ReaderBuilder;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::error::ArrowError;
use dbgraph::io::{ColumnType, ReadOptions};
use dbgraph_benches::data::Data;
use dbgraph_benches::report::{count, header, millis, ratio, row};
use dbgraph_benches::{Result, timing};
use rand::prelude::*;

/// That of our reader, so that the two streams can be compared batch by batch.
const BATCH_ROWS: usize = 8192;
const ROUNDS: usize = 3;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Content {
    /// Two integer keys
    Integers,
    /// Two text keys
    Text,
    /// Two integer keys and a weight with two decimals
    Prices,
    /// Two integer keys and a float weight in all its digits
    Floats,
}

impl Content {
    fn describe(self) -> (&'static str, SchemaRef) {
        use DataType::{Float64, Int64, Utf8};
        let (title, types) = match self {
            Self::Integers => ("Integer keys", vec![Int64, Int64]),
            Self::Text => ("Text keys", vec![Utf8, Utf8]),
            Self::Prices => ("Integer keys, weights such as 12.50", vec![Int64, Int64, Float64]),
            Self::Floats => ("Integer keys, weights of 17 digits", vec![Int64, Int64, Float64]),
        };
        let fields = ["src", "dst", "weight"].into_iter().zip(types).map(|(name, kind)| Field::new(name, kind, true));
        (title, Arc::new(Schema::new(fields.collect::<Vec<_>>())))
    }

    fn write(self, path: &Path, edges: usize, seed: u64) -> Result {
        let mut out = BufWriter::new(File::create(path)?);
        let names: Vec<_> = self.describe().1.fields().iter().map(|field| field.name().clone()).collect();
        writeln!(out, "{}", names.join(","))?;
        let mut rng = SmallRng::seed_from_u64(seed);
        for _ in 0..edges {
            let [from, to] = [(); 2].map(|()| rng.random_range(0..=edges / 5));
            match self {
                Self::Integers => writeln!(out, "{from},{to}"),
                Self::Text => writeln!(out, "part-{from},part-{to}"),
                Self::Prices => {
                    writeln!(out, "{from},{to},{}.{:02}", rng.random_range(0..500), rng.random_range(0..100))
                }
                Self::Floats => writeln!(out, "{from},{to},{:?}", rng.random::<f64>() * 100.0),
            }?;
        }
        Ok(out.flush()?)
    }
}

pub fn run(data: &Data, only: Option<Content>) -> Result {
    let edges = (1e7 * data.scale) as usize;
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("edges.csv");
    header(
        &format!("Reading a CSV of {} edges", count(edges)),
        &["File", "MB", "arrow", "As a graph command", "Over arrow", "As `import`", "Over arrow"],
    );
    for &content in only.as_ref().map_or(<Content as clap::ValueEnum>::value_variants(), std::slice::from_ref) {
        content.write(&path, edges, data.seed)?;
        let (title, schema) = content.describe();
        let theirs = || -> Result<_> {
            let reader = ReaderBuilder::new(schema.clone()).with_header(true).with_batch_size(BATCH_ROWS);
            Ok(reader.build(File::open(&path)?)?)
        };
        let mut with_ends = ReadOptions::new().ends("src", "dst");
        if schema.fields().len() > 2 {
            with_ends = with_ends.column_type("weight", ColumnType::Number);
        }
        let ours = [with_ends, ReadOptions::new()];
        for options in &ours {
            if !dbgraph::io::read(&path, options)?.map(Result::ok).eq(theirs()?.map(Result::ok)) {
                return Err(format!("the two readers disagree on: {title}").into());
            }
        }

        // The readers take turns, so that a slow spell of the machine falls on all of them.
        let mut times = [(); 3].map(|()| Vec::new());
        for _ in 0..ROUNDS {
            for (reader, times) in times.iter_mut().enumerate() {
                let (rows, time) = timing::once(|| match ours.get(reader) {
                    Some(options) => drain(dbgraph::io::read(&path, options)?),
                    None => drain(theirs()?),
                });
                if rows? != edges {
                    return Err(format!("a reader lost rows of: {title}").into());
                }
                times.push(time);
            }
        }
        let [command, import, arrow] = times.map(|mut times| *times.select_nth_unstable(ROUNDS / 2).1);
        let megabytes = count((path.metadata()?.len() / 1_000_000) as usize);
        let against = |time| [millis(time), ratio(time, arrow)];
        row(&[&[title.to_owned(), megabytes, millis(arrow)][..], &against(command), &against(import)].concat());
    }
    Ok(())
}

fn drain(batches: impl Iterator<Item = Result<RecordBatch, ArrowError>>) -> Result<usize> {
    batches.map(|batch| Ok(batch?.num_rows())).sum()
}
