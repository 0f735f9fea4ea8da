//! The physical operator of a recursion, and its planner.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{LogicalPlan, UserDefinedLogicalNode};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};

use super::Recursion;
use super::compile::Compiler;
use super::endless::deciding_columns;
use super::rounds::Rounds;
use super::stage::Stage;
use crate::exec::{estimated, properties, stream_of};

/// Plans each [`Recursion`] that no rewrite has replaced.
pub(crate) struct RecursionPlanner {
    pub probe_sublists: bool,
}

#[async_trait]
impl ExtensionPlanner for RecursionPlanner {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        terms: &[Arc<dyn ExecutionPlan>],
        session: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let Some(recursion) = node.as_any().downcast_ref::<Recursion>() else { return Ok(None) };
        let mut compiler =
            Compiler { recursion, session, probe_sublists: self.probe_sublists, inputs: terms[..1].to_vec() };
        let steps: Vec<_> =
            terms[1..].iter().filter_map(|step| compiler.step(step).transpose()).collect::<Result<_>>()?;
        let watched = deciding_columns(&steps).filter(|_| !recursion.distinct && !recursion.limited);
        let program = Program {
            name: recursion.name.clone(),
            distinct: recursion.distinct,
            limited: recursion.limited,
            steps,
            watched,
        };
        let properties = properties(Arc::clone(recursion.schema.inner()), 1);
        Ok(Some(Arc::new(RecursionExec { program: Arc::new(program), inputs: compiler.inputs, properties })))
    }
}

/// A compiled recursion, which any number of runs share.
#[derive(Debug)]
pub(super) struct Program {
    pub name: String,
    pub distinct: bool,
    pub limited: bool,
    pub steps: Vec<Vec<Stage>>,
    /// The columns whose repetition would prove it endless.
    pub watched: Option<Vec<usize>>,
}

#[derive(Debug)]
struct RecursionExec {
    program: Arc<Program>,
    /// The anchor, and then the plans that the steps read once.
    inputs: Vec<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
}

impl DisplayAs for RecursionExec {
    fn fmt_as(&self, _: DisplayFormatType, out: &mut fmt::Formatter) -> fmt::Result {
        let Program { name, distinct, steps, .. } = self.program.as_ref();
        write!(
            out,
            "RecursionExec: {name}, {}, round by round from input 0",
            if *distinct { "UNION" } else { "UNION ALL" }
        )?;
        for stages in steps {
            let shown = stages.iter().enumerate().filter(|(index, stage)| match stage {
                Stage::Row(super::stage::RowStage::Project(..)) => index + 1 == stages.len(),
                _ => true,
            });
            write!(out, "; step: {}", shown.map(|(_, stage)| stage.to_string()).collect::<Vec<_>>().join(" -> "))?;
        }
        Ok(())
    }
}

impl ExecutionPlan for RecursionExec {
    fn name(&self) -> &str {
        "RecursionExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.inputs.iter().collect()
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self { program: Arc::clone(&self.program), inputs, properties: Arc::clone(&self.properties) }))
    }

    /// The stages' expressions read the work table rather than an input, so they are nothing for the optimiser.
    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    /// One that counts on a `LIMIT` to end it is as large as can be, so that a join streams it and gathers the other side.
    fn statistics_from_inputs(&self, _: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let schema = self.schema();
        Ok(if self.program.limited { estimated(&schema, usize::MAX) } else { Statistics::new_unknown(&schema).into() })
    }

    fn execute(&self, _: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let rounds = Rounds::new(Arc::clone(&self.program), self.inputs.clone(), self.schema(), task)?;
        let batches = futures::stream::try_unfold(Box::new(rounds), |mut rounds| async move {
            Ok(rounds.next().await?.map(|batch| (batch, rounds)))
        });
        Ok(stream_of(self.schema(), batches))
    }
}
