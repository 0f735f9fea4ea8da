//! An aggregate over an enumeration is a path algebra, and needs no paths.
//!
//! ```text
//! before: Aggregate by part: sum(qty)                              after: Traverse rollup of b.qty
//!           Recursion r(part, qty), UNION ALL
//!             step: SELECT b.dst, r.qty * b.qty FROM r JOIN b ...
//! ```
//!
//! | Aggregate | Step | Algebra |
//! | --- | --- | --- |
//! | `sum(x)` | `x * weight`, or `x` | `rollup` |
//! | `count(*)` | Any | `rollup` of 1 |
//! | `min(x)`, `max(x)` | `x + weight`, or `x + 1` | `shortest`, `longest` |
//!
//! It takes integers only, as a sum of floats depends on how it is bracketed. Where the aggregate has other groups, or
//! joins on the node first, it stays, and reads a row for each node in place of one for each path.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Operator, cast, lit};
use dbgraph_query::recursive::PathTotals;
use dbgraph_query::traversal::Algebra;
use dbgraph_query::{Fold, Query};

use super::block::Place;
use super::native::{scan, standing_for};
use super::subtotals::Grouping;
use super::walk::{EDGES, ROWS, Walk};
use super::{Result, Rewriter};
use crate::checked::as_arithmetic;
use crate::recursion::Recursion;

pub(super) fn apply(rewriter: &Rewriter, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Aggregate(aggregate) = plan else { return Ok(None) };
    let Some(Grouping { block, groups, folds }) = Grouping::of(aggregate) else { return Ok(None) };
    let [(fold, argument)] = &folds[..] else { return Ok(None) };
    let Some((leaf, recursion)) = block.only_recursion(&aggregate.input).filter(|(_, found)| !found.distinct) else {
        return Ok(None);
    };
    let Some(walk) = Walk::plain(recursion) else { return Ok(None) };
    let node = Place { leaf, column: walk.node };
    let is_alone = block.leaves.len() == 1 && groups == [node.expr()];
    let value = match (fold, block.plain(argument)) {
        (Fold::Count, _) if is_alone && argument.as_literal().is_some_and(|one| !one.is_null()) => None,
        // A sum is an Int64 whatever it adds up, but any other total has to fit the recursion's column.
        (Fold::Sum, Some(place)) if place.leaf == leaf && is_alone => Some(place.column),
        (Fold::Sum | Fold::Min | Fold::Max, Some(place))
            if place.leaf == leaf && *block.field(place).data_type() == DataType::Int64 =>
        {
            Some(place.column)
        }
        _ => return Ok(None),
    };
    if Place::read_by(groups.iter().chain(&block.conditions)).iter().any(|&place| place.leaf == leaf && place != node) {
        return Ok(None);
    }
    let Some(totals) = totals(rewriter, recursion, &walk, *fold, value)? else { return Ok(None) };

    if is_alone {
        let kept = rewriter.all_of(&block, &block.conditions, |_| 0)?;
        let (input, columns) = scan(&kept.into_iter().fold(totals, |rows, all| all.select(&rows)), &[0, 1])?;
        return standing_for(plan.schema(), input, columns).map(Some);
    }
    let (input, columns) = scan(&totals, &[0, 1])?;
    let column = |(column, field): (usize, &Arc<arrow::datatypes::Field>)| match column {
        _ if column == walk.node => Ok(columns[0].clone()),
        _ if Some(column) == value => Ok(columns[1].clone()),
        _ => ScalarValue::try_from(field.data_type()).map(lit),
    };
    let columns =
        recursion.schema.fields().iter().enumerate().map(column).collect::<datafusion::common::Result<_>>()?;
    let by_node = standing_for(&recursion.schema, input, columns)?;
    Ok(Some(recursion.replace_in(plan.clone(), &by_node)?))
}

/// The algebra that `fold` makes of the column `value`, and the attribute of its weights.
fn algebra(walk: &Walk, fold: Fold, value: Option<usize>) -> Option<(Algebra, Option<usize>)> {
    let Some(column) = value else { return Some((Algebra::Rollup, None)) };
    let (so_far, step) = (Place { leaf: ROWS, column }, &walk.block.outputs[column]);
    if !walk.block.field(so_far).data_type().is_signed_integer() {
        return None;
    }
    if fold == Fold::Sum && *step == so_far.expr() {
        return Some((Algebra::Rollup, None));
    }
    let (left, operator, right) = as_arithmetic(step)?;
    let (_, weight) = [(left, right), (right, left)].into_iter().find(|(operand, _)| **operand == so_far.expr())?;
    let weight = match walk.block.plain(weight) {
        Some(Place { leaf: EDGES, column }) => Some(column),
        _ if *weight == lit(1_i64) => None,
        _ => return None,
    };
    match (fold, operator) {
        (Fold::Sum, Operator::Multiply) => Some((Algebra::Rollup, weight)),
        (Fold::Min, Operator::Plus) => Some((Algebra::Shortest, weight)),
        (Fold::Max, Operator::Plus) => Some((Algebra::Longest, weight)),
        _ => None,
    }
}

/// Each node of `recursion`, with the `fold` of its rows' `value`, or else their number.
fn totals(
    rewriter: &Rewriter,
    recursion: &Recursion,
    walk: &Walk,
    fold: Fold,
    value: Option<usize>,
) -> Result<Option<Query>> {
    let Some((algebra, weight)) = algebra(walk, fold, value) else { return Ok(None) };
    if weight.map_or(Ok(false), |weight| walk.table.has_nulls(weight))? || walk.loose(rewriter, 1)?.is_some() {
        return Ok(None);
    }
    let pairs = |plan: LogicalPlan| {
        let columns: Vec<Expr> = plan.schema().columns().into_iter().map(Expr::Column).collect();
        let value = value.map_or(lit(1_i64), |column| cast(columns[column].clone(), DataType::Int64));
        LogicalPlanBuilder::from(plan).project([columns[walk.node].clone().alias("node"), value.alias("value")])
    };
    let function = match fold {
        Fold::Count | Fold::Sum => crate::checked::checked_sum(),
        Fold::Min => datafusion::functions_aggregate::min_max::min_udaf(),
        Fold::Max => datafusion::functions_aggregate::min_max::max_udaf(),
    };
    let [node, value] = ["node", "value"].map(datafusion::logical_expr::col);
    let enumerated = pairs(recursion.clone().into_plan())?.aggregate([node], [function.call(vec![value])])?.build()?;
    let starts = rewriter.query(pairs(recursion.anchor.as_ref().clone())?.build()?, "")?;
    let Some((starts, otherwise)) = starts.zip(rewriter.query(enumerated, "path_algebra")?) else { return Ok(None) };
    let (name, edges) = (recursion.name.clone(), walk.edges(rewriter)?);
    let weight = weight.map(|attribute| walk.table.attribute_name(attribute).to_owned());
    Ok(Some(starts.then(PathTotals { name, edges, weight, algebra, starts: starts.clone(), otherwise })))
}
