//! A native query inside a SQL plan.

use std::fmt;
use std::sync::Arc;

use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use dbgraph_query::Query;

use super::{Running, estimated, leaf_methods, properties, stream_of};

/// Runs any [`Query`], under the statement's cancellation.
pub(crate) struct QueryExec {
    query: Query,
    properties: Arc<PlanProperties>,
}

impl QueryExec {
    pub fn new(query: Query) -> Self {
        Self { properties: properties(query.schema(), 1), query }
    }
}

impl fmt::Debug for QueryExec {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, out)
    }
}

impl DisplayAs for QueryExec {
    fn fmt_as(&self, _: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        let plan = self.query.explain().unwrap_or_else(|error| error.to_string());
        write!(out, "QueryExec: {}", plan.lines().map(str::trim).collect::<Vec<_>>().join(" <- "))
    }
}

impl ExecutionPlan for QueryExec {
    leaf_methods!("QueryExec");

    fn execute(&self, _: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        Ok(stream_of(self.schema(), futures::stream::iter(Running::of(&task)?.rows(self.query.clone()))))
    }

    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        Ok(estimated(&self.schema(), self.query.operator().estimate()))
    }
}
