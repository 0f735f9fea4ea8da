//! A real file: shared between processes under a lock, read without being written, and sound after a kill.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use dbgraph::arrow::array::{RecordBatch, RecordBatchIterator};
use dbgraph::{Database, Error, Load, StorageError, col};

use crate::support::{batch, ints};

/// Set in a child process, to the database that it is to import into.
const IMPORT_INTO: &str = "DBGRAPH_TEST_IMPORT_INTO";
const BATCHES: i64 = 20;
const BATCH_ROWS: i64 = 10_000;

fn rows(round: i64, index: i64) -> RecordBatch {
    let ids = index * BATCH_ROWS..(index + 1) * BATCH_ROWS;
    batch([("round", ints(ids.clone().map(|_| round))), ("noise", ints(ids.map(|id| id.wrapping_mul(i64::MAX / 7))))])
}

/// Replaces the table again and again under a tight limit, and prints each stage before it takes it.
fn import_for_ever(path: &Path) -> ! {
    let db = Database::builder().path(path).memory_limit(500_000).open().unwrap();
    let mut round = stored_round(&db);
    loop {
        round += 1;
        let mut transaction = db.begin().unwrap();
        let batches = (0..BATCHES).map(|index| Ok(rows(round, index))).inspect(|_| println!("reading {round}"));
        let batches = RecordBatchIterator::new(batches, rows(0, 0).schema());
        transaction.load_with("t", batches, Load::new().replace()).unwrap();
        println!("committing {round}");
        transaction.commit().unwrap();
        println!("committed {round}");
    }
}

/// The round whose rows the table holds. It must hold all of one round's, and no others.
fn stored_round(db: &Database) -> i64 {
    let Ok(table) = db.table("t") else { return 0 };
    let round = table.rows().unwrap().next().unwrap().unwrap().column(0).to_data().buffer::<i64>(0)[0];
    let all = (BATCHES * BATCH_ROWS) as u64;
    assert_eq!((table.count().unwrap(), table.select(col("round").ne(round)).unwrap().count().unwrap()), (all, 0));
    round
}

fn start_import(path: &Path) -> Child {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", "--nocapture", "files_outlive_processes::a_killed_import_leaves_the_old_rows_or_the_new"]);
    command.env(IMPORT_INTO, path).stdout(Stdio::piped()).spawn().unwrap()
}

#[test]
fn a_killed_import_leaves_the_old_rows_or_the_new() {
    if let Some(path) = std::env::var_os(IMPORT_INTO) {
        import_for_ever(path.as_ref());
    }
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("db");
    let mut round = 0;
    let delays = [0, 1, 2, 4, 8, 16].map(|milliseconds| ("committing", milliseconds));
    for (stage, delay) in [("reading", 5), ("committed", 0), ("reading", 20)].into_iter().chain(delays) {
        let mut child = start_import(&path);
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        let reached = lines.find(|line| line.contains(stage));
        let second_writer = Database::open(&path);
        std::thread::sleep(Duration::from_millis(delay));
        child.kill().unwrap();
        child.wait().unwrap();
        assert!(matches!(second_writer, Err(Error::Storage(StorageError::Locked { .. }))));

        let lines = Vec::from_iter([reached.unwrap()].into_iter().chain(lines));
        let last = |stage| lines.iter().rev().find_map(|line| line.strip_prefix(stage)?.parse().ok()).unwrap_or(round);
        let possible = last("committed ")..=last("committing ").max(last("committed "));
        let killed = std::fs::read(&path).unwrap();
        let db = Database::builder().path(&path).read_only(true).open().unwrap();
        round = stored_round(&db);
        assert!(possible.contains(&round), "round {round} is not in {possible:?}");
        db.check().unwrap();
        drop(db);
        assert!(std::fs::read(&path).unwrap() == killed, "a reader changes nothing");
        assert_eq!(directory.path().read_dir().unwrap().count(), 1, "the temporary file went with the process");
    }
    assert_eq!(stored_round(&Database::open(&path).unwrap()), round);
}

#[test]
fn readers_share_a_read_only_file_and_refuse_writes() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("db");
    Database::open(&path).unwrap().load("t", rows(1, 0)).unwrap();
    let mut permissions = path.metadata().unwrap().permissions();
    permissions.set_readonly(true);
    std::fs::set_permissions(&path, permissions).unwrap();

    let readers = [(); 2].map(|()| Database::builder().path(&path).read_only(true).open().unwrap());
    for db in &readers {
        assert_eq!(db.table("t").unwrap().select(col("round").eq(1)).unwrap().count().unwrap(), 10_000);
        assert!(db.load("u", rows(1, 0)).unwrap_err().to_string().ends_with("was opened read-only"));
        assert_eq!(db.check().unwrap().rows, 10_000);
    }
}

#[test]
fn a_query_keeps_its_file_open_and_locked() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("db");
    Database::open(&path).unwrap().load("t", rows(1, 0)).unwrap();
    let query = Database::open(&path).unwrap().table("t").unwrap();
    assert!(Database::open(&path).unwrap_err().to_string().contains("is in use"));
    assert_eq!(query.select(col("round").eq(1)).unwrap().count().unwrap(), 10_000);
    drop(query);
    Database::open(&path).unwrap();
}

#[test]
fn a_path_that_can_hold_no_database_is_named() {
    let directory = tempfile::tempdir().unwrap();
    let refusal =
        |path: &Path, read_only| Database::builder().path(path).read_only(read_only).open().unwrap_err().to_string();
    let missing = directory.path().join("missing");
    assert!(refusal(&missing, true).starts_with("can't open the database") && !missing.exists());
    assert!(refusal(&missing.join("db"), false).starts_with("can't open the database"));
    assert!(refusal(directory.path(), false).ends_with("is not a DBGraph database, but a directory"));
    assert!(Database::builder().read_only(true).open().unwrap_err().to_string().contains("needs a path"));
}
