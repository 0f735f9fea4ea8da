//! Recognises a step that leads one column of a recursion along the edges of one stored table.

use datafusion::logical_expr::{Expr, LogicalPlan, TryCast};
use dbgraph_query::{Edges, Query};
use dbgraph_store::Table;

use super::block::{Block, Place, compare_alike};
use super::{Result, Rewriter};
use crate::recursion::{Recursion, WorkTable};
use crate::tables::StoredTable;

/// The leaves of a walk's block. The edges come first, as they do in a block that reads nothing else.
pub(super) const EDGES: usize = 0;
pub(super) const ROWS: usize = 1;
pub(super) const NODES: usize = 2;

/// `SELECT e.to, ... FROM rows JOIN edges e ON e.from = rows.node WHERE ...`
pub(super) struct Walk<'a> {
    /// The step. Its conditions are those that read a row, but for plain comparisons of its node.
    pub block: Block<'a>,
    pub table: &'a Table,
    /// The attributes `from` and `to`.
    pub ends: [usize; 2],
    /// The conditions on an edge alone.
    pub edge_conditions: Vec<Expr>,
    /// The recursion's column that moves along the edges.
    pub node: usize,
    /// A third table and its key, if the step joins that with the edge's far end.
    pub nodes: Option<(&'a Table, usize)>,
}

/// The leaf of `block` that is the previous round of `recursion`.
pub(super) fn work_table(block: &Block, recursion: &Recursion) -> Option<usize> {
    block.leaves.iter().position(|leaf| {
        matches!(leaf, LogicalPlan::TableScan(scan) if WorkTable::of(scan).is_some_and(|table| table.id == recursion.id))
    })
}

/// The stored table that `leaf` reads.
pub(super) fn stored(leaf: &LogicalPlan) -> Option<&Table> {
    if let LogicalPlan::TableScan(scan) = leaf { StoredTable::of(scan) } else { None }
}

impl<'a> Walk<'a> {
    /// The walk of a step that reads nothing but its edges, and whose conditions are all on those.
    pub fn plain(recursion: &'a Recursion) -> Option<Self> {
        Self::of(recursion).filter(|walk| walk.nodes.is_none() && walk.block.conditions.is_empty())
    }

    pub fn of(recursion: &'a Recursion) -> Option<Self> {
        let [step] = &recursion.steps[..] else { return None };
        let mut block = Block::of_term(step, recursion).filter(|block| (2..=3).contains(&block.leaves.len()))?;
        block.swap(work_table(&block, recursion)?, ROWS);
        let joins_rows_and_nodes = |[a, b]: [Place; 2]| [a.leaf, b.leaf] == [ROWS, NODES];
        if block.conditions.iter().filter_map(|condition| block.equality(condition)).any(joins_rows_and_nodes) {
            block.swap(EDGES, NODES);
        }
        let table = stored(block.leaves[EDGES])?;
        let conditions = std::mem::take(&mut block.conditions);
        let mut joins: Vec<[Place; 2]> = conditions.iter().filter_map(|condition| block.equality(condition)).collect();
        joins.sort_by_key(|[_, other]| other.leaf);
        // With a key of several columns, the sublists of any one may be long.
        let (&[from, node], rest) = joins.split_first().filter(|(_, rest)| rest.len() + 2 == block.leaves.len())?;
        let next = block.plain(block.outputs.get(node.column)?)?;
        let (to, nodes) = match *rest {
            [[to, key]] if key.leaf == NODES && [to, key].contains(&next) => {
                (to, Some((stored(block.leaves[NODES])?, key.column)))
            }
            [] => (next, None),
            _ => return None,
        };
        let node_type = block.field(node).data_type().clone();
        if [from.leaf, node.leaf, to.leaf] != [EDGES, ROWS, EDGES]
            || !compare_alike(block.field(to).data_type(), &node_type)
        {
            return None;
        }

        // A row's node is its edge's near end.
        let near_end = match *block.field(from).data_type() == node_type {
            true => from.expr(),
            false => Expr::TryCast(TryCast::new(Box::new(from.expr()), node_type)),
        };
        let mut edge_conditions = Vec::new();
        for condition in conditions.iter().filter(|condition| block.equality(condition).is_none()).collect::<Vec<_>>() {
            let is_on_edge = |&place: &Place| place.leaf == EDGES || (place == node && block.cannot_fail(condition));
            if Place::read_by([condition]).iter().all(is_on_edge) {
                edge_conditions.push(Place::replace(condition, |place| {
                    if place == node { near_end.clone() } else { place.expr() }
                }));
            } else {
                block.conditions.push(condition.clone());
            }
        }
        Some(Self { block, table, ends: [from.column, to.column], edge_conditions, node: node.column, nodes })
    }

    /// The tuples that are edges, with all their attributes.
    pub fn tuples(&self, rewriter: &Rewriter) -> Result<Query> {
        rewriter.select(&self.block, &Query::of_table(self.table.clone()), &self.edge_conditions)
    }

    /// The name of the attribute `from` or `to`.
    pub fn end(&self, end: usize) -> &str {
        self.table.attribute_name(self.ends[end])
    }

    pub fn edges(&self, rewriter: &Rewriter) -> Result<Edges> {
        Ok(Edges::new(&self.tuples(rewriter)?, self.end(0), self.end(1))?)
    }

    /// The edges that have NULL for `end`, if there is one.
    pub fn loose(&self, rewriter: &Rewriter, end: usize) -> Result<Option<Query>> {
        if !self.table.has_nulls(self.ends[end])? {
            return Ok(None);
        }
        let loose = self.tuples(rewriter)?.select(dbgraph_query::col(self.end(end)).is_null())?.materialize()?;
        Ok(Some(loose).filter(|loose| loose.operator().estimate() > 0))
    }
}
