//! A filter on columns that a recursion only carries along selects its anchor instead.
//!
//! ```text
//! before: Filter root = 'a'                                after: Recursion r(root, node)
//!           Recursion r(root, node)                                 anchor: Filter root = 'a' <- ...
//!             anchor: ...                                           step: SELECT r.root, e.dst ...
//!             step: SELECT r.root, e.dst ...
//! ```
//!
//! Every row has those columns from the anchor row that it descends from, so it passes exactly if that one does.

use std::sync::Arc;

use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Filter, LogicalPlan};

use super::block::{Block, Place, inline};
use super::walk::work_table;
use super::{Result, Rewriter};
use crate::recursion::Recursion;

pub(super) fn apply(_: &Rewriter, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Filter(filter) = plan else { return Ok(None) };
    let Some(recursion) = Recursion::of(&filter.input) else { return Ok(None) };
    let mut is_carried = vec![true; recursion.schema.fields().len()];
    for step in &recursion.steps {
        let Some(block) = Block::of(step) else { return Ok(None) };
        let Some(leaf) = work_table(&block, recursion) else { return Ok(None) };
        for (column, (is_carried, output)) in is_carried.iter_mut().zip(&block.outputs).enumerate() {
            *is_carried &= Place::of(output) == Some(Place { leaf, column });
        }
    }

    let anchor_columns: Vec<Expr> = recursion.anchor.schema().columns().into_iter().map(Expr::Column).collect();
    let (mut pushed, mut kept) = (Vec::new(), Vec::new());
    for condition in split_conjunction(&filter.predicate) {
        let mut columns = condition.column_refs().into_iter().map(|column| recursion.schema.index_of_column(column));
        let moves = columns.all(|column| column.is_ok_and(|column| is_carried[column]));
        match inline(condition, &recursion.schema, &anchor_columns).filter(|_| moves) {
            Some(on_anchor) => pushed.push(on_anchor),
            None => kept.push(condition.clone()),
        }
    }
    let Some(pushed) = conjunction(pushed) else { return Ok(None) };
    let anchor = Arc::new(LogicalPlan::Filter(Filter::try_new(pushed, Arc::clone(&recursion.anchor))?));
    let narrowed = Recursion { anchor, ..recursion.clone() }.into_plan();
    Ok(Some(match conjunction(kept) {
        Some(kept) => LogicalPlan::Filter(Filter::try_new(kept, Arc::new(narrowed))?),
        None => narrowed,
    }))
}
