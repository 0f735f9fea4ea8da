//! A recursion under `UNION ALL` along the edges of one table is an enumeration of paths.
//!
//! ```text
//! before: Recursion r(node, depth, path)                      after: Paths along e.src -> e.dst,
//!           step: SELECT e.dst, depth + 1, path || e.dst               depth = depth + 1, path = path || dst,
//!                 FROM r JOIN e ON e.src = r.node                      while depth < 9
//!                 WHERE depth < 9
//! ```
//!
//! The step may also join the far end with a table of nodes, as for their names.
//!
//! One under a `LIMIT` stays with the general operator, which hands on its first rows sooner. So does one that
//! may step to NULL, for which a graph has no edge.

use datafusion::logical_expr::{Expr, LogicalPlan};
use dbgraph_query::recursive::Enumeration;

use super::block::Place;
use super::native::{scan, standing_for};
use super::walk::{EDGES, ROWS, Walk};
use super::{Result, Rewriter};
use crate::recursion::Recursion;
use crate::tables::is_oversized;

pub(super) fn apply(rewriter: &Rewriter, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let recursion = Recursion::of(plan).filter(|recursion| !recursion.distinct && !recursion.limited);
    let Some((recursion, walk)) = recursion.zip(recursion.and_then(Walk::of)) else { return Ok(None) };
    if is_oversized(walk.table)
        || walk.nodes.is_some_and(|(table, _)| is_oversized(table))
        || walk.loose(rewriter, 1)?.is_some()
    {
        return Ok(None);
    }
    let Some(anchor) = rewriter.query(recursion.anchor.as_ref().clone(), "")? else { return Ok(None) };

    let (block, width) = (&walk.block, walk.block.outputs.len());
    let position = |place: Place| match place.leaf {
        ROWS => place.column,
        EDGES => width + place.column,
        _ => width + walk.table.schema().fields().len() + place.column,
    };
    let reads_no_edge = |condition: &Expr| Place::read_by([condition]).iter().all(|place| place.leaf == ROWS);
    let (on_rows, on_pairs): (Vec<_>, Vec<_>) = block.conditions.iter().cloned().partition(reads_no_edge);
    let formula =
        |(column, output)| (column != walk.node).then(|| rewriter.formula(block, output, position)).transpose();
    let paths = anchor.then(Enumeration {
        name: recursion.name.clone(),
        anchor: anchor.clone(),
        edges: walk.edges(rewriter)?,
        nodes: walk.nodes.map(|(table, key)| (table.clone(), key)),
        columns: block.outputs.iter().enumerate().map(formula).collect::<Result<_>>()?,
        goes_on: rewriter.all_of(block, &on_rows, position)?,
        takes: rewriter.all_of(block, &on_pairs, position)?,
        most_rounds: rewriter.planner.settings.recursion_limit,
    });
    let (input, columns) = scan(&paths, &Vec::from_iter(0..width))?;
    standing_for(plan.schema(), input, columns).map(Some)
}
