//! What the file and the memory limit cost: a warm query on a stored table, and whole processes under a limit.

mod job;
mod limits;
mod stored;

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use dbgraph::{Algebra, Closure, Query, Traverse, col};
use dbgraph_benches::Result;
use dbgraph_benches::generate::Tables;

pub use self::job::Job;
pub use self::limits::{peaks, times};
pub use self::stored::warm;

/// The graphs to run on.
#[derive(clap::Args)]
pub struct Graphs {
    /// Run only on these generated graphs
    #[arg(default_values = ["tree", "network"])]
    graphs: Vec<String>,
}

/// A query on a table of edges, around the node `start`.
fn query(name: &str, edges: &Query, start: i64) -> Result<Query> {
    let few = edges.select(col("src").lt(100_000_000))?;
    Ok(match name {
        "scan" => edges.select(col("dst").ne(start))?,
        "select" => edges.select(col("src").eq(start))?,
        "join" => few.join(edges, [("dst", "src")])?,
        "closure" => edges.closure(Closure::new("src", "dst").start(start))?,
        "shortest" => edges.traverse(Traverse::new("src", "dst", Algebra::Shortest).start(start))?,
        _ => return Err(format!("there is no query '{name}'").into()),
    })
}

/// Fetches every row, keeps none, and returns their number.
fn drain(query: &Query) -> dbgraph::Result<usize> {
    query.rows()?.map(|batch| Ok(batch?.num_rows())).sum()
}

fn first_start(tables: &Tables) -> i64 {
    tables.starts.column(0).as_primitive::<Int64Type>().value(0)
}
