//! A recursion under `UNION ALL` along the edges of one table is an enumeration of paths.
//!
//! ```text
//! before: Recursion r(node, depth, path)                      after: Paths along e.src -> e.dst,
//!           step: SELECT e.dst, depth + 1, path || e.dst               depth = depth + 1, path = path || dst,
//!                 FROM r JOIN e ON e.src = r.node                      while depth < 9
//!                 WHERE depth < 9
//! ```
//!
//! One under a `LIMIT` stays with the general operator, which hands on its first rows sooner. So does one that
//! may step to NULL, for which a graph has no edge.

use datafusion::logical_expr::{Expr, LogicalPlan};
use dbgraph_query::recursive::Enumeration;

use super::block::Place;
use super::native::{scan, standing_for};
use super::walk::{ROWS, Walk};
use super::{Result, Rewriter};
use crate::recursion::Recursion;
use crate::tables::is_oversized;

pub(super) fn apply(rewriter: &Rewriter, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let recursion = Recursion::of(plan).filter(|recursion| !recursion.distinct && !recursion.limited);
    let Some((recursion, walk)) = recursion.zip(recursion.and_then(Walk::of)) else { return Ok(None) };
    if is_oversized(walk.table) || walk.loose(rewriter, 1)?.is_some() {
        return Ok(None);
    }
    let Some(anchor) = rewriter.query(recursion.anchor.as_ref().clone(), "")? else { return Ok(None) };

    let (block, width) = (&walk.block, walk.block.outputs.len());
    let position = |place: Place| if place.leaf == ROWS { place.column } else { width + place.column };
    let reads_no_edge = |condition: &Expr| Place::read_by([condition]).iter().all(|place| place.leaf == ROWS);
    let (on_rows, on_pairs): (Vec<_>, Vec<_>) = block.conditions.iter().cloned().partition(reads_no_edge);
    let formula =
        |(column, output)| (column != walk.node).then(|| rewriter.formula(block, output, position)).transpose();
    let paths = anchor.then(Enumeration {
        name: recursion.name.clone(),
        anchor: anchor.clone(),
        edges: walk.edges(rewriter)?,
        columns: block.outputs.iter().enumerate().map(formula).collect::<Result<_>>()?,
        goes_on: rewriter.all_of(block, &on_rows, position)?,
        takes: rewriter.all_of(block, &on_pairs, position)?,
        most_rounds: rewriter.planner.settings.recursion_limit,
    });
    let (input, columns) = scan(&paths, &Vec::from_iter(0..width))?;
    standing_for(plan.schema(), input, columns).map(Some)
}
