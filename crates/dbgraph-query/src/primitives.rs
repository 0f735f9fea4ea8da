//! The paper's three traversal primitives, one call at a time. The operators do the same on whole batches of slots.

use dbgraph_order::{Adjacency, Node};
use dbgraph_store::{Oid, Result, Table, TupleSlot};
use hashbrown::HashSet;

use crate::{Query, Value, col};

/// The tuples of `table` whose `column` holds one of `values`.
pub fn succ_val(table: &Table, column: &str, values: Vec<Value>) -> Result<Vec<Oid>> {
    Query::of_table(table.clone()).select(col(column).is_in(values))?.oids(table.name())
}

/// The value that `tuple` holds in `column`.
pub fn succ_tup(table: &Table, tuple: Oid, column: &str) -> Result<Value> {
    let values = table.fetch(table.attribute(column)?, &table.resolve(&[tuple])?)?;
    Ok(Value::each_of(&values).next().unwrap_or_else(Value::null))
}

/// The tuples whose `from` equals the `to` of one of `tuples`, less those in `marks`, to which it adds them.
pub fn neighbor_tup<S: std::hash::BuildHasher>(
    table: &Table,
    tuples: &[Oid],
    [from, to]: [&str; 2],
    marks: &mut std::collections::HashSet<Oid, S>,
) -> Result<Vec<Oid>> {
    let (from, to) = (table.attribute(from)?, table.attribute(to)?);
    let (graph, slots) = (table.graph(from, to, None)?, table.resolve(tuples)?);
    let ends = dbgraph_store::Ends::new(table.schema().field(from), table.schema().field(to))?;
    let (_, [_, reached]) = ends.edges(vec![0; slots.len()], [table.fetch(from, &slots)?, table.fetch(to, &slots)?])?;
    let nodes: HashSet<Node> = graph.domain().lookup(&reached)?.into_iter().collect();
    let nodes = nodes.into_iter().filter(|node| node.index() < graph.node_count());
    let mut neighbors: Vec<TupleSlot> = nodes.flat_map(|node| graph.tuples(node)).copied().collect();
    neighbors.sort_unstable();
    Ok(table.oids(&neighbors)?.into_iter().filter(|&oid| marks.insert(oid)).collect())
}
