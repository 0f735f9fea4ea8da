//! From a plan to a native query, and back.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Column, DFSchemaRef, TableReference};
use datafusion::logical_expr::{Expr, LogicalPlan, Projection};
use dbgraph_query::{Query, links_pay, may_not_fit, project};

use super::block::{Block, Place};
use super::{Result, Rewriter};
use crate::bind::distinct_names;
use crate::recursion::{Recursion, WorkTable};
use crate::tables::{QueryTable, StoredTable};

/// The rows of a block as a native query.
pub(super) struct Native {
    pub query: Query,
    /// The place that each of its columns holds.
    places: Vec<Place>,
    /// Whether it costs less than DataFusion's scans and hash joins.
    pub pays: bool,
}

impl Native {
    pub fn position(&self, place: Place) -> usize {
        self.places.iter().position(|&held| held == place).unwrap_or_else(|| unreachable!("{place:?} was asked for"))
    }
}

impl Rewriter<'_> {
    /// The rows of `block` with the places that `wanted` reads, if its leaves allow it.
    ///
    /// They must be stored tables whose links fit in memory, but for one that may be a native query.
    pub(super) fn native(&self, block: &Block, wanted: &[Expr]) -> Result<Option<Native>> {
        let (mut leaves, mut computed) = (Vec::new(), 0);
        for leaf in &block.leaves {
            let LogicalPlan::TableScan(scan) = leaf else { return Ok(None) };
            computed += usize::from(QueryTable::of(scan).is_some());
            let stored = StoredTable::of(scan).filter(|table| !may_not_fit(table)).cloned().map(Query::of_table);
            match stored.or_else(|| QueryTable::of(scan).cloned()) {
                Some(query) if computed <= 1 => leaves.push(query),
                _ => return Ok(None),
            }
        }
        let (mut own, mut equalities, mut others) = (vec![Vec::new(); leaves.len()], Vec::new(), Vec::new());
        for condition in &block.conditions {
            let places = Place::read_by([condition]);
            match (places.first(), places.last(), block.equality(condition)) {
                (.., Some(equality)) => equalities.push(equality),
                (Some(first), Some(last), _) if first.leaf == last.leaf => own[first.leaf].push(condition.clone()),
                _ => others.push(condition.clone()),
            }
        }

        let mut read = Place::read_by(wanted.iter().chain(&others));
        read.extend(equalities.iter().flatten());
        let places = Vec::from_iter(read);
        let position = |place: Place| places.partition_point(|&other| other < place);
        let mut joined: Option<Query> = None;
        for (leaf, (query, conditions)) in leaves.iter().zip(own).enumerate() {
            let columns: Vec<usize> =
                places.iter().filter(|place| place.leaf == leaf).map(|place| place.column).collect();
            let rows = columns_of(&self.select(block, query, &conditions)?, &columns);
            let first = position(Place { leaf, column: 0 });
            let on = equalities.iter().filter(|[_, later]| later.leaf == leaf);
            let on: Vec<_> = on.map(|&[earlier, later]| (position(earlier), position(later) - first)).collect();
            joined = Some(match joined {
                Some(earlier) => earlier.join_on(&rows, &on, None)?,
                None => rows,
            });
        }
        let Some(joined) = joined else { return Ok(None) };
        let pays = equalities.len() + 1 >= leaves.len() && links_pay(&joined)?;
        let query = self.all_of(block, &others, position)?.into_iter().fold(joined, |rows, all| all.select(&rows));
        Ok(Some(Native { query, places, pays }))
    }

    /// Any plan as a native query, unless it reads what only the plan around it has.
    pub(super) fn query(&self, plan: LogicalPlan, without_rule: &str) -> Result<Option<Query>> {
        if !stands_alone(&plan)? {
            return Ok(None);
        }
        let names = distinct_names(plan.schema().fields().iter().map(|field| field.name().clone()));
        let plan = self.rewrite_without(plan, without_rule)?;
        if let Some(block) = Block::of(&plan).filter(|block| block.leaves.len() == 1)
            && let Some(places) = block.outputs.iter().map(Place::of).collect::<Option<Vec<_>>>()
            && let Some(native) = self.native(&block, &block.outputs)?
        {
            let columns: Vec<usize> = places.into_iter().map(|place| native.position(place)).collect();
            return Ok(Some(named(&native.query, &columns, names)));
        }
        Ok(Some(self.planner.nested(plan, &names, self.is_small)?))
    }
}

fn stands_alone(plan: &LogicalPlan) -> Result<bool> {
    let mut recursions = Vec::new();
    let outcome = plan.apply_with_subqueries(|node| {
        recursions.extend(Recursion::of(node).map(|recursion| recursion.id));
        let is_foreign = matches!(node, LogicalPlan::TableScan(scan) if StoredTable::of(scan).is_none()
            && QueryTable::of(scan).is_none()
            && WorkTable::of(scan).is_none_or(|table| !recursions.contains(&table.id)));
        Ok(if is_foreign || node.contains_outer_reference() {
            TreeNodeRecursion::Stop
        } else {
            TreeNodeRecursion::Continue
        })
    })?;
    Ok(outcome != TreeNodeRecursion::Stop)
}

/// Some columns of `query`, all nullable and under distinct names.
pub(super) fn columns_of(query: &Query, columns: &[usize]) -> Query {
    let schema = query.schema();
    named(query, columns, distinct_names(columns.iter().map(|&column| schema.field(column).name().clone())))
}

fn named(query: &Query, columns: &[usize], names: Vec<String>) -> Query {
    let schema = query.schema();
    let field = |(&column, name)| Field::new(name, schema.field(column).data_type().clone(), true);
    project(query, columns, Arc::new(Schema::new(columns.iter().zip(names).map(field).collect::<Vec<_>>())))
}

/// A scan of some columns of `query`, and the expression for each.
pub(super) fn scan(query: &Query, columns: &[usize]) -> Result<(LogicalPlan, Vec<Expr>)> {
    const NAME: &str = "native";
    let query = columns_of(query, columns);
    let column = |field: &Arc<Field>| Expr::Column(Column::new(Some(TableReference::bare(NAME)), field.name()));
    let exprs = query.schema().fields().iter().map(column).collect();
    Ok((QueryTable::plan(NAME, query)?, exprs))
}

/// `exprs` of `input`, as the columns of `schema`.
pub(super) fn standing_for(schema: &DFSchemaRef, input: LogicalPlan, exprs: Vec<Expr>) -> Result<LogicalPlan> {
    let named = exprs.into_iter().zip(schema.iter());
    let exprs =
        named.map(|(expr, (qualifier, field))| expr.alias_qualified(qualifier.cloned(), field.name())).collect();
    Ok(LogicalPlan::Projection(Projection::try_new_with_schema(exprs, Arc::new(input), Arc::clone(schema))?))
}

/// `exprs`, which find each place at its `position` in `query`, as the columns of `schema`.
pub(super) fn embed(
    schema: &DFSchemaRef,
    query: &Query,
    exprs: &[Expr],
    position: impl Fn(Place) -> usize,
) -> Result<LogicalPlan> {
    let mut read: Vec<usize> = Place::read_by(exprs).into_iter().map(&position).collect();
    read.sort_unstable();
    read.dedup();
    let (input, columns) = scan(query, &read)?;
    let column = |place| columns[read.partition_point(|&other| other < position(place))].clone();
    standing_for(schema, input, exprs.iter().map(|expr| Place::replace(expr, column)).collect())
}
