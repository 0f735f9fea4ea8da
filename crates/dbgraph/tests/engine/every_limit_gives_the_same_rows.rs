//! A relational query or a write gives the same rows at every memory limit, or an error that says how much it needs.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use dbgraph::arrow::array::{DictionaryArray, ListArray, RecordBatch, RecordBatchIterator, StringViewArray};
use dbgraph::arrow::datatypes::{Int8Type, Int32Type};
use dbgraph::arrow::row::{RowConverter, SortField};
use dbgraph::{Closure, Database, Error, Load, OnDelete, Query, Result, Strategy, col};

use crate::support::{batch, ints};

const ROWS: i64 = 30_000;

fn items(ids: std::ops::Range<i64>) -> RecordBatch {
    let names = StringViewArray::from_iter_values(ids.clone().map(|id| format!("the item numbered {}", id * 7 % 9001)));
    // Each partition has other categories, and together they are more than one array's keys can name.
    let kinds = Vec::from_iter(ids.clone().map(|id| format!("kind {}", id / 8192 * 50 + id % 50)));
    let kinds: DictionaryArray<Int8Type> = kinds.iter().map(String::as_str).collect();
    let tags = ListArray::from_iter_primitive::<Int32Type, _, _>(ids.clone().map(|id| Some([Some(id as i32)])));
    let parents = ints(ids.clone().map(|id| (id > 0).then_some(id / 3)));
    let columns = [("id", ints(ids.clone())), ("parent", parents), ("bin", ints(ids.map(|id| id * 31 % 700)))];
    batch(columns.into_iter().chain([
        ("name", Arc::new(names) as _),
        ("kind", Arc::new(kinds) as _),
        ("tags", Arc::new(tags) as _),
    ]))
}

fn load_items(db: &Database, name: &str, options: Load) -> Result<u64> {
    let batches = (0..ROWS).step_by(3000).map(|start| Ok(items(start..start + 3000)));
    db.load_with(name, RecordBatchIterator::new(batches, items(0..0).schema()), options)
}

fn keys(table: &str) -> Load {
    Load::new().primary_key(["id"]).foreign_key(["parent"], table, OnDelete::Cascade).domain("name", "names")
}

/// The number of rows and a sum of their hashes, which no order changes.
fn digest(query: &Query) -> Result<(usize, u64)> {
    let types = query.schema().fields().iter().map(|field| SortField::new(field.data_type().clone())).collect();
    let (converter, mut count, mut sum) = (RowConverter::new(types)?, 0, 0_u64);
    for batch in query.rows()? {
        for row in &converter.convert_columns(batch?.columns())? {
            let mut hasher = DefaultHasher::new();
            row.hash(&mut hasher);
            (count, sum) = (count + 1, sum.wrapping_add(hasher.finish()));
        }
    }
    Ok((count, sum))
}

type Job = fn(&Database) -> Result<Query>;

fn low(db: &Database, table: &str) -> Result<Query> {
    db.table(table)?.select(col("bin").lt(100))
}

const QUERIES: [(&str, Job); 16] = [
    ("scan", |db| db.table("plain")),
    ("range", |db| low(db, "keyed")),
    ("equality", |db| db.table("plain")?.select(col("name").eq("the item numbered 77"))),
    ("in", |db| db.table("keyed")?.select(col("id").is_in([5, 29_000]).or(col("parent").is_null()))),
    ("join on keys", |db| low(db, "keyed")?.join(&db.table("keyed")?, [("id", "parent")])),
    ("join on values", |db| low(db, "plain")?.join(&db.table("keyed")?, [("name", "name"), ("bin", "bin")])),
    ("pipelined join", |db| {
        low(db, "plain")?.strategy(Strategy::DepthFirst).join(&db.table("plain")?, [("id", "parent")])
    }),
    ("product", |db| db.table("plain")?.select(col("id").lt(2))?.product(&low(db, "keyed")?)),
    ("distinct", |db| Ok(db.table("plain")?.project(["name", "bin"])?.distinct())),
    ("union", |db| low(db, "plain")?.union(&db.table("keyed")?.select(col("id").gt(25_000))?)),
    ("selection on a dictionary", |db| {
        db.table("plain")?.join(&db.table("keyed")?, [("parent", "id")])?.distinct().select(col("kind").ne("kind 7"))
    }),
    ("join on a dictionary", |db| {
        db.table("plain")?.project(["kind"])?.distinct().join(&low(db, "keyed")?.distinct(), [("kind", "kind")])
    }),
    ("closure on a dictionary", |db| {
        let kinds = db.table("plain")?.project(["kind"])?.distinct();
        Ok(kinds.product(&kinds)?.closure(Closure::new("kind", "kind_right").start("kind 7"))?.distinct())
    }),
    ("intersection", |db| db.table("plain")?.project(["id"])?.intersection(&db.table("keyed")?.project(["parent"])?)),
    ("difference", |db| db.table("keyed")?.difference(&low(db, "keyed")?)),
    ("temporary", |db| {
        db.table("plain")?.join(&db.table("plain")?, [("parent", "id")])?.project(["id", "bin_right"])?.materialize()
    }),
];

/// Each commits in one step, and returns what it changed.
const WRITES: [(&str, Job); 5] = [
    ("import", |db| load_items(db, "new", Load::new()).and_then(|_| db.table("new"))),
    ("import with keys", |db| load_items(db, "new", keys("new")).and_then(|_| db.table("new"))),
    ("append", |db| {
        db.load_with("keyed", items(ROWS..ROWS + 500), Load::new().append()).and_then(|_| db.table("keyed"))
    }),
    ("update", |db| {
        let oids = low(db, "plain")?.oids("plain")?;
        db.write(|writer| writer.update("plain", &oids, &batch([("bin", ints([-1]))]))).and_then(|()| db.table("plain"))
    }),
    ("cascade", |db| {
        let root = db.table("keyed")?.select(col("id").eq(20))?;
        db.write(|writer| writer.delete_rows_of("keyed", &root)).and_then(|_| db.table("keyed"))
    }),
];

/// Runs each job from a limit too small for anything, then at the limit that each refusal suggests, and at one above.
fn at_every_limit(jobs: &[(&str, Job)]) {
    let directory = tempfile::tempdir().unwrap();
    let [original, path] = ["original", "copy"].map(|name| directory.path().join(name));
    let db = Database::open(&original).unwrap();
    load_items(&db, "plain", Load::new()).unwrap();
    load_items(&db, "keyed", keys("keyed")).unwrap();
    drop(db);

    for (name, job) in jobs {
        let run = |limit: usize| {
            std::fs::copy(&original, &path).unwrap();
            let db = Database::builder().path(&path).memory_limit(limit).threads(2).open()?;
            let before = db.info();
            let query =
                job(&db).inspect_err(|_| assert_eq!(format!("{:?}", db.info().tables), format!("{:?}", before.tables)));
            digest(&query?)
        };
        let expected = run(usize::MAX).expect(name);
        assert!(expected.0 > 0, "{name}");
        let (mut limit, mut successes, mut refusals) = (100_000, 0, Vec::new());
        while successes < 2 {
            match run(limit) {
                Ok(found) => {
                    assert_eq!(found, expected, "{name} under {limit} bytes");
                    (limit, successes) = (2 * limit, successes + 1);
                }
                Err(Error::MemoryLimit { needed, what, .. }) => {
                    assert!(needed > limit && refusals.len() < 5, "{name}: {refusals:?}");
                    refusals.push((what, needed));
                    limit = 2 * needed;
                }
                Err(other) => panic!("{name} under {limit} bytes: {other}"),
            }
        }
    }
}

#[test]
fn queries() {
    at_every_limit(&QUERIES);
}

#[test]
fn writes() {
    at_every_limit(&WRITES);
}

#[test]
fn a_database_without_a_path_spills_and_gives_all_back() {
    let [tight, roomy] = [600_000, usize::MAX].map(|limit| Database::builder().memory_limit(limit).open().unwrap());
    let digests = [&tight, &roomy].map(|db| {
        load_items(db, "plain", Load::new()).unwrap();
        digest(&db.table("plain").unwrap()).unwrap()
    });
    assert_eq!(digests[0], digests[1]);
    assert!(tight.pages_read() > 0 && roomy.pages_read() == 0 && roomy.resident_bytes() > 3 * tight.resident_bytes());
    tight.check().unwrap();
    tight.write(|writer| writer.drop_table("plain")).unwrap();
    assert_eq!(tight.resident_bytes(), 0);
}
