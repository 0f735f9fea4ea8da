//! Selections, projections and inner joins in a normal form: inputs, conditions and output expressions.

use std::collections::BTreeSet;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, JoinType, NullEquality, TableReference};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, Join, LogicalPlan, Operator, TryCast};
use dbgraph_store::types::{key_type, value_type};

use crate::recursion::Recursion;

/// The most nodes of an expression, literals aside. It bounds the growth by inlining, and the stack of any thread.
const MOST_NODES: usize = 100;

/// A column of one of a block's leaves. For a scan it counts the source's columns, projected or not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub leaf: usize,
    pub column: usize,
}

impl Place {
    pub fn expr(self) -> Expr {
        Expr::Column(Column::new(Some(TableReference::bare(self.leaf.to_string())), self.column.to_string()))
    }

    /// The place that `expr` is, if it is a column.
    pub fn of(expr: &Expr) -> Option<Self> {
        let Expr::Column(Column { relation: Some(leaf), name, .. }) = expr else { return None };
        Some(Self { leaf: leaf.table().parse().ok()?, column: name.parse().ok()? })
    }

    /// The places that `exprs` read.
    pub fn read_by<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> BTreeSet<Self> {
        let columns = exprs.into_iter().flat_map(Expr::column_refs);
        columns.filter_map(|column| Self::of(&Expr::Column(column.clone()))).collect()
    }

    /// `expr` with another expression in each place.
    pub fn replace(expr: &Expr, mut replacement: impl FnMut(Self) -> Expr) -> Expr {
        let replace =
            |expr| Ok(Self::of(&expr).map_or(Transformed::no(expr), |place| Transformed::yes(replacement(place))));
        expr.clone().transform_up(replace).map_or_else(|_| unreachable!("nothing fails"), |replaced| replaced.data)
    }
}

/// `SELECT outputs FROM leaves WHERE conditions`. Its expressions read [`Place`]s, and depend on nothing else.
pub(super) struct Block<'a> {
    pub leaves: Vec<&'a LogicalPlan>,
    pub conditions: Vec<Expr>,
    pub outputs: Vec<Expr>,
    /// Whether duplicates don't count, so that `DISTINCT` is a projection and a semi-join a join.
    is_set: bool,
}

impl<'a> Block<'a> {
    /// `plan` down to the first operators of another kind. `None` if an expression can't be moved.
    pub fn of(plan: &'a LogicalPlan) -> Option<Self> {
        Self::new(plan, false)
    }

    /// As [`of`](Self::of), for a term of `recursion`. Under `UNION` the block may repeat rows that the term doesn't.
    pub fn of_term(plan: &'a LogicalPlan, recursion: &Recursion) -> Option<Self> {
        Self::new(plan, recursion.distinct)
    }

    fn new(plan: &'a LogicalPlan, is_set: bool) -> Option<Self> {
        let mut block = Self { leaves: Vec::new(), conditions: Vec::new(), outputs: Vec::new(), is_set };
        block.outputs = block.absorb(plan)?;
        Some(block)
    }

    /// Adds the leaves and conditions of `plan`, and returns its columns.
    fn absorb(&mut self, plan: &'a LogicalPlan) -> Option<Vec<Expr>> {
        let (input, exprs) = match plan {
            LogicalPlan::SubqueryAlias(alias) => return self.absorb(&alias.input),
            LogicalPlan::Projection(projection) => (&projection.input, &projection.expr),
            LogicalPlan::Aggregate(distinct) if self.is_set && distinct.aggr_expr.is_empty() => {
                (&distinct.input, &distinct.group_expr)
            }
            LogicalPlan::Filter(filter) => {
                let columns = self.absorb(&filter.input)?;
                return self.require([filter.predicate.clone()], plan.schema(), &columns).map(|()| columns);
            }
            LogicalPlan::Join(join) if self.absorbs(join) => {
                let (left, right) = (self.absorb(&join.left)?, self.absorb(&join.right)?);
                let (both, schema) = ([&left[..], &right].concat(), join.left.schema().join(join.right.schema()).ok()?);
                let equalities = join.on.iter().map(|(left, right)| left.clone().eq(right.clone()));
                self.require(equalities.chain(join.filter.clone()), &schema, &both)?;
                return Some(match join.join_type {
                    JoinType::LeftSemi => left,
                    JoinType::RightSemi => right,
                    _ => both,
                });
            }
            _ => {
                let leaf = self.leaves.len();
                self.leaves.push(plan);
                let columns = match plan {
                    LogicalPlan::TableScan(scan) if scan.fetch.is_some() || scan.skip.is_some() => return None,
                    LogicalPlan::TableScan(scan) if !scan.filters.is_empty() => return None,
                    LogicalPlan::TableScan(scan) => scan.projection.clone(),
                    _ => None,
                };
                let columns = columns.unwrap_or_else(|| (0..plan.schema().fields().len()).collect());
                return Some(columns.into_iter().map(|column| Place { leaf, column }.expr()).collect());
            }
        };
        let columns = self.absorb(input)?;
        exprs.iter().map(|expr| inline(expr, input.schema(), &columns)).collect()
    }

    fn absorbs(&self, join: &Join) -> bool {
        let is_semi = matches!(join.join_type, JoinType::LeftSemi | JoinType::RightSemi) && !join.null_aware;
        (join.join_type == JoinType::Inner || (self.is_set && is_semi))
            && join.null_equality == NullEquality::NullEqualsNothing
    }

    fn require(
        &mut self,
        conditions: impl IntoIterator<Item = Expr>,
        schema: &DFSchema,
        columns: &[Expr],
    ) -> Option<()> {
        for condition in conditions.into_iter().flat_map(split_conjunction_owned) {
            self.conditions.push(inline(&condition, schema, columns)?);
        }
        Some(())
    }

    /// Exchanges the numbers of two leaves.
    pub fn swap(&mut self, a: usize, b: usize) {
        self.leaves.swap(a, b);
        let other = |leaf| {
            if leaf == a {
                b
            } else if leaf == b {
                a
            } else {
                leaf
            }
        };
        for expr in self.conditions.iter_mut().chain(&mut self.outputs) {
            *expr = Place::replace(expr, |place| Place { leaf: other(place.leaf), ..place }.expr());
        }
    }

    /// The leaf that is a recursion, if all of `plan`, which the block stands for, has no other.
    pub fn only_recursion(&self, plan: &LogicalPlan) -> Option<(usize, &'a Recursion)> {
        let mut recursions = 0;
        let count = |node: &LogicalPlan| {
            let is_one = Recursion::of(node).is_some();
            recursions += usize::from(is_one);
            Ok(if is_one { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue })
        };
        plan.apply_with_subqueries(count).ok()?;
        let found = self.leaves.iter().enumerate().find_map(|(leaf, plan)| Some((leaf, Recursion::of(plan)?)));
        found.filter(|_| recursions == 1)
    }

    /// Whether `expr` only compares, so that it may be tried on rows that the query would never have reached.
    pub fn cannot_fail(&self, expr: &Expr) -> bool {
        let may_fail = |expr: &Expr| match expr {
            Expr::BinaryExpr(BinaryExpr { op, .. }) => !op.is_logic_operator() && op.negate().is_none(),
            Expr::Literal(..) | Expr::Not(_) | Expr::IsNull(_) | Expr::IsNotNull(_) | Expr::InList(_) => false,
            other => self.plain(other).is_none(),
        };
        matches!(expr.exists(|expr| Ok(may_fail(expr))), Ok(false))
    }

    pub fn field(&self, Place { leaf, column }: Place) -> FieldRef {
        match self.leaves[leaf] {
            LogicalPlan::TableScan(scan) => scan.source.schema().fields()[column].clone(),
            other => other.schema().fields()[column].clone(),
        }
    }

    /// The place that `expr` is, perhaps cast in ways that change no value.
    pub fn plain(&self, expr: &Expr) -> Option<Place> {
        let (Expr::Cast(Cast { expr: inner, field }) | Expr::TryCast(TryCast { expr: inner, field })) = expr else {
            return Place::of(expr);
        };
        self.plain(inner).filter(|&place| keeps_values(self.field(place).data_type(), field.data_type()))
    }

    /// The two places that `condition` joins, if the store compares them as SQL does.
    pub fn equality(&self, condition: &Expr) -> Option<[Place; 2]> {
        let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = condition else { return None };
        let [left, right] = [self.plain(left)?, self.plain(right)?];
        let is_join =
            left.leaf != right.leaf && compare_alike(self.field(left).data_type(), self.field(right).data_type());
        is_join.then(|| [left.min(right), left.max(right)])
    }
}

/// `expr` over the expressions `columns`, which `schema` names.
pub(super) fn inline(expr: &Expr, schema: &DFSchema, columns: &[Expr]) -> Option<Expr> {
    let substitute = |expr| match expr {
        Expr::Column(column) => Ok(Transformed::yes(columns[schema.index_of_column(&column)?].clone())),
        Expr::Alias(alias) => Ok(Transformed::yes(*alias.expr)),
        other => Ok(Transformed::no(other)),
    };
    let inlined = Some(expr).filter(|expr| is_movable(expr))?.clone().transform_up(substitute).ok()?.data;
    Some(inlined).filter(is_movable)
}

/// Whether `expr` is small, and a function of its row's columns alone.
fn is_movable(expr: &Expr) -> bool {
    use Expr::*;
    let mut nodes = 0;
    let outcome = expr.apply(|expr| {
        nodes += usize::from(!matches!(expr, Literal(..)));
        let is_bound_elsewhere =
            matches!(
                expr,
                Exists(_)
                    | InSubquery(_)
                    | SetComparison(_)
                    | ScalarSubquery(_)
                    | OuterReferenceColumn(..)
                    | Placeholder(_)
            ) || matches!(expr, Unnest(_) | HigherOrderFunction(_) | GroupingSet(_) | ScalarVariable(..));
        let stops = nodes > MOST_NODES || is_bound_elsewhere || expr.is_volatile_node();
        Ok(if stops { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    matches!(outcome, Ok(TreeNodeRecursion::Continue))
}

/// Whether a cast between these types changes no value and can't fail.
pub(crate) fn keeps_values(from: &DataType, to: &DataType) -> bool {
    let (from, to) = (value_type(from), value_type(to));
    let widens = from.is_integer() && to.is_signed_integer() && from.primitive_width() < to.primitive_width();
    from == to || widens || (from.is_string() && to.is_string())
}

/// Whether SQL and the store agree on the order of two values of these types. For floats, they differ on NaN and on -0.
pub(crate) fn compare_alike(a: &DataType, b: &DataType) -> bool {
    use DataType::*;
    let key = key_type(a);
    let is_exact = key.is_integer() || key.is_decimal() || matches!(key, Utf8 | Boolean | Date32 | Timestamp(..));
    is_exact && key == key_type(b) && !value_type(a).is_null() && !value_type(b).is_null()
}
