//! The stages of a compiled step.

use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions};
use arrow::compute::filter_record_batch;
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr_common::physical_expr::fmt_sql;
use datafusion::physical_plan::ExecutionPlan;

use super::join::Join;

/// One stage of a step. The first one reads the rows of the previous round.
#[derive(Debug)]
pub(super) enum Stage {
    Row(RowStage),
    Join(Box<Join>),
    /// Whatever needs all of a round's rows at once, such as an aggregate: a plan of DataFusion's, run once a round.
    Round(Arc<dyn ExecutionPlan>),
}

/// A stage that looks at one row at a time.
#[derive(Debug)]
pub(super) enum RowStage {
    Project(Vec<PhysicalExprRef>, SchemaRef),
    Filter(PhysicalExprRef),
}

impl RowStage {
    /// The stage's output, and which rows it kept if it filters.
    pub fn apply(&self, rows: &RecordBatch) -> Result<(RecordBatch, Option<BooleanArray>)> {
        match self {
            RowStage::Project(exprs, schema) => Ok((batch(schema, evaluate(exprs, rows)?, rows.num_rows())?, None)),
            RowStage::Filter(predicate) => {
                let keep = test(predicate, rows)?;
                Ok((keep_rows(rows, &keep)?, Some(keep)))
            }
        }
    }

    pub fn expressions(&self) -> &[PhysicalExprRef] {
        match self {
            RowStage::Project(exprs, _) => exprs,
            RowStage::Filter(predicate) => std::slice::from_ref(predicate),
        }
    }
}

pub(super) fn batch(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows)).with_match_field_names(false);
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
}

pub(super) fn evaluate(exprs: &[PhysicalExprRef], rows: &RecordBatch) -> Result<Vec<ArrayRef>> {
    exprs.iter().map(|expr| expr.evaluate(rows)?.into_array(rows.num_rows())).collect()
}

pub(super) fn test(predicate: &PhysicalExprRef, rows: &RecordBatch) -> Result<BooleanArray> {
    let outcome = predicate.evaluate(rows)?.into_array(rows.num_rows())?;
    Ok(outcome.as_boolean_opt().cloned().unwrap_or_else(|| BooleanArray::new_null(rows.num_rows())))
}

pub(super) fn keep_rows(rows: &RecordBatch, keep: &BooleanArray) -> Result<RecordBatch> {
    Ok(if keep.true_count() == rows.num_rows() { rows.clone() } else { filter_record_batch(rows, keep)? })
}

/// Expressions as SQL, with commas between.
pub(super) fn listed(exprs: &[PhysicalExprRef]) -> String {
    exprs.iter().map(|expr| fmt_sql(expr.as_ref()).to_string()).collect::<Vec<_>>().join(", ")
}

impl fmt::Display for Stage {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Stage::Row(stage @ RowStage::Project(..)) => write!(out, "project {}", listed(stage.expressions())),
            Stage::Row(stage @ RowStage::Filter(_)) => write!(out, "filter {}", listed(stage.expressions())),
            Stage::Join(join) => join.fmt(out),
            Stage::Round(plan) => write!(out, "run {} on each round", plan.name()),
        }
    }
}
