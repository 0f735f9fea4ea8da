//! Where the benchmarks' tables come from.

use std::fs::File;
use std::path::{Path, PathBuf};

use arrow::array::{RecordBatch, RecordBatchIterator, RecordBatchReader};
use arrow::compute::concat_batches;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use crate::Result;
use crate::generate::{Shape, Tables, with_random_column};

/// The options that every benchmark takes.
#[derive(Clone, Debug, clap::Args)]
pub struct Data {
    /// An extra folder of Parquet tables, such as OpenFlights' or those of workloads/generate.py. May be repeated
    #[arg(long = "data", value_name = "FOLDER", global = true)]
    pub folders: Vec<PathBuf>,

    /// The seed of generated tables
    #[arg(long, default_value_t = 1, global = true)]
    pub seed: u64,

    /// The size of generated tables, relative to the workloads'
    #[arg(long, default_value_t = 1.0, global = true)]
    pub scale: f64,
}

impl Default for Data {
    fn default() -> Self {
        Self { folders: Vec::new(), seed: 1, scale: 1.0 }
    }
}

impl Data {
    /// The file `NAME.parquet` in an extra folder or in `datasets/`, or in a folder just below one of them.
    pub fn find(&self, name: &str) -> Option<PathBuf> {
        let datasets = Path::new(env!("CARGO_MANIFEST_DIR")).join("../datasets");
        let below = |folder: &Path| folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        (self.folders.iter().chain([&datasets]))
            .flat_map(|folder| [folder.clone()].into_iter().chain(below(folder)))
            .map(|folder| folder.join(format!("{name}.parquet")))
            .find(|path| path.is_file())
    }

    /// The whole of the table that [`find`](Self::find) finds.
    pub fn table(&self, name: &str) -> Result<RecordBatch> {
        let path = self.find(name).ok_or_else(|| format!("no {name}.parquet found; name its folder with --data"))?;
        let batches = ParquetRecordBatchReaderBuilder::try_new(File::open(path)?)?.with_batch_size(1 << 16).build()?;
        let schema = batches.schema();
        Ok(concat_batches(&schema, &batches.collect::<Result<Vec<_>, _>>()?)?)
    }

    /// The graph `bom` (which has a column `qty`), `tree`, `history` or `network`.
    ///
    /// It is read if a data folder holds it and neither seed nor scale was changed, and generated otherwise.
    pub fn graph(&self, name: &str) -> Result<Tables> {
        if self.seed == 1 && self.scale == 1.0 && self.find(name).is_some() {
            return Ok(Tables { edges: self.table(name)?, starts: self.table(&format!("{name}_start"))? });
        }
        let shape = match name {
            "bom" => Shape::bom,
            "tree" => Shape::tree,
            "history" => Shape::history,
            "network" => Shape::network,
            _ => return Err(format!("there is no generated graph '{name}'").into()),
        };
        let mut tables = shape(self.seed, self.scale).tables(self.seed);
        if name == "bom" {
            tables.edges = with_random_column(&tables.edges, "qty", 1..5, self.seed);
        }
        Ok(tables)
    }

    /// The same options, with generated tables `factor` times the size.
    pub fn scaled(&self, factor: f64) -> Self {
        Self { scale: self.scale * factor, ..self.clone() }
    }
}

/// `table` as a stream, to load it.
pub fn reader(table: &RecordBatch) -> impl RecordBatchReader + Send + 'static {
    RecordBatchIterator::new([Ok(table.clone())], table.schema())
}
