//! An algebra of your own: the route through a network of links that is the most likely to work.
//!
//! Run it with `cargo run -p dbgraph --example most_reliable_path`.

use dbgraph::arrow::array::record_batch;
use dbgraph::arrow::util::pretty::print_batches;
use dbgraph::{Algebra, Combine, Database, PathAlgebra, Traverse};

/// A path works if all its links do, and the likeliest path is the best.
struct MostReliable;

impl PathAlgebra for MostReliable {
    type Number = f64;

    fn name(&self) -> &str {
        "most reliable"
    }

    fn start(&self) -> f64 {
        1.0
    }

    fn extend(&self, so_far: f64, link: f64) -> Option<f64> {
        Some(so_far * link)
    }

    fn combine(&self) -> Combine<f64> {
        Combine::Max
    }

    // One more link never makes a path more likely, so the engine may use Dijkstra's algorithm.
    fn never_improves(&self, least: f64, greatest: f64) -> bool {
        0.0 <= least && greatest <= 1.0
    }
}

fn main() -> dbgraph::Result<()> {
    let db = Database::new();
    let links = record_batch!(
        ("from", Utf8, ["office", "office", "mast", "exchange", "exchange", "mast"]),
        ("to", Utf8, ["mast", "exchange", "island", "mast", "island", "office"]),
        ("uptime", Float64, [0.5, 0.875, 0.75, 0.75, 0.5, 0.5])
    )?;
    db.load("links", links)?;

    let options =
        Traverse::new("from", "to", Algebra::custom(MostReliable)).weight("uptime").start("office").path(true);
    let routes = db.table("links")?.traverse(options)?;
    println!("{}", routes.explain()?);
    print_batches(&routes.collect()?)?;
    Ok(())
}
