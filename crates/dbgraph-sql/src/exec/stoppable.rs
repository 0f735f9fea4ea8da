//! Joins that end when their run does.
//!
//! A run is stopped by dropping its tasks, which happens only where they give way. One batch of a join's input can
//! become any number of batches, or in a nested loop none for minutes, and the next statement would wait for its threads.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, Weak};

use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility};
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec, NestedLoopJoinExecBuilder};
use dbgraph_store::Error;

use crate::error::external;

type Plan = Arc<dyn ExecutionPlan>;

/// `plan` with joins that give way between their batches, and with nested loops that fail once `run` is dropped.
pub(super) fn stoppable(plan: Plan, run: &Weak<()>) -> Result<Plan> {
    let wrapped = plan.transform_up(|node| {
        let join = match node.downcast_ref::<NestedLoopJoinExec>() {
            Some(join) => {
                let filter = join.filter().map(|filter| while_running(filter, run)).transpose()?;
                Arc::new(NestedLoopJoinExecBuilder::from(join).with_filter(filter).build()?)
            }
            None if node.is::<CrossJoinExec>() || node.is::<HashJoinExec>() => node,
            None => return Ok(Transformed::no(node)),
        };
        Ok(Transformed::yes(Arc::new(CooperativeExec::new(join)) as Plan))
    });
    Ok(wrapped?.data)
}

fn while_running(filter: &JoinFilter, run: &Weak<()>) -> Result<JoinFilter> {
    let function = WhileRunning { run: run.clone(), signature: Signature::any(1, Volatility::Volatile) };
    let condition = vec![Arc::clone(filter.expression())];
    let call = ScalarFunctionExpr::try_new(Arc::new(function.into()), condition, filter.schema(), Arc::default())?;
    Ok(JoinFilter::new(Arc::new(call), filter.column_indices().to_vec(), Arc::clone(filter.schema())))
}

/// Its argument, or an error once the run has ended.
#[derive(Debug)]
struct WhileRunning {
    run: Weak<()>,
    signature: Signature,
}

impl PartialEq for WhileRunning {
    fn eq(&self, other: &Self) -> bool {
        self.run.ptr_eq(&other.run)
    }
}

impl Eq for WhileRunning {}

impl Hash for WhileRunning {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.run.as_ptr().hash(state);
    }
}

impl ScalarUDFImpl for WhileRunning {
    fn name(&self) -> &str {
        "while_running"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, operands: &[DataType]) -> Result<DataType> {
        Ok(operands[0].clone())
    }

    fn invoke_with_args(&self, mut args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        if self.run.strong_count() == 0 { Err(external(Error::Cancelled)) } else { Ok(args.args.swap_remove(0)) }
    }
}
