//! From the physical plan of a step, as yet unoptimised, to its stages.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{JoinSide, JoinType, NullEquality, Result};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{CastExpr, Column};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec};
use datafusion::physical_plan::projection::ProjectionExec;

use super::Recursion;
use super::feed::{Feed, FeedExec};
use super::join::{Fixed, Join, Kind};
use super::stage::{RowStage, Stage};
use crate::exec::ScanExec;
use crate::rewrite::block::{compare_alike, keeps_values};
use crate::tables::is_oversized;

type Plan = Arc<dyn ExecutionPlan>;

pub(super) struct Compiler<'a> {
    pub recursion: &'a Recursion,
    pub session: &'a dyn Session,
    pub probe_sublists: bool,
    /// The anchor, and then the plans that the steps read once.
    pub inputs: Vec<Plan>,
}

/// What DataFusion's three joins have in common.
struct AnyJoin<'a> {
    join_type: JoinType,
    on: &'a [(PhysicalExprRef, PhysicalExprRef)],
    filter: Option<&'a JoinFilter>,
    nulls_match: bool,
    null_aware: bool,
}

impl Compiler<'_> {
    /// The stages of `step`, or none if the optimiser found that it gives no rows.
    pub fn step(&mut self, step: &Plan) -> Result<Option<Vec<Stage>>> {
        if self.reads_work_table(step) {
            return self.stages(step).map(Some);
        }
        // What is left of a step such as `SELECT count(*) FROM r WHERE false` still runs once a round.
        match step.downcast_ref::<datafusion::physical_plan::empty::EmptyExec>() {
            Some(_) => Ok(None),
            None => Ok(Some(vec![self.round(step, None)?])),
        }
    }

    fn stages(&mut self, plan: &Plan) -> Result<Vec<Stage>> {
        if let Some(columns) = self.work_table_columns(plan) {
            return Ok(vec![Stage::Row(pick(columns, &plan.schema()))]);
        }
        let (below, added) = if let Some(stages) = row_stages(plan) {
            (Some(Arc::clone(plan.children()[0])), stages.into_iter().map(Stage::Row).collect())
        } else if let Some((join, kind, spine)) = self.as_join(plan) {
            let below = Arc::clone(plan.children()[usize::from(spine == JoinSide::Right)]);
            (Some(below), vec![Stage::Join(Box::new(self.join(plan, &join, kind, spine)))])
        } else {
            let upstream = self.upstream_of(plan);
            let round = self.round(plan, upstream.as_ref())?;
            (upstream, vec![round])
        };
        let mut stages = below.map_or(Ok(Vec::new()), |below| self.stages(&below))?;
        stages.extend(added);
        Ok(stages)
    }

    fn work_table_columns<'p>(&self, plan: &'p Plan) -> Option<&'p [usize]> {
        match &plan.downcast_ref::<FeedExec>()?.feed {
            Feed::WorkTable { id, columns, .. } if *id == self.recursion.id => Some(columns),
            _ => None,
        }
    }

    fn reads_work_table(&self, plan: &Plan) -> bool {
        plan.exists(|node| Ok(self.work_table_columns(node).is_some())).unwrap_or(false)
    }

    /// `plan` as a join that can be probed a row at a time, with the side that the round's rows are on.
    fn as_join<'p>(&self, plan: &'p Plan) -> Option<(AnyJoin<'p>, Kind, JoinSide)> {
        let cross =
            AnyJoin { join_type: JoinType::Inner, on: &[], filter: None, nulls_match: false, null_aware: false };
        let join = if let Some(join) = plan.downcast_ref::<HashJoinExec>().filter(|join| !join.contains_projection()) {
            let nulls_match = join.null_equality == NullEquality::NullEqualsNull;
            AnyJoin {
                join_type: join.join_type,
                on: &join.on,
                filter: join.filter(),
                nulls_match,
                null_aware: join.null_aware,
            }
        } else if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>().filter(|join| !join.contains_projection())
        {
            AnyJoin { join_type: *join.join_type(), filter: join.filter(), ..cross }
        } else {
            plan.downcast_ref::<CrossJoinExec>().map(|_| cross)?
        };
        let (spine, as_if_left) =
            match plan.children().iter().map(|side| self.reads_work_table(side)).collect::<Vec<_>>()[..] {
                [true, false] => (JoinSide::Left, join.join_type),
                [false, true] => (JoinSide::Right, join.join_type.swap()),
                _ => return None,
            };
        if scans_oversized(plan.children()[usize::from(spine == JoinSide::Left)]) {
            return None;
        }
        let kind = match as_if_left {
            JoinType::LeftAnti if join.null_aware && join.on.len() == 1 && join.filter.is_none() => Kind::NotIn,
            _ if join.null_aware => return None,
            JoinType::Inner => Kind::Inner,
            JoinType::Left => Kind::Outer,
            JoinType::LeftSemi => Kind::Semi,
            JoinType::LeftAnti => Kind::Anti,
            JoinType::LeftMark => Kind::Mark,
            JoinType::RightSemi => Kind::Matched,
            _ => return None,
        };
        Some((join, kind, spine))
    }

    fn join(&mut self, plan: &Plan, join: &AnyJoin, kind: Kind, spine: JoinSide) -> Join {
        let (left, right): (Vec<_>, Vec<_>) = join.on.iter().cloned().unzip();
        let (keys, fixed_keys, side) = match spine {
            JoinSide::Left => (left, right, plan.children()[1]),
            _ => (right, left, plan.children()[0]),
        };
        let stored = match fixed_keys.as_slice() {
            [key] if self.probe_sublists && !join.nulls_match && kind != Kind::NotIn => stored_side(side, key),
            _ => None,
        };
        let fixed = stored.unwrap_or_else(|| Fixed::Input {
            number: self.add_input(side),
            keys: fixed_keys,
            nulls_match: join.nulls_match,
        });
        Join { kind, spine, keys, fixed, filter: join.filter.cloned(), schema: plan.schema() }
    }

    fn add_input(&mut self, plan: &Plan) -> usize {
        self.inputs.push(Arc::clone(plan));
        self.inputs.len() - 1
    }

    /// The highest node below `plan` that is a stage of its own, unless the spine forks on the way to it.
    fn upstream_of(&self, mut plan: &Plan) -> Option<Plan> {
        loop {
            let spine: Vec<&Plan> = plan.children().into_iter().filter(|child| self.reads_work_table(child)).collect();
            let [below] = spine[..] else { return None };
            if self.work_table_columns(below).is_some() || row_stages(below).is_some() || self.as_join(below).is_some()
            {
                return Some(Arc::clone(below));
            }
            plan = below;
        }
    }

    /// `plan`, down to `upstream` or else to the work table, as a stage that runs once a round on one thread.
    fn round(&mut self, plan: &Plan, upstream: Option<&Plan>) -> Result<Stage> {
        let fed = Arc::clone(plan).transform_down(|node| {
            let feed = if upstream.is_some_and(|upstream| Arc::ptr_eq(upstream, &node)) {
                Feed::Upstream
            } else if let Some(columns) = self.work_table_columns(&node) {
                let (id, name) = (self.recursion.id, self.recursion.name.clone());
                Feed::WorkTable { id, name, columns: columns.to_vec() }
            } else if self.reads_work_table(&node) || scans_oversized(&node) {
                return Ok(Transformed::no(node));
            } else {
                Feed::Input(self.add_input(&node))
            };
            Ok(Transformed::new(Arc::new(FeedExec::new(feed, node.schema())) as Plan, true, TreeNodeRecursion::Jump))
        })?;
        let mut config = self.session.config_options().clone();
        config.execution.target_partitions = 1;
        let mut rules = self.session.physical_optimizers().iter();
        rules.try_fold(fed.data, |plan, rule| rule.optimize(plan, &config)).map(Stage::Round)
    }
}

/// Whether `plan` reads a table that can be neither linked nor hashed. Each round then hashes its own rows, and scans.
fn scans_oversized(plan: &Plan) -> bool {
    let is_one =
        |node: &Plan| node.downcast_ref().and_then(ScanExec::whole_table).is_some_and(|(table, _)| is_oversized(table));
    plan.exists(|node| Ok(is_one(node))).unwrap_or(false)
}

fn pick(columns: &[usize], schema: &SchemaRef) -> RowStage {
    let named = columns.iter().zip(schema.fields());
    RowStage::Project(
        named.map(|(&index, field)| Arc::new(Column::new(field.name(), index)) as _).collect(),
        Arc::clone(schema),
    )
}

/// The stages that do the work of `plan`, if it is a projection or a filter.
fn row_stages(plan: &Plan) -> Option<Vec<RowStage>> {
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        let exprs = projection.expr().iter().map(|item| Arc::clone(&item.expr));
        return Some(vec![RowStage::Project(exprs.collect(), plan.schema())]);
    }
    let filter = plan.downcast_ref::<FilterExec>().filter(|filter| filter.fetch().is_none())?;
    let picked = filter.projection().as_ref().map(|columns| pick(columns, &plan.schema()));
    Some([RowStage::Filter(Arc::clone(filter.predicate()))].into_iter().chain(picked).collect())
}

/// `side` as a stored table with filters and projections, if `key` is one of its attributes.
fn stored_side(mut side: &Plan, key: &PhysicalExprRef) -> Option<Fixed> {
    let mut column = plain_column(key, &side.schema())?;
    let mut stages = Vec::new();
    while let Some(above) = row_stages(side) {
        side = side.children()[0];
        for stage in above.into_iter().rev() {
            if let RowStage::Project(exprs, _) = &stage {
                column = plain_column(&exprs[column], &side.schema())?;
            }
            stages.push(stage);
        }
    }
    stages.reverse();
    let (table, attributes) = side.downcast_ref::<ScanExec>()?.whole_table()?;
    let key = attributes[column];
    compare_alike(table.data_type(key), table.data_type(key)).then(|| Fixed::Stored {
        table: table.clone(),
        key,
        attributes: attributes.to_vec(),
        scanned: side.schema(),
        stages,
    })
}

/// The column that `expr` is, perhaps cast in a way that changes no value.
fn plain_column(expr: &PhysicalExprRef, input: &SchemaRef) -> Option<usize> {
    let Some(cast) = expr.downcast_ref::<CastExpr>() else { return expr.downcast_ref().map(Column::index) };
    let index = cast.expr().downcast_ref::<Column>()?.index();
    keeps_values(input.field(index).data_type(), cast.cast_type()).then_some(index)
}
