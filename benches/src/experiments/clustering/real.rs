//! The same measures on the graphs of `datasets/`.

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use dbgraph::ClusterOrder;
use dbgraph_benches::Result;
use dbgraph_benches::data::Data;
use dbgraph_benches::report::{count, figure, header, row};
use hashbrown::HashMap;
use rand::prelude::*;

use super::file::{Edge, Layout, Navigation};
use super::{name, random_starts, starts_of_size, upkeep};

pub fn run(data: &Data) -> Result {
    for (title, table, label) in [("wordnet", "links", "kind"), ("debian", "depends", "depends")] {
        let (table, rng) = (data.table(table)?, &mut SmallRng::seed_from_u64(data.seed));
        let (mut nodes, mut labels) = (HashMap::new(), HashMap::from([(label.to_owned(), 0)]));
        let (from, to) = (numbered(table.column(0), &mut nodes)?, numbered(table.column(1), &mut nodes)?);
        let labels = numbered(table.column(2), &mut labels)?;
        let edge = |row: usize| Edge { from: from[row], to: to[row], id: row as u32, label: labels[row] };
        let edges = Vec::from_iter((0..table.num_rows()).map(edge));
        let any = random_starts(nodes.len() as u32, rng);
        retrieval(&format!("`{title}`"), label, &edges, &any, rng)?;
        writes(&format!("`{title}`"), &edges, &any, rng)?;
    }
    Ok(())
}

/// A number for each value, the same for equal ones.
fn numbered(column: &ArrayRef, numbers: &mut HashMap<String, u32>) -> Result<Vec<u32>> {
    let number = |text: Option<&str>| {
        let next = numbers.len() as u32;
        *numbers.entry(text.unwrap_or_default().to_owned()).or_insert(next)
    };
    Ok(cast(column, &DataType::Utf8)?.as_string::<i32>().iter().map(number).collect())
}

fn retrieval(title: &str, label: &str, edges: &[Edge], any: &[u32], rng: &mut SmallRng) -> Result {
    let [large, large_along] = [None, Some(0)].map(|label| starts_of_size(edges, label, 400..801, rng));
    header(
        &format!("{title}: retrieval ({} and {} starts of 400 to 800 descendants)", large.len(), large_along.len()),
        &[
            "Order",
            "Pages a node, at 36 a page",
            "Pages for 400 to 800, at 100 a page",
            &format!("The same along `{label}`"),
            "Pages for the children of the first",
        ],
    );
    for order in ClusterOrder::ALL.map(Some).into_iter().chain([None]) {
        let (small, file) = (Layout::new(order, 36).build(edges)?, Layout::new(order, 100).build(edges)?);
        let figures = [
            small.descendants(any)?.pages_per_node(),
            file.descendants(&large)?.pages_per_start(),
            file.read(&large_along, Navigation { label: Some(0), ..Navigation::default() })?.pages_per_start(),
            file.read(&large, Navigation { children_only: true, label: None })?.pages_per_start(),
        ];
        row(&[&[name(order)], &figures.map(figure)[..]].concat());
    }
    Ok(())
}

/// A new edge joins the source of one edge to the target of another, so the degrees keep their shape.
fn writes(title: &str, edges: &[Edge], starts: &[u32], rng: &mut SmallRng) -> Result {
    header(
        &format!("{title}: 5,000 pairs of an insert and a delete, among {} edges", count(edges.len())),
        &["Order", "Moved an insert", "Moving none", "Pages a node", "Fresh", "Ratio", "Drift"],
    );
    let ends = |rng: &mut SmallRng| {
        let [one, other] = [(); 2].map(|()| edges[rng.random_range(0..edges.len())]);
        (one.from, other.to)
    };
    let order = Some(ClusterOrder::DepthFirst);
    let upkeep::Pairs { moved, forward, pages, drift } =
        upkeep::pairs(edges.to_vec(), Layout::new(order, 36), starts, rng, ends)?;
    let (forward, rest) = (format!("{:.1}%", 100.0 * forward), [pages[0], pages[1], pages[0] / pages[1], drift]);
    row(&[&[name(order), figure(moved[1]), forward], &rest.map(figure)[..]].concat());
    Ok(())
}
