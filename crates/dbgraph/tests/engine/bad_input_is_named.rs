//! A mistake gets a message that names its cause, and changes nothing.

use dbgraph::{Database, Load, OnDelete, Predicate, Result, col};

use crate::support::{batch, ints, lines, texts};

fn message<T>(result: Result<T>) -> String {
    result.err().expect("an error").to_string()
}

#[test]
fn in_queries() {
    let db = Database::new();
    db.load("depends", batch([("package", texts(["a"])), ("size", ints([1]))])).unwrap();
    let t = db.table("depends").unwrap();
    assert_eq!(message(db.table("Depend")), "there is no table 'Depend'; did you mean 'depends'?");
    assert_eq!(message(db.table("zebra")), "there is no table 'zebra'");
    assert_eq!(
        message(t.project(["pakage"])),
        "there is no column 'pakage'; did you mean 'package'? (the columns are package, size)"
    );
    assert_eq!(
        message(t.join(&t, [("package", "size")])),
        "column 'package' (Utf8) can't be compared with column 'size' (Int64)"
    );
    assert_eq!(
        message(t.select(col("package").eq(3))),
        "column 'package' (Utf8) can't be compared with the value '3' (Int32)"
    );
    assert_eq!(
        message(t.select(Predicate::parse("size>big").unwrap())),
        "the value 'big' doesn't fit column 'size' of type Int64"
    );
    assert!(message(t.union(&t.project(["size"]).unwrap())).contains("not 2 and 1"));
    assert!(message(t.rename("size", "package")).contains("'package' already"));
    assert!(message(t.distinct().project(["size"]).unwrap().oids("other")).contains("'other'"));

    let deep = (0..300).fold(col("size").eq(1), |inner, _| !inner.and(col("size").eq(2)));
    assert!(message(t.select(deep)).contains("at most 200 deep"));
}

#[test]
fn in_writes() {
    let db = Database::new();
    let rows = || batch([("id", ints([1]))]);
    db.load_with("t", rows(), Load::new().primary_key(["id"])).unwrap();
    assert_eq!(message(db.load("t", rows())), "table 't' exists already; append to it or replace it");
    assert!(message(db.load("u", batch([("a", ints([1])), ("a", ints([2]))]))).contains("two columns are called 'a'"));
    assert!(
        message(db.load_with("t", batch([("idd", ints([2]))]), Load::new().append())).contains("did you mean 'id'?")
    );
    assert!(message(db.load_with("t", rows(), Load::new().replace().primary_key(["key"]))).contains("no column 'key'"));
    assert!(message(db.write(|tx| tx.insert("t", batch([("id", texts(["007"]))])))).contains("'007' doesn't fit"));
    let references = Load::new().foreign_key(["id"], "t", OnDelete::Refuse);
    assert!(message(db.load_with("u", batch([("id", texts(["1"]))]), references)).contains("can't be compared"));
    assert!(message(Database::builder().threads(0).open()).contains("number of threads"));

    assert_eq!(db.snapshot().table_names(), ["t"]);
    assert_eq!(lines(&db.table("t").unwrap()), ["1"]);
}
