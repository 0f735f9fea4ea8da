//! Generated recursive queries give the same rows with the rewrites on, with them off, and in SQLite.
//!
//! `DBGRAPH_SQL_SEEDS=100..2000` runs other seeds than the usual ones.

use dbgraph::Database;
use rusqlite::Connection;
use rusqlite::types::ValueRef;

use crate::generator::Generator;
use crate::support::{cells, rows};

const QUERIES_A_SEED: usize = 12;

/// What a plan says of each rewrite, and of the operator that is left when none applies.
const OPERATORS: [&str; 8] =
    ["any start", "each start", "all pairs", "Paths,", "Traverse", "Subtotals", "Join breadth-first", "RecursionExec"];

/// Sorted rows, in which a whole float reads as the integer: SQLite types each value, and we each column.
fn comparable(mut rows: Vec<Vec<String>>) -> Vec<Vec<String>> {
    for cell in rows.iter_mut().flatten() {
        *cell = cell.parse::<f64>().map_or_else(|_| cell.clone(), |number| number.to_string());
    }
    rows.sort();
    rows
}

fn sqlite_rows(sqlite: &Connection, query: &str) -> rusqlite::Result<Vec<Vec<String>>> {
    let mut statement = sqlite.prepare(query)?;
    let width = statement.column_count();
    let spell = |value: ValueRef| match value {
        ValueRef::Null => "NULL".to_owned(),
        ValueRef::Integer(number) => number.to_string(),
        ValueRef::Real(number) => number.to_string(),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => String::from_utf8_lossy(bytes).into_owned(),
    };
    statement.query_map([], |row| (0..width).map(|column| row.get_ref(column).map(spell)).collect())?.collect()
}

#[test]
fn generated_recursions_give_the_rows_of_sqlite() {
    let seeds = std::env::var("DBGRAPH_SQL_SEEDS").unwrap_or_else(|_| "0..30".to_owned());
    let (first, end) = seeds.split_once("..").expect("a range of seeds");
    let (mut queries, mut with_rows) = (0, 0);
    let mut unseen = OPERATORS.to_vec();
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let mut generator = Generator::new(seed);
        let tables = generator.tables();
        let sqlite = Connection::open_in_memory().unwrap();
        sqlite.execute_batch(&tables).unwrap();
        let on = Database::new();
        rows(&on, &tables);
        let off = on.clone();
        rows(&off, "SET rewrites = off");

        for query in (0..QUERIES_A_SEED).map(|_| generator.query()) {
            let case = format!("seed {seed}\n{tables}{query}");
            let expected =
                comparable(sqlite_rows(&sqlite, &query).unwrap_or_else(|error| panic!("SQLite: {error}\n{case}")));
            for (db, rewrites) in [(&off, "off"), (&on, "on")] {
                let actual = db
                    .sql(&query)
                    .and_then(cells)
                    .unwrap_or_else(|error| panic!("rewrites {rewrites}: {error}\n{case}"));
                assert_eq!(comparable(actual), expected, "rewrites {rewrites}, {case}");
            }
            if !unseen.is_empty() {
                let plan = rows(&on, format!("EXPLAIN {query}")).concat();
                unseen.retain(|operator| !plan.contains(operator));
            }
            queries += 1;
            with_rows += usize::from(expected.len() > 1);
        }
    }
    assert!(unseen.is_empty(), "no query ran on {unseen:?}");
    assert!(2 * with_rows > queries, "only {with_rows} of {queries} queries gave several rows");
}
