//! What the file and the memory limit cost: a warm query on a stored table, and the peak memory of whole processes.

use std::fs::File;
use std::path::{Path, PathBuf};

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Int64Type;
use dbgraph::{Closure, Database, Error, Query, col};
use dbgraph_benches::data::{Data, reader};
use dbgraph_benches::process::{in_new_process, peak_resident_bytes};
use dbgraph_benches::{Result, report, timing};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

const GRAPHS: [&str; 2] = ["tree", "network"];

/// The queries on a table of edges, around the node `start`.
fn queries(edges: &Query, start: i64) -> Result<[(&'static str, Query); 5]> {
    let few = edges.select(col("src").lt(100_000))?;
    Ok([
        ("scan", edges.select(col("dst").ne(start))?),
        ("select", edges.select(col("src").eq(start))?),
        ("distinct", few.project(["src"])?.distinct()),
        ("join", few.join(edges, [("dst", "src")])?),
        ("closure", edges.closure(Closure::new("src", "dst").start(start))?),
    ])
}

/// Fetches every row, keeps none, and returns their number.
fn drain(query: &Query) -> dbgraph::Result<usize> {
    query.rows()?.map(|batch| Ok(batch?.num_rows())).sum()
}

fn first_start(starts: &RecordBatch) -> i64 {
    starts.column(0).as_primitive::<Int64Type>().value(0)
}

/// Warm queries on a table that was read from its file, and on one that was never stored.
pub fn warm(data: &Data) -> Result {
    report::header("Warm queries on a stored table", &["Query", "Rows", "Never stored", "Stored", "Ratio"]);
    for graph in GRAPHS {
        let (tables, directory) = (data.graph(graph)?, tempfile::tempdir()?);
        let path = directory.path().join("db");
        Database::open(&path)?.load("edges", reader(&tables.edges))?;
        let (resident, stored) = (Database::new(), Database::open(&path)?);
        resident.load("edges", reader(&tables.edges))?;
        let start = first_start(&tables.starts);
        let pairs =
            queries(&resident.table("edges")?, start)?.into_iter().zip(queries(&stored.table("edges")?, start)?);
        for ((name, resident), (_, stored)) in pairs {
            let rows = drain(&resident)?;
            if drain(&stored)? != rows {
                return Err(format!("the two tables disagree on {graph} {name}").into());
            }
            // In turns, so that a drift in the machine's speed falls on both.
            let rounds = [(); 3].map(|()| [&resident, &stored].map(|query| timing::median(|| drain(query))));
            let [resident, stored] =
                [0, 1].map(|side| rounds.iter().map(|round| round[side]).min().unwrap_or_default());
            let times = [report::millis(resident), report::millis(stored), report::ratio(stored, resident)];
            report::row(&[&[format!("`{graph}` {name}"), report::count(rows)], times.as_slice()].concat());
        }
    }
    Ok(())
}

/// An import and relational queries under limits, each in a process of its own.
pub fn limits(data: &Data) -> Result {
    report::header("Peak memory under a limit", &["Job", "Limit, MB", "Rows", "Time", "Peak, MB"]);
    for graph in GRAPHS {
        let (tables, directory) = (data.graph(graph)?, tempfile::tempdir()?);
        let mut writer =
            ArrowWriter::try_new(File::create(directory.path().join("parquet"))?, tables.edges.schema(), None)?;
        writer.write(&tables.edges)?;
        writer.close()?;
        let start = first_start(&tables.starts).to_string();
        for (job, limit) in [
            ("import", 256),
            ("import", 16),
            ("check", 16),
            ("scan", 16),
            ("select", 16),
            ("distinct", 16),
            ("join", 256),
        ] {
            let folder = directory.path().to_str().ok_or("the temporary folder's name is not UTF-8")?;
            let figures = in_new_process(["storage-job", folder, job, &format!("{limit}000000"), &start])?;
            report::row(&[format!("`{graph}` {job}"), limit.to_string(), figures]);
        }
        let size = directory.path().join("db").metadata()?.len() as f64 / 1e6;
        report::row(&[format!("`{graph}`: a file of {} MB", report::figure(size))]);
    }
    Ok(())
}

/// One line of [`limits`].
#[derive(clap::Args)]
pub struct Job {
    folder: PathBuf,
    name: String,
    limit: usize,
    start: i64,
}

impl Job {
    pub fn run(&self) -> Result {
        let path = self.folder.join("db");
        if self.name == "import" && path.exists() {
            std::fs::remove_file(&path)?;
        }
        let (rows, time) = timing::once(|| self.rows(&path));
        let rows = match rows {
            Ok(rows) => report::count(rows),
            Err(error) => match error.downcast_ref() {
                Some(Error::MemoryLimit { needed, .. }) => format!("needs {} MB", report::figure(*needed as f64 / 1e6)),
                _ => return Err(error),
            },
        };
        let peak = peak_resident_bytes().map_or("unknown".to_owned(), |bytes| report::figure(bytes as f64 / 1e6));
        println!("{rows} | {} | {peak}", report::millis(time));
        Ok(())
    }

    fn rows(&self, path: &Path) -> Result<usize> {
        let db = Database::builder().path(path).memory_limit(self.limit).open()?;
        Ok(match self.name.as_str() {
            "import" => {
                let file = ParquetRecordBatchReaderBuilder::try_new(File::open(self.folder.join("parquet"))?)?;
                db.load("edges", file.with_batch_size(1 << 16).build()?)? as usize
            }
            "check" => db.check()?.rows as usize,
            name => {
                let query = queries(&db.table("edges")?, self.start)?.into_iter().find(|query| query.0 == name);
                drain(&query.ok_or("there is no such job")?.1)?
            }
        })
    }
}
