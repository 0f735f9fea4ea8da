//! One job on a database's file, in a process of its own so that the peak memory is that job's alone.

use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

use dbgraph::{Cluster, Database, Error};
use dbgraph_benches::process::{in_new_process, peak_resident_bytes};
use dbgraph_benches::{Result, timing};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use super::{drain, query};

/// The names of the files in a job's folder.
pub const INPUT: &str = "edges.parquet";
pub const DATABASE: &str = "edges.db";

#[derive(Clone, clap::Args)]
pub struct Job {
    pub folder: PathBuf,
    /// `import`, `cluster`, `check`, or the name of a query.
    pub name: String,
    pub start: i64,
    pub limit: usize,
    /// How often it runs. The last run is timed.
    pub runs: usize,
}

/// What a job measured.
pub struct Figures {
    pub rows: usize,
    pub time: Duration,
    /// Those of all its runs, and of opening the file.
    pub pages: usize,
    /// 0 where the system doesn't tell.
    pub peak_bytes: usize,
}

impl Job {
    /// Its figures, or else the limit that it asked for.
    pub fn in_new_process(&self) -> Result<Result<Figures, usize>> {
        let folder = self.folder.to_str().ok_or("the temporary folder's name is not UTF-8")?;
        let [start, limit, runs] = [self.start.to_string(), self.limit.to_string(), self.runs.to_string()];
        let line = in_new_process(["storage-job", "--", folder, &self.name, &start, &limit, &runs])?;
        match line.split(' ').map(str::parse).collect::<Result<Vec<usize>, _>>()?[..] {
            [rows, micros, pages, peak_bytes] => {
                Ok(Ok(Figures { rows, time: Duration::from_micros(micros as u64), pages, peak_bytes }))
            }
            [needed] => Ok(Err(needed)),
            _ => Err(format!("a job printed '{line}'").into()),
        }
    }

    pub fn run(&self) -> Result {
        let writes = matches!(&*self.name, "import" | "cluster");
        let db =
            Database::builder().path(self.folder.join(DATABASE)).read_only(!writes).memory_limit(self.limit).open()?;
        let outcome = (1..self.runs).try_for_each(|_| self.rows(&db).map(drop)).and_then(|()| {
            let (rows, time) = timing::once(|| self.rows(&db));
            Ok((rows?, time.as_micros()))
        });
        match outcome {
            Ok((rows, micros)) => {
                println!("{rows} {micros} {} {}", db.pages_read(), peak_resident_bytes().unwrap_or(0))
            }
            Err(error) => match error.downcast_ref() {
                Some(Error::MemoryLimit { needed, .. }) => println!("{needed}"),
                _ => return Err(error),
            },
        }
        Ok(())
    }

    fn rows(&self, db: &Database) -> Result<usize> {
        Ok(match &*self.name {
            "import" => {
                let file = ParquetRecordBatchReaderBuilder::try_new(File::open(self.folder.join(INPUT))?)?;
                db.load("edges", file.with_batch_size(1 << 16).build()?)? as usize
            }
            "cluster" => db.cluster("edges", Cluster::new("src", "dst"))?.edges as usize,
            "check" => db.check()?.rows as usize,
            name => drain(&query(name, &db.table("edges")?, self.start)?)?,
        })
    }
}
