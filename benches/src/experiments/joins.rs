//! Chain and star joins after a selection, in both strategies, against a hash join.
//!
//! The tables have the sizes and keys of TPC-H's: customers have orders, which have lines, which name parts.

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Int64Array, RecordBatch, UInt32Array};
use arrow::compute::{concat, filter, kernels::cmp::lt, take};
use arrow::datatypes::Int64Type;
use dbgraph::{Database, Query, Strategy, col};
use dbgraph_benches::Result;
use dbgraph_benches::agreement::agreed_rows;
use dbgraph_benches::data::Data;
use dbgraph_benches::generate::{batch, integers};
use dbgraph_benches::hash_join::hash_join;
use dbgraph_benches::report::{count, header, millis, ratio, row};
use dbgraph_benches::timing::median;
use rand::prelude::*;
use rayon::prelude::*;

/// A column `*_rank` is drawn evenly from below this, so a bound on it sets a selection's share.
const RANKS: i64 = 100_000;

struct Shop {
    customers: RecordBatch,
    orders: RecordBatch,
    lines: RecordBatch,
    parts: RecordBatch,
}

type OurJoin = fn(&Database, i64) -> Result<Query>;
type TheirJoin = fn(&Shop, i64) -> Result<Vec<RecordBatch>>;

pub fn run(data: &Data) -> Result {
    let (shop, database) = (Shop::new(data), Database::new());
    for (name, table) in
        [("customers", &shop.customers), ("orders", &shop.orders), ("lines", &shop.lines), ("parts", &shop.parts)]
    {
        database.load(name, table.clone())?;
    }
    header(
        "Joins after a selection",
        &["Join", "Selected", "Rows", "Hash join", "Breadth-first", "Ratio", "Depth-first", "Ratio", "Its first batch"],
    );
    let joins: [(&str, OurJoin, TheirJoin); 2] = [("Chain", chain, Shop::chain), ("Star", star, Shop::star)];
    for (name, ours, theirs) in joins {
        for bound in [10, 100, 1000, 10_000, RANKS] {
            let rows = |strategy| -> Result<_> { Ok(ours(&database, bound)?.strategy(strategy).rows()?) };
            let whole = |strategy| -> Result<Vec<_>> { Ok(rows(strategy)?.collect::<Result<_, _>>()?) };
            let expected = theirs(&shop, bound)?;
            agreed_rows(name, &whole(Strategy::DepthFirst)?, &expected)?;
            let agreed = agreed_rows(name, &whole(Strategy::BreadthFirst)?, &expected)?;
            drop(expected);

            let baseline = median(|| theirs(&shop, bound));
            let mut cells = vec![name.to_owned(), format!("{}%", (bound * 100) as f64 / RANKS as f64), count(agreed)];
            cells.push(millis(baseline));
            for strategy in [Strategy::BreadthFirst, Strategy::DepthFirst] {
                let time = median(|| whole(strategy));
                cells.extend([millis(time), ratio(baseline, time)]);
            }
            cells.push(millis(median(|| rows(Strategy::DepthFirst).map(|mut rows| rows.next()))));
            row(&cells);
        }
    }
    Ok(())
}

/// The lines of the orders of some customers.
fn chain(database: &Database, bound: i64) -> Result<Query> {
    let customers = database.table("customers")?.select(col("customer_rank").lt(bound))?;
    let orders = customers.join(&database.table("orders")?, [("customer", "buyer")])?;
    Ok(orders.join(&database.table("lines")?, [("order", "of_order")])?.project(["customer", "order", "quantity"])?)
}

/// The lines that name one of some parts and belong to one of half the orders.
fn star(database: &Database, bound: i64) -> Result<Query> {
    let parts = database.table("parts")?.select(col("part_rank").lt(bound))?;
    let orders = database.table("orders")?.select(col("order_rank").lt(RANKS / 2))?;
    let lines = database.table("lines")?.join(&parts, [("of_part", "part")])?.join(&orders, [("of_order", "order")])?;
    Ok(lines.project(["part", "buyer", "quantity"])?)
}

impl Shop {
    fn new(data: &Data) -> Self {
        let [customers, orders, lines, parts] = [1.5e5, 1.5e6, 6e6, 2e5].map(|rows| (rows * data.scale) as i64 + 1);
        let mut rng = SmallRng::seed_from_u64(data.seed);
        let mut random = |rows: i64, below: i64| integers((0..rows).map(|_| rng.random_range(0..below)));
        Self {
            customers: batch([("customer", integers(0..customers)), ("customer_rank", random(customers, RANKS))]),
            parts: batch([("part", integers(0..parts)), ("part_rank", random(parts, RANKS))]),
            orders: batch([
                ("order", integers(0..orders)),
                ("buyer", random(orders, customers)),
                ("order_rank", random(orders, RANKS)),
            ]),
            lines: batch([
                ("of_order", integers((0..lines).map(|line| line * orders / lines))),
                ("of_part", random(lines, parts)),
                ("quantity", random(lines, 50)),
            ]),
        }
    }

    fn chain(&self, bound: i64) -> Result<Vec<RecordBatch>> {
        let customers = filter(&self.customers["customer"], &below(&self.customers["customer_rank"], bound)?)?;
        let bought = hash_join(keys(&customers), keys(&self.orders["buyer"]));
        let (customers, orders) = (gather(&customers, &bought, 0)?, gather(&self.orders["order"], &bought, 1)?);
        let matches = hash_join(keys(&orders), keys(&self.lines["of_order"]));
        fetch(&matches, [(&customers, 0), (&orders, 0), (&self.lines["quantity"], 1)])
    }

    fn star(&self, bound: i64) -> Result<Vec<RecordBatch>> {
        let parts = filter(&self.parts["part"], &below(&self.parts["part_rank"], bound)?)?;
        let named = hash_join(keys(&parts), keys(&self.lines["of_part"]));
        let [parts, of_orders, quantities] =
            ["of_part", "of_order", "quantity"].map(|column| gather(&self.lines[column], &named, 1));
        let half = below(&self.orders["order_rank"], RANKS / 2)?;
        let (orders, buyers) = (filter(&self.orders["order"], &half)?, filter(&self.orders["buyer"], &half)?);
        let matches = hash_join(keys(&orders), keys(&of_orders?));
        fetch(&matches, [(&parts?, 1), (&buyers, 0), (&quantities?, 1)])
    }
}

fn keys(column: &ArrayRef) -> &[i64] {
    column.as_primitive::<Int64Type>().values()
}

fn below(ranks: &ArrayRef, bound: i64) -> Result<BooleanArray> {
    Ok(lt(ranks, &Int64Array::new_scalar(bound))?)
}

/// One column for all of a join's matches, from the given side of it.
fn gather(column: &ArrayRef, matches: &[[UInt32Array; 2]], side: usize) -> Result<ArrayRef> {
    let pieces = matches.par_iter().map(|rows| take(column, &rows[side], None)).collect::<Result<Vec<_>, _>>()?;
    Ok(concat(&pieces.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())?)
}

/// The result's batches: each column from the given side of the last join.
fn fetch(matches: &[[UInt32Array; 2]], columns: [(&ArrayRef, usize); 3]) -> Result<Vec<RecordBatch>> {
    let fetch = |rows: &[UInt32Array; 2]| {
        let [a, b, c] = columns.map(|(column, side)| take(column, &rows[side], None));
        Ok(batch([("a", a?), ("b", b?), ("c", c?)]))
    };
    matches.par_iter().filter(|rows| !rows[0].is_empty()).map(fetch).collect()
}
