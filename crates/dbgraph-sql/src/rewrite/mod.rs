//! Rules that replace parts of a logical plan with the DBGraph's own operators.
//!
//! They run after DataFusion's optimiser, on a plan whose parameters are literals and whose scans read the tables of the
//! current snapshot. What they produce is kept until any table changes, so they may depend on the data.
//!
//! Each rule reads the plan as a [`block`], in which aliases, join syntax and the order of operands have left no trace.

pub(crate) mod block;
mod enumeration;
mod expressions;
mod links;
mod native;
mod path_algebra;
mod reachability;
mod start_filter;
mod subtotals;
mod walk;

use std::sync::Arc;

use datafusion::common::DataFusionError;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;

use crate::error::{external, ours};
use crate::planner::Planner;
use crate::recursion::Recursion;

/// Gives the plan that replaces a node, if the rule applies to it.
type Rule = fn(&Rewriter, &LogicalPlan) -> Result<Option<LogicalPlan>>;

/// The rules, in the order in which they run. `SET rewrite.NAME = off` turns off the one of that name.
pub(crate) const RULES: [(&str, Rule); 6] = [
    ("start_filter", start_filter::apply),
    ("path_algebra", path_algebra::apply),
    ("reachability", reachability::apply),
    ("enumeration", enumeration::apply),
    ("subtotals", subtotals::apply),
    ("links", links::apply),
];

/// The position of the first rule that isn't about recursion.
const RELATIONAL: usize = 4;

/// An error of DataFusion's or of ours.
pub(crate) struct Failure(DataFusionError);

type Result<T> = std::result::Result<T, Failure>;

impl From<DataFusionError> for Failure {
    fn from(error: DataFusionError) -> Self {
        Self(error)
    }
}

impl From<dbgraph_store::Error> for Failure {
    fn from(error: dbgraph_store::Error) -> Self {
        Self(external(error))
    }
}

/// Applies the rules that the planner's settings allow.
#[derive(Clone, Copy)]
pub(crate) struct Rewriter<'a> {
    pub planner: &'a Planner,
    pub state: &'a SessionState,
    /// Whether the query is shallow enough for any thread's stack.
    pub is_small: bool,
}

impl Rewriter<'_> {
    pub fn rewrite(&self, plan: LogicalPlan) -> dbgraph_store::Result<LogicalPlan> {
        self.rewrite_without(plan, "").map_err(|Failure(error)| ours(error))
    }

    fn rewrite_without(&self, mut plan: LogicalPlan, left_out: &str) -> Result<LogicalPlan> {
        for (position, &(name, rule)) in RULES.iter().enumerate() {
            if name != left_out && self.planner.settings.is_enabled(name) {
                plan = self.descend(plan, rule, position < RELATIONAL)?.data;
            }
        }
        Ok(plan)
    }

    /// Applies `rule` to the highest nodes that it fits.
    ///
    /// Only a rule about recursion `enters_steps`. There, a stored table must stay one for each round to probe it.
    fn descend(
        &self,
        plan: LogicalPlan,
        rule: Rule,
        enters_steps: bool,
    ) -> datafusion::common::Result<Transformed<LogicalPlan>> {
        let descend = |input| self.descend(input, rule, enters_steps);
        let plan = match rule(self, &plan).map_err(|Failure(error)| error)? {
            Some(replacement) if !enters_steps => return Ok(Transformed::yes(replacement)),
            Some(replacement) => Transformed::yes(replacement),
            None => Transformed::no(plan),
        };
        plan.transform_data(|plan| match Recursion::of(&plan).filter(|_| !enters_steps) {
            Some(recursion) => Ok(descend(recursion.anchor.as_ref().clone())?
                .update_data(|anchor| Recursion { anchor: Arc::new(anchor), ..recursion.clone() }.into_plan())),
            None => plan.map_subqueries(descend)?.transform_data(|plan| plan.map_children(descend)),
        })
    }
}
