//! Transactions commit or roll back whole, readers keep their snapshot, and what is deleted is gone.

use std::sync::atomic::{AtomicBool, Ordering};

use dbgraph::arrow::array::{RecordBatch, RecordBatchIterator};
use dbgraph::arrow::error::ArrowError;
use dbgraph::{Database, Error, Load, col};

use crate::support::{batch, ints, lines, texts};

fn numbers(values: impl IntoIterator<Item = i64>) -> RecordBatch {
    batch([("n", ints(values))])
}

#[test]
fn a_failed_call_leaves_no_trace_and_the_transaction_goes_on() {
    let db = Database::new();
    db.load("t", numbers([1])).unwrap();
    let mut tx = db.begin().unwrap();
    tx.insert("t", numbers([2])).unwrap();
    let broken = [Ok(numbers(10..20_000)), Err(ArrowError::ParseError("line 9".to_owned()))];
    assert!(
        tx.insert("t", RecordBatchIterator::new(broken, numbers([]).schema()))
            .unwrap_err()
            .to_string()
            .contains("line 9")
    );
    assert_eq!(lines(&db.table("t").unwrap()), ["1"]);
    assert!(db.begin().unwrap_err().to_string().contains("has a transaction open"));
    tx.commit().unwrap();
    assert_eq!(lines(&db.table("t").unwrap()), ["1", "2"]);
}

#[test]
fn readers_see_whole_commits_while_writers_take_turns() {
    let db = Database::new();
    db.load("left", numbers(0..200)).unwrap();
    db.load("right", numbers([])).unwrap();
    let (first, done) = (db.table("left").unwrap(), AtomicBool::new(false));
    let moves = |from: i64| {
        for n in from..from + 100 {
            db.write(|tx| {
                tx.delete_rows_of("left", &tx.table("left")?.select(col("n").eq(n))?)?;
                tx.insert("right", numbers([n]))
            })
            .unwrap();
        }
    };
    let reads = || {
        while !done.load(Ordering::Relaxed) {
            let snapshot = db.snapshot();
            let [left, right] = ["left", "right"].map(|name| snapshot.table(name).unwrap());
            assert_eq!(left.count().unwrap() + right.count().unwrap(), 200);
            assert_eq!(left.join(&right, [("n", "n")]).unwrap().count().unwrap(), 0);
            assert_eq!(first.select(col("n").is_in([7, 150])).unwrap().count().unwrap(), 2);
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(reads);
        scope.spawn(reads);
        let writers = [0, 100].map(|from| scope.spawn(move || moves(from))).map(|writer| writer.join());
        done.store(true, Ordering::Relaxed);
        assert!(writers.iter().all(Result::is_ok));
    });
    assert_eq!(db.table("right").unwrap().count().unwrap(), 200);
}

#[test]
fn a_stale_oid_never_names_another_row() {
    let db = Database::new();
    db.load("t", numbers([1, 2])).unwrap();
    db.load("other", numbers([1, 2])).unwrap();
    let oids = db.table("t").unwrap().oids("t").unwrap();
    let rolled_back = db.begin().unwrap().insert("t", numbers([3])).unwrap()[0];
    db.write(|tx| {
        tx.update("t", &oids[1..], &numbers([20]))?;
        tx.delete("t", &oids[..1])?;
        tx.insert("t", numbers([4, 5]))
    })
    .unwrap();

    assert_eq!(db.snapshot().succ_tup("t", oids[1], "n").unwrap().to_string(), "20");
    for (table, stale) in [("t", oids[0]), ("t", rolled_back), ("other", oids[1])] {
        assert!(matches!(db.snapshot().succ_tup(table, stale, "n"), Err(Error::StaleOid { .. })));
        assert!(matches!(db.write(|tx| tx.delete(table, &[stale])), Err(Error::StaleOid { .. })));
        assert!(matches!(db.write(|tx| tx.update(table, &[stale], &numbers([0]))), Err(Error::StaleOid { .. })));
    }
    assert_eq!(lines(&db.table("t").unwrap()), ["20", "4", "5"]);
}

fn named(ids: std::ops::Range<i64>) -> RecordBatch {
    let names: Vec<String> = ids.clone().map(|id| format!("{id:0200}")).collect();
    batch([("id", ints(ids)), ("name", texts(names.iter().map(String::as_str)))])
}

#[test]
fn deleted_tuples_and_unreferenced_values_give_their_space_back() {
    for options in [Load::new(), Load::new().primary_key(["name"])] {
        let db = Database::new();
        let empty = db.resident_bytes();
        let delete = |predicate| db.write(|tx| tx.delete_rows_of("t", &tx.table("t")?.select(predicate)?)).unwrap();
        db.load_with("t", named(0..20_000), options).unwrap();
        db.table("t").unwrap().select(col("name").eq("x")).unwrap().count().unwrap();
        let full = db.resident_bytes() - empty;

        delete(!col("id").is_in((0..20_000).step_by(100)));
        assert!(db.resident_bytes() - empty < full / 4);
        delete(col("id").is_not_null());
        assert!(db.resident_bytes() - empty < full / 100);
    }
}

#[test]
fn churn_through_fresh_values_does_not_grow() {
    for options in [Load::new(), Load::new().primary_key(["name"])] {
        let db = Database::new();
        db.load_with("t", named(0..500), options).unwrap();
        let mut peaks = [0; 2];
        for round in 0..160 {
            let first = round * 100;
            db.write(|tx| {
                tx.delete_rows_of("t", &tx.table("t")?.select(col("id").lt(first + 100))?)?;
                tx.insert("t", named(first + 500..first + 600))
            })
            .unwrap();
            let found = db.table("t").unwrap().select(col("name").eq(format!("{:0200}", first + 550))).unwrap();
            assert_eq!(found.count().unwrap(), 1);
            let peak = &mut peaks[round as usize / 80];
            *peak = db.resident_bytes().max(*peak);
        }
        assert!(peaks[1] < peaks[0] / 10 * 11, "{peaks:?}");
    }
}

#[test]
fn a_domain_holds_each_value_once() {
    let db = Database::new();
    let empty = db.resident_bytes();
    db.load_with("first", named(0..5000), Load::new().domain("name", "names")).unwrap();
    let one = db.resident_bytes() - empty;
    db.load_with("second", named(0..5000), Load::new().domain("name", "names")).unwrap();
    assert!(db.resident_bytes() - empty < one + one / 10);
}
