//! Primary and foreign keys hold after every write, and a write that would break one changes nothing.

use std::collections::BTreeMap;

use dbgraph::{Database, Error, Load, OnDelete, col};
use rand::prelude::*;

use crate::support::{batch, ints, lines, sorted, texts};

fn staff(on_delete: OnDelete) -> Database {
    let db = Database::new();
    let rows = batch([("id", ints([4, 3, 2, 1])), ("boss", ints([Some(2), Some(1), Some(1), None]))]);
    db.load_with("staff", rows, Load::new().primary_key(["id"]).foreign_key(["boss"], "staff", on_delete)).unwrap();
    db
}

#[test]
fn under_random_writes() {
    for (seed, on_delete) in (0..8).zip([OnDelete::Refuse, OnDelete::Cascade].into_iter().cycle()) {
        let (db, mut rng) = (staff(on_delete), StdRng::seed_from_u64(seed));
        let mut model = BTreeMap::from([(4, Some(2)), (3, Some(1)), (2, Some(1)), (1, None)]);
        for _ in 0..150 {
            let [id, other] = [0; 2].map(|_| rng.random_range(0..12));
            let boss = rng.random_bool(0.8).then_some(other);
            let mut next = model.clone();
            let mut is_unique = true;
            let outcome = db.write(|tx| {
                let rows = tx.table("staff")?.select(col("id").eq(id))?.oids("staff")?;
                match rng.random_range(0..6) {
                    0 => {
                        let mut gone = vec![id];
                        while let Some(id) = gone.pop().filter(|_| !rows.is_empty()) {
                            next.remove(&id);
                            let below = next.iter().filter(|row| *row.1 == Some(id) && on_delete == OnDelete::Cascade);
                            gone.extend(below.map(|row| *row.0));
                        }
                        tx.delete("staff", &rows).map(|count| assert_eq!(count as usize, model.len() - next.len()))
                    }
                    1 => {
                        next.entry(id).and_modify(|held| *held = boss);
                        tx.update("staff", &rows, &batch([("boss", ints([boss]))]))
                    }
                    2 => {
                        is_unique = next.remove(&id).is_none_or(|boss| next.insert(other, boss).is_none());
                        tx.update("staff", &rows, &batch([("id", ints([other]))]))
                    }
                    _ => {
                        is_unique = next.insert(id, boss).is_none();
                        tx.insert("staff", batch([("id", ints([id])), ("boss", ints([boss]))])).map(drop)
                    }
                }
            });
            let is_valid = is_unique && next.values().flatten().all(|boss| next.contains_key(boss));
            assert_eq!(outcome.is_ok(), is_valid, "{outcome:?} from {model:?} to {next:?}");
            if is_valid {
                model = next;
            }
            let line = |(id, boss): (&i64, &Option<i64>)| {
                format!("{id},{}", boss.map_or("NULL".to_owned(), |b| b.to_string()))
            };
            assert_eq!(lines(&db.table("staff").unwrap()), sorted(model.iter().map(line).collect()));
        }
    }
}

#[test]
fn a_broken_key_is_named() {
    let db = staff(OnDelete::Refuse);
    let insert = |id: Option<i64>, boss: i64| {
        db.write(|tx| tx.insert("staff", batch([("id", ints([id])), ("boss", ints([boss]))])))
    };
    assert_eq!(
        insert(Some(3), 1).unwrap_err().to_string(),
        "the primary key (id) of table 'staff' would hold '3' twice"
    );
    assert_eq!(insert(Some(5), 9).unwrap_err().to_string(), "'9' in staff(boss) refers to no row of table 'staff'");
    assert_eq!(insert(None, 1).unwrap_err().to_string(), "column 'id' of table 'staff' can't be NULL");
    let delete = |ids: &[i64]| {
        db.write(|tx| tx.delete_rows_of("staff", &tx.table("staff")?.select(col("id").is_in(ids.to_vec()))?))
    };
    assert!(
        delete(&[2]).unwrap_err().to_string().starts_with("'2' of table 'staff' is still referred to by staff(boss)")
    );
    assert_eq!(delete(&[2, 4]).unwrap(), 2);
}

#[test]
fn keys_of_several_columns_cascade_across_tables() {
    let db = Database::new();
    let parts = batch([("maker", texts(["a", "a", "b"])), ("code", ints([1, 2, 1]))]);
    db.load_with("parts", parts, Load::new().primary_key(["maker", "code"])).unwrap();
    let stock =
        |makers: &[&str], codes: &[Option<i64>]| batch([("m", texts(makers.to_vec())), ("c", ints(codes.to_vec()))]);
    let references = Load::new().foreign_key(["m", "c"], "parts", OnDelete::Cascade);
    let broken = db.load_with("stock", stock(&["b"], &[Some(2)]), references.clone());
    assert!(matches!(broken, Err(Error::MissingReference { key, .. }) if key == ["b", "2"]));
    assert_eq!(db.snapshot().table_names(), ["parts"]);

    db.load_with("stock", stock(&["a", "a", "b", "z"], &[Some(1), Some(2), Some(1), None]), references).unwrap();
    let twice = db.write(|tx| tx.insert("parts", batch([("maker", texts(["b", "b"])), ("code", ints([2, 2]))])));
    assert!(matches!(twice, Err(Error::DuplicateKey { .. })));
    assert_eq!(db.write(|tx| tx.delete_rows_of("parts", &tx.table("parts")?.select(col("code").eq(1))?)).unwrap(), 4);
    assert_eq!(lines(&db.table("stock").unwrap()), ["a,2", "z,NULL"]);

    assert!(db.write(|tx| tx.drop_table("parts")).unwrap_err().to_string().contains("drop 'stock' first"));
    db.write(|tx| tx.drop_table("stock").and_then(|()| tx.drop_table("parts"))).unwrap();
}

#[test]
fn an_append_never_respells_text_as_a_float() {
    let db = Database::new();
    db.load("t", dbgraph::arrow::array::record_batch!(("key", Float64, [1.5])).unwrap()).unwrap();
    let append = |keys: &[&str]| {
        let keys = crate::support::texts(keys.iter().copied());
        db.load_with("t", batch([("key", keys)]), Load::new().append())
    };
    for key in ["007", "1.10", "1e3"] {
        assert!(append(&["2.5", key]).unwrap_err().to_string().contains(&format!("'{key}' doesn't fit")));
    }
    assert_eq!(append(&["2.5", "3", "4.0"]).unwrap(), 3);
}
