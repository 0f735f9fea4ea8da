//! DataFusion's analysis, which coerces types, and what must come before it.
//!
//! It takes a scalar subquery that reads the query around it only under an aggregate. So a plain lookup gets one:
//!
//! ```text
//! before: (SELECT name FROM staff WHERE id = r.id)
//! after:  only_row((SELECT array_agg(name) FROM staff WHERE id = r.id))
//! ```

use std::sync::Arc;

use arrow::array::{Array, AsArray, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, exec_err, internal_err};
use datafusion::execution::SessionState;
use datafusion::functions_aggregate::expr_fn::array_agg;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, LogicalPlanBuilder, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Subquery, Volatility,
};

/// `plan` with the casts that its operators need, and so with the types that it really gives.
pub(crate) fn analyse(plan: LogicalPlan, state: &SessionState) -> Result<LogicalPlan> {
    let plan = plan.transform_up_with_subqueries(|node| {
        let names = NamePreserver::new(&node);
        node.map_expressions(|expr| {
            if !expr.exists(|expr| Ok(as_lookup(expr).is_some()))? {
                return Ok(Transformed::no(expr));
            }
            let name = names.save(&expr);
            Ok(expr.transform_up(aggregate_lookup)?.update_data(|expr| name.restore(expr)))
        })
    })?;
    state.analyzer().execute_and_check(plan.data, state.config_options(), |_, _| {})
}

/// The subquery that `expr` is, if it reads the query around it and may have several rows.
fn as_lookup(expr: &Expr) -> Option<&Subquery> {
    let Expr::ScalarSubquery(lookup) = expr else { return None };
    let is_single = lookup.subquery.max_rows().is_some_and(|rows| rows <= 1);
    (!lookup.outer_ref_columns.is_empty() && !is_single && lookup.subquery.schema().fields().len() == 1)
        .then_some(lookup)
        .filter(|lookup| !is_aggregate(&lookup.subquery))
}

fn is_aggregate(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => {
            plan.inputs().into_iter().all(is_aggregate)
        }
        other => matches!(other, LogicalPlan::Aggregate(_)),
    }
}

fn aggregate_lookup(expr: Expr) -> Result<Transformed<Expr>> {
    let Some(lookup) = as_lookup(&expr) else { return Ok(Transformed::no(expr)) };
    let values = lookup.subquery.schema().columns().into_iter().map(|column| array_agg(Expr::Column(column)));
    let listed = LogicalPlanBuilder::from(Arc::clone(&lookup.subquery)).aggregate(Vec::<Expr>::new(), values)?;
    let listed = Expr::ScalarSubquery(lookup.with_plan(Arc::new(listed.build()?)));
    let only_row = ScalarUDF::new_from_impl(OnlyRow(Signature::any(1, Volatility::Immutable)));
    Ok(Transformed::yes(only_row.call(vec![listed])))
}

/// The element of a list of at most one.
#[derive(Debug, PartialEq, Eq, Hash)]
struct OnlyRow(Signature);

impl ScalarUDFImpl for OnlyRow {
    fn name(&self) -> &str {
        "only_row"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, operands: &[DataType]) -> Result<DataType> {
        match operands {
            [DataType::List(element)] => Ok(element.data_type().clone()),
            _ => internal_err!("the rows of a subquery come as a list"),
        }
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let lists = args.args[0].to_array(args.number_rows)?;
        let lists = lists.as_list::<i32>();
        let only = |row: usize| match lists.is_valid(row).then(|| lists.value_length(row)) {
            None | Some(0) => Ok(None),
            Some(1) => Ok(Some(lists.value_offsets()[row] as u32)),
            Some(rows) => exec_err!("a scalar subquery gave {rows} rows, where it may give at most one"),
        };
        let places = (0..lists.len()).map(only).collect::<Result<UInt32Array>>()?;
        Ok(ColumnarValue::Array(take(lists.values(), &places, None)?))
    }
}
