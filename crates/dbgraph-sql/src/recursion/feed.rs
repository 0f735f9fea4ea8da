//! The leaves through which a recursion hands rows to a plan.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::stats::Precision;
use datafusion::common::{Result, Statistics, plan_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::memory::MemoryStream;
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};

use crate::exec::{leaf_methods, properties};

/// Where a leaf's rows come from.
#[derive(Clone, Debug)]
pub(super) enum Feed {
    /// Some columns of the previous round's rows.
    WorkTable { id: usize, name: String, columns: Vec<usize> },
    /// What the stage before this one gave in the current round.
    Upstream,
    /// The recursion's input of this number, which is read once.
    Input(usize),
    /// The rows themselves, which replace one of the others when a round runs.
    Rows(Vec<RecordBatch>),
}

#[derive(Debug)]
pub(super) struct FeedExec {
    pub feed: Feed,
    properties: Arc<PlanProperties>,
}

impl FeedExec {
    pub fn new(feed: Feed, schema: SchemaRef) -> Self {
        Self { feed, properties: properties(schema, 1) }
    }
}

impl DisplayAs for FeedExec {
    fn fmt_as(&self, _: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        match &self.feed {
            Feed::WorkTable { name, .. } => write!(out, "WorkTable: {name}"),
            Feed::Input(number) => write!(out, "input {number}"),
            Feed::Upstream | Feed::Rows(_) => write!(out, "the round's rows"),
        }
    }
}

impl ExecutionPlan for FeedExec {
    leaf_methods!("FeedExec");

    /// A round's rows are in memory anyway, so beside a table they are the side to hash.
    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let size = if let Feed::Input(_) = self.feed { Precision::Absent } else { Precision::Inexact(1) };
        Ok(Arc::new(Statistics { num_rows: size, total_byte_size: size, ..Statistics::new_unknown(&self.schema()) }))
    }

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        match &self.feed {
            Feed::Rows(rows) => Ok(Box::pin(MemoryStream::try_new(rows.clone(), self.schema(), None)?)),
            _ => {
                plan_err!("can't run a recursive query that refers to itself in a scalar subquery; use a join instead")
            }
        }
    }
}
