//! SQL: the workloads against their known row counts, and TPC-H against plain DataFusion.

use std::collections::HashSet;
use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{RecordBatch, RecordBatchIterator};
use arrow::util::display::array_value_to_string;
use datafusion::datasource::MemTable;
use datafusion::prelude::SessionContext;
use dbgraph::{Database, Sql};
use dbgraph_benches::Result;
use dbgraph_benches::data::Data;
use dbgraph_benches::report::{count, figure, header, millis, ratio, row};
use dbgraph_benches::timing::{median, once};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

/// The rows of each workload, on the tables of `generate.py` with seed 1 and on TPC-H at scale 1.
const ROWS: [(&str, usize); 15] = [
    ("needs", 1_486),
    ("needed_by", 40_034),
    ("debian_all", 3_453_579),
    ("install_size", 10),
    ("wordnet_all", 743_241),
    ("wordnet_paths", 96_308),
    ("flights_all", 10_307_478),
    ("bom_explosion", 668_917),
    ("tree_levels", 5_000_000),
    ("history_ancestors", 100_000),
    ("network_reach", 1_996_433),
    ("network_3hop", 1_063),
    ("tpch_one_part", 27),
    ("tpch_one_brand", 25),
    ("tpch_full_join", 5),
];

/// Which queries to run, and how.
#[derive(clap::Args)]
pub struct Choice {
    /// The names of queries [default: all]
    names: Vec<String>,

    /// Turn the rewrites off, so that every recursion runs round by round
    #[arg(long)]
    no_rewrites: bool,
}

impl Choice {
    /// The chosen ones of the queries in `file`, each with its name.
    fn queries<'a>(&self, file: &'a str) -> Result<Vec<(&'a str, &'a str)>> {
        let mut queries: Vec<_> = file.split("-- name: ").skip(1).filter_map(|block| block.split_once('\n')).collect();
        if let Some(unknown) = self.names.iter().find(|chosen| queries.iter().all(|(name, _)| name != chosen)) {
            return Err(format!("there is no query '{unknown}'").into());
        }
        queries.retain(|(name, _)| self.names.is_empty() || self.names.iter().any(|chosen| chosen == name));
        Ok(queries)
    }

    fn database(&self) -> Result<Database> {
        let db = Database::new();
        db.sql(if self.no_rewrites { "SET rewrites = off" } else { "SET rewrites = on" })?;
        Ok(db)
    }
}

/// The tables that `query` names and `db` lacks, in batches of DataFusion's size. They are loaded into `db`.
fn load_tables(db: &Database, data: &Data, query: &str) -> Result<Vec<(String, Vec<RecordBatch>)>> {
    let mut seen: HashSet<String> = db.snapshot().table_names().into_iter().collect();
    let mut tables = Vec::new();
    for word in query.split(|letter: char| !letter.is_alphanumeric() && letter != '_') {
        let Some(path) = seen.insert(word.to_owned()).then(|| data.find(word)).flatten() else { continue };
        let reader = ParquetRecordBatchReaderBuilder::try_new(File::open(path)?)?.with_batch_size(8192).build()?;
        let batches = reader.collect::<Result<Vec<_>, _>>()?;
        let schema = batches.first().ok_or("a table has no rows")?.schema();
        db.load(word, RecordBatchIterator::new(batches.iter().cloned().map(Ok), schema))?;
        tables.push((word.to_owned(), batches));
    }
    Ok(tables)
}

fn collect(db: &Database, sql: impl Into<Sql>) -> dbgraph::Result<Vec<RecordBatch>> {
    db.sql(sql)?.collect()
}

fn row_count(batches: &[RecordBatch]) -> usize {
    batches.iter().map(RecordBatch::num_rows).sum()
}

/// Checks that `query` gives `expected` rows, and prints its first time and its later ones.
fn measure(db: &Database, name: &str, expected: usize, query: impl Fn() -> Sql) -> Result {
    let (rows, first) = once(|| collect(db, query()));
    match row_count(&rows?) {
        rows if rows == expected => {
            row(&[format!("`{name}`"), count(rows), millis(first), millis(median(|| collect(db, query())))])
        }
        rows => return Err(format!("{name} gave {rows} rows, not {expected}").into()),
    }
    Ok(())
}

pub fn workloads(data: &Data, choice: &Choice) -> Result {
    header("The workloads through SQL", &["Query", "Rows", "First run, ms", "Later runs, ms"]);
    for (name, query) in choice.queries(include_str!("../../workloads/queries.sql"))? {
        let (_, expected) = ROWS.iter().find(|(listed, _)| *listed == name).ok_or("a workload has no row count")?;
        let db = choice.database()?;
        load_tables(&db, data, query)?;
        measure(&db, name, *expected, || query.into())?;
    }
    Ok(())
}

/// What a statement and a round cost, where there is next to no data.
pub fn overhead() -> Result {
    header("The fixed costs of SQL", &["Statement", "Rows", "First run, ms", "Later runs, ms"]);
    let db = Database::new();
    db.sql("CREATE TABLE chain AS SELECT value AS a, value + 1 AS b FROM range(100000); SET rewrites = off; SET rewrite.probe_sublists = on")?;
    let walk = "WITH RECURSIVE r(n, depth) AS (SELECT $1, 0 UNION ALL SELECT b, depth + 1 FROM r JOIN chain ON a = n WHERE depth < $2) \
                SELECT n FROM r";
    let counter = "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r WHERE n < 100000) SELECT n FROM r";
    let calls = std::cell::Cell::new(0);
    let fresh = || calls.replace((calls.get() + 1) % 90_000);
    measure(&db, "3 rounds, cached", 4, || Sql::new(walk).parameters([0, 3]))?;
    measure(&db, "3 rounds, new parameters", 4, || Sql::new(walk).parameters([fresh(), 3]))?;
    measure(&db, "3 rounds, new text", 4, || Sql::new(format!("{walk} -- {}", fresh())).parameters([0, 3]))?;
    measure(&db, "100,000 rounds of a counter", 100_000, || counter.into())?;
    measure(&db, "100,000 rounds of a join", 100_001, || Sql::new(walk).parameters([0, 100_000]))?;
    measure(&db, "INSERT of one row", 1, || Sql::new("INSERT INTO chain VALUES ($1, $2)").parameters([fresh(), 0]))
}

/// Sorted rows as text, with floats cut to the digits that the order of a sum doesn't change.
fn comparable(batches: &[RecordBatch]) -> Result<Vec<Vec<String>>> {
    let mut rows = Vec::new();
    for (batch, row) in batches.iter().flat_map(|batch| (0..batch.num_rows()).map(move |row| (batch, row))) {
        let cells = batch.columns().iter().map(|column| {
            let text = array_value_to_string(column, row)?;
            Ok(text
                .parse::<f64>()
                .ok()
                .filter(|_| column.data_type().is_floating())
                .map_or(text, |number| format!("{number:.9e}")))
        });
        rows.push(cells.collect::<Result<_>>()?);
    }
    rows.sort();
    Ok(rows)
}

pub fn tpch(data: &Data, choice: &Choice) -> Result {
    header("TPC-H against plain DataFusion", &["Query", "Rows", "DataFusion, ms", "DBGraph, ms", "DBGraph's time"]);
    let (db, plain, runtime) = (choice.database()?, SessionContext::new(), tokio::runtime::Runtime::new()?);
    let threads = plain.state().config().target_partitions();
    let mut ratios = Vec::new();
    for (name, query) in choice.queries(include_str!("../../workloads/tpch.sql"))? {
        for (table, batches) in load_tables(&db, data, query)? {
            let share = |thread| batches.iter().skip(thread).step_by(threads).cloned().collect();
            let partitions = (0..threads.min(batches.len())).map(share).collect();
            plain.register_table(table, Arc::new(MemTable::try_new(batches[0].schema(), partitions)?))?;
        }
        let run_plain = || runtime.block_on(async { plain.sql(query).await?.collect().await });
        let expected = comparable(&run_plain()?)?;
        if expected.is_empty() || comparable(&collect(&db, query)?)? != expected {
            return Err(format!("{name} gives no rows, or other rows than DataFusion").into());
        }
        let (theirs, ours): (Duration, Duration) = (median(run_plain), median(|| collect(&db, query)));
        ratios.push(ours.as_secs_f64() / theirs.as_secs_f64());
        row(&[name.to_owned(), count(expected.len()), millis(theirs), millis(ours), ratio(ours, theirs)]);
    }
    let mean = (ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp();
    println!(
        "\nDBGraph's time: {}× in the geometric mean, {}× at most.",
        figure(mean),
        figure(ratios.into_iter().fold(0.0, f64::max))
    );
    Ok(())
}
