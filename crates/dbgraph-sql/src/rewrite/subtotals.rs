//! An aggregate of native rows begins on their slots, before the values of its groups are fetched.
//!
//! ```text
//! before: Aggregate by start: sum(size), count(*)     after: Aggregate by start: sum(subtotal), sum(count)
//!           Join of a closure and packages                     Subtotals by the node of start
//!                                                                Join of a closure and packages
//! ```

use std::sync::Arc;

use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, lit, when};
use dbgraph_query::{Fold, Subtotals};

use super::block::{Block, Place, inline};
use super::native::{scan, standing_for};
use super::{Result, Rewriter};
use crate::checked::checked_sum;

/// An aggregate in terms of the block below it.
pub(super) struct Grouping<'a> {
    pub block: Block<'a>,
    pub groups: Vec<Expr>,
    /// Each aggregate and its argument.
    pub folds: Vec<(Fold, Expr)>,
}

impl<'a> Grouping<'a> {
    /// `None` unless all its functions are plain sums, counts, minima and maxima.
    pub fn of(aggregate: &'a Aggregate) -> Option<Self> {
        let block = Block::of(&aggregate.input)?;
        let inlined = |expr| inline(expr, aggregate.input.schema(), &block.outputs);
        let fold = |expr: &'a Expr| {
            let AggregateFunction { func, params } = call(expr)?;
            let ([argument], false, None, []) =
                (&params.args[..], params.distinct, &params.filter, &params.order_by[..])
            else {
                return None;
            };
            let folds = [("count", Fold::Count), ("sum", Fold::Sum), ("min", Fold::Min), ("max", Fold::Max)];
            Some((folds.into_iter().find(|(name, _)| *name == func.name())?.1, inlined(argument)?))
        };
        let groups = aggregate.group_expr.iter().map(inlined).collect::<Option<_>>()?;
        let folds = aggregate.aggr_expr.iter().map(fold).collect::<Option<_>>()?;
        Some(Self { block, groups, folds })
    }
}

fn call(expr: &Expr) -> Option<&AggregateFunction> {
    match expr {
        Expr::Alias(alias) => call(&alias.expr),
        Expr::AggregateFunction(call) => Some(call),
        _ => None,
    }
}

pub(super) fn apply(rewriter: &Rewriter, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Aggregate(aggregate) = plan else { return Ok(None) };
    let Some(Grouping { block, groups, folds }) = Grouping::of(aggregate) else { return Ok(None) };
    let wanted: Vec<Expr> = groups.iter().chain(folds.iter().map(|(_, argument)| argument)).cloned().collect();
    let Some(native) = rewriter.native(&block, &wanted)?.filter(|native| native.pays) else { return Ok(None) };
    let mut formulas = Vec::new();
    for (fold, argument) in &folds {
        let formula = rewriter.formula(&block, argument, |place| native.position(place))?;
        if !fold.takes(formula.data_type()) {
            return Ok(None);
        }
        formulas.push((*fold, formula));
    }

    let keys = Vec::from_iter(Place::read_by(&groups));
    let positions = keys.iter().map(|&key| native.position(key)).collect();
    let subtotals = Subtotals::query(&native.query, positions, formulas);
    let (input, columns) = scan(&subtotals, &Vec::from_iter(0..keys.len() + folds.len()))?;
    let key = |place| columns[keys.partition_point(|&other| other < place)].clone();
    let calls = aggregate.aggr_expr.iter().filter_map(call).zip(&folds).zip(&columns[keys.len()..]);
    let totals = calls.map(|((call, (fold, _)), column)| match fold {
        Fold::Count => checked_sum().call(vec![column.clone()]),
        _ => call.func.call(vec![column.clone()]),
    });
    let named = |exprs: Vec<Expr>, kind: &str| {
        exprs.into_iter().enumerate().map(|(position, expr)| expr.alias(format!("{kind}_{position}"))).collect()
    };
    let groups = named(groups.iter().map(|group| Place::replace(group, key)).collect(), "group");
    let outer = Aggregate::try_new(Arc::new(input), groups, named(totals.collect(), "total"))?;

    let mut outputs: Vec<Expr> = outer.schema.columns().into_iter().map(Expr::Column).collect();
    for (output, (fold, _)) in outputs[outer.group_expr.len()..].iter_mut().zip(&folds) {
        // The count of no rows is 0, and their sum is NULL.
        if *fold == Fold::Count && outer.group_expr.is_empty() {
            *output = when(output.clone().is_null(), lit(0_i64)).otherwise(output.clone())?;
        }
    }
    standing_for(plan.schema(), LogicalPlan::Aggregate(outer), outputs).map(Some)
}
