//! The sizes of the generated graphs, at the given seed and scale.

use dbgraph_benches::Result;
use dbgraph_benches::data::Data;
use dbgraph_benches::report::{count, header, row};

pub fn run(data: &Data) -> Result {
    header("Generated graphs", &["Graph", "Edges", "Starts"]);
    for name in ["bom", "tree", "history", "network"] {
        let graph = data.graph(name)?;
        row(&[format!("`{name}`"), count(graph.edges.num_rows()), count(graph.starts.num_rows())]);
    }
    Ok(())
}
