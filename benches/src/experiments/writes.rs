//! A one-row write and then a query that must see it, in a table and in one ten times the size.

use std::time::Duration;

use dbgraph::{Closure, Database, Load, Oid};
use dbgraph_benches::Result;
use dbgraph_benches::data::Data;
use dbgraph_benches::generate::{batch, integers};
use dbgraph_benches::report::{count, header, millis, ratio, row};
use dbgraph_benches::timing::once;
use rand::prelude::*;

const ROUNDS: usize = 1000;
const WRITES: [&str; 3] = ["Insert", "Update", "Delete"];

pub fn run(data: &Data) -> Result {
    let sizes = [5e5, 5e6].map(|rows| ((rows * data.scale) as i64).max(100));
    let [small, large] = sizes.map(|rows| format!("{} rows", count(rows as usize)));
    header("A one-row write and a query, mean", &["Write", &small, &large, "Ratio"]);
    let keys = Load::new().primary_key(["id"]).foreign_key(["parent"], "tree", dbgraph::OnDelete::Refuse);
    for (kind, load) in [("no keys", Load::new()), ("primary and foreign key", keys)] {
        let [small, large] = sizes.map(|rows| measure(rows, load.clone(), data.seed));
        for (write, (small, large)) in WRITES.into_iter().zip(small?.into_iter().zip(large?)) {
            row(&[format!("{write}, {kind}"), millis(small), millis(large), ratio(large, small)]);
        }
    }
    Ok(())
}

/// The mean time of each kind of write with its query, in a tree of `rows` nodes where each has four children.
///
/// A round hangs a new leaf under one leaf, moves it under another, and deletes it. The query asks what lies under the
/// leaf last written to.
fn measure(rows: i64, load: Load, seed: u64) -> Result<[Duration; 3]> {
    let database = Database::new();
    let tree = batch([("id", integers(0..rows)), ("parent", integers((0..rows).map(|id| id / 4)))]);
    database.load_with("tree", tree, load)?;
    let expect_below = |parent: i64, expected: usize| -> Result {
        let batches = database.table("tree")?.closure(Closure::new("parent", "id").start(parent))?.collect()?;
        let found: usize = batches.iter().map(|batch| batch.num_rows()).sum();
        if found == expected { Ok(()) } else { Err(format!("{found} nodes under {parent}, not {expected}").into()) }
    };

    let (mut rng, mut totals) = (SmallRng::seed_from_u64(seed), [Duration::ZERO; 3]);
    for round in 0..=ROUNDS {
        let [first, second] = [(); 2].map(|()| rng.random_range(rows / 2..rows));
        let leaf = batch([("id", integers([rows + round as i64])), ("parent", integers([first]))]);
        let moved = batch([("parent", integers([second]))]);
        let (inserted, inserting) = once(|| -> Result<Vec<Oid>> {
            let oids = database.write(|transaction| transaction.insert("tree", leaf))?;
            expect_below(first, 1).map(|()| oids)
        });
        let oids = inserted?;
        let (updated, updating) = once(|| {
            database.write(|transaction| transaction.update("tree", &oids, &moved))?;
            expect_below(second, 1)
        });
        let (deleted, deleting) = once(|| {
            database.write(|transaction| transaction.delete("tree", &oids))?;
            expect_below(second, 0)
        });
        updated.and(deleted)?;
        // The first round builds the links.
        if round > 0 {
            totals.iter_mut().zip([inserting, updating, deleting]).for_each(|(total, time)| *total += time);
        }
    }
    Ok(totals.map(|total| total / ROUNDS as u32))
}
