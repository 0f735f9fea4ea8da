//! Rules that replace parts of a logical plan with the DBGraph's own operators.
//!
//! They run after DataFusion's optimiser, on a plan whose parameters are literals and whose scans read
//! [`StoredTable`](crate::StoredTable)s of the current snapshot. What they produce is kept until any table changes.

use std::sync::Arc;

use datafusion::optimizer::OptimizerRule;
use datafusion::physical_planner::ExtensionPlanner;

/// The rules, in the order in which they run. `SET rewrite.NAME = off` turns off the one of that name.
pub(crate) fn rules() -> Vec<Arc<dyn OptimizerRule + Send + Sync>> {
    Vec::new()
}

/// The planners of the logical nodes that the rules introduce.
pub(crate) fn planners() -> Vec<Arc<dyn ExtensionPlanner + Send + Sync>> {
    Vec::new()
}
