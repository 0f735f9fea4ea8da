//! Whole processes under a memory limit: their peaks, their pages and their times.

use std::fs::File;

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use dbgraph_benches::Result;
use dbgraph_benches::data::Data;
use dbgraph_benches::generate::Tables;
use dbgraph_benches::report::{count, figure, header, millis, ratio, row};
use parquet::arrow::ArrowWriter;
use tempfile::TempDir;

use super::job::{DATABASE, Figures, INPUT, Job};
use super::{Graphs, first_start};

const MB: usize = 1_000_000;

/// A graph as a Parquet file, in a folder where jobs run.
struct Folder {
    directory: TempDir,
    start: i64,
}

impl Folder {
    fn new(tables: &Tables) -> Result<Self> {
        let directory = tempfile::tempdir()?;
        let mut writer =
            ArrowWriter::try_new(File::create(directory.path().join(INPUT))?, tables.edges.schema(), None)?;
        writer.write(&tables.edges)?;
        writer.close()?;
        Ok(Self { directory, start: first_start(tables) })
    }

    fn job(&self, name: &str, limit: usize) -> Job {
        Job { folder: self.directory.path().into(), name: name.into(), start: self.start, limit, runs: 1 }
    }

    fn file_bytes(&self) -> Result<usize> {
        Ok(self.directory.path().join(DATABASE).metadata()?.len() as usize)
    }
}

fn megabytes(bytes: usize) -> String {
    figure(bytes as f64 / MB as f64)
}

fn finished(job: &Job) -> Result<Figures> {
    job.in_new_process()?.map_err(|needed| format!("{} needs {} MB", job.name, megabytes(needed)).into())
}

/// Each kind of job under a limit, and the pages that subtrees of `tree` cost.
pub fn peaks(data: &Data, Graphs { graphs }: &Graphs) -> Result {
    for graph in graphs {
        let tables = data.graph(graph)?;
        let folder = Folder::new(&tables)?;
        header(&format!("`{graph}` under a limit"), &["Job", "Limit, MB", "Rows", "Time", "Peak, MB", "File, MB"]);
        for (title, name, limit) in [
            ("import", "import", 256),
            ("import", "import", 16),
            ("scan", "scan", 16),
            ("join", "join", 256),
            ("closure, which clusters in a temporary file", "closure", 64),
            ("cluster", "cluster", 256),
            ("closure", "closure", 64),
            ("shortest", "shortest", 64),
            ("check", "check", 16),
        ] {
            if name == "import" {
                File::create(folder.directory.path().join(DATABASE))?;
            }
            let cells = match folder.job(name, limit * MB).in_new_process()? {
                Ok(Figures { rows, time, peak_bytes, .. }) => [count(rows), millis(time), megabytes(peak_bytes)],
                Err(needed) => [format!("needs {} MB", megabytes(needed)), String::new(), String::new()],
            };
            row(&[&[title.to_owned(), limit.to_string()], &cells[..], &[megabytes(folder.file_bytes()?)]].concat());
        }
        if graph == "tree" {
            subtrees(&tables, &folder)?;
        }
    }
    Ok(())
}

/// The subtrees under the ancestors of a few nodes, which have every size.
fn subtrees(tables: &Tables, folder: &Folder) -> Result {
    let [parents, children] = [0, 1].map(|column| tables.edges.column(column).as_primitive::<Int64Type>().values());
    let parent_of = |node: &i64| children.iter().position(|child| child == node).map(|row| parents[row]);
    let mut found = Vec::new();
    for start in children.iter().take(20).flat_map(|&node| std::iter::successors(Some(node), parent_of)) {
        if found.iter().all(|&(known, _)| known != start) {
            found.push((start, finished(&Job { start, ..folder.job("closure", usize::MAX) })?));
        }
    }
    header("Pages for a subtree, in a new process", &["Nodes", "Subtrees", "Most pages", "Most of 16 + nodes / 100"]);
    let digits = |figures: &Figures| figures.rows.max(1).ilog10();
    found.sort_by_key(|(_, figures)| figures.rows);
    for alike in found.chunk_by(|a, b| digits(&a.1) == digits(&b.1)) {
        let shares = alike.iter().map(|(_, figures)| figures.pages as f64 / (16 + figures.rows / 100) as f64);
        row(&[
            format!("{} to {}", count(alike[0].1.rows), count(alike[alike.len() - 1].1.rows)),
            count(alike.len()),
            count(alike.iter().map(|(_, figures)| figures.pages).max().unwrap_or(0)),
            format!("{:.0}%", 100.0 * shares.fold(0.0, f64::max)),
        ]);
    }
    Ok(())
}

/// A first traversal of the clustered table under limits from a tenth of the rows' size, against a warm resident one.
pub fn times(data: &Data, Graphs { graphs }: &Graphs) -> Result {
    for graph in graphs {
        let tables = data.graph(graph)?;
        let (folder, bytes) = (Folder::new(&tables)?, 2 * size_of::<i64>() * tables.edges.num_rows());
        drop(tables);
        for name in ["import", "cluster"] {
            finished(&folder.job(name, usize::MAX))?;
        }
        header(
            &format!("Time against the limit: `{graph}`, whose rows take {} MB", megabytes(bytes)),
            &["Limit, MB", "Closure", "Over resident", "Peak, MB", "Shortest", "Over resident", "Peak, MB"],
        );
        const QUERIES: [&str; 2] = ["closure", "shortest"];
        // The first run reads the pages, and the next ones build the resident graph and its indexes.
        let [closure, shortest] = QUERIES.map(|name| finished(&Job { runs: 12, ..folder.job(name, usize::MAX) }));
        let resident = [closure?, shortest?];
        let cells = |figures: &Figures, resident: &Figures| {
            [millis(figures.time), ratio(figures.time, resident.time), megabytes(figures.peak_bytes)]
        };
        for limit in [1, 2, 4, 6, 8, 10].map(|tenths| bytes / 10 * tenths) {
            let mut line = vec![megabytes(limit)];
            for (name, resident) in QUERIES.into_iter().zip(&resident) {
                line.extend(match folder.job(name, limit).in_new_process()? {
                    Ok(figures) if figures.rows == resident.rows => cells(&figures, resident),
                    Ok(_) => return Err(format!("{name} gives other rows under {limit} bytes").into()),
                    Err(needed) => [format!("needs {} MB", megabytes(needed)), String::new(), String::new()],
                });
            }
            row(&line);
        }
        let line = resident.iter().flat_map(|resident| cells(resident, resident));
        row(&Vec::from_iter(["None, warm".to_owned()].into_iter().chain(line)));
    }
    Ok(())
}
