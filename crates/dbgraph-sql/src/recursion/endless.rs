//! Proves that a `UNION ALL` never ends, long before it reaches a limit.
//!
//! Only some columns decide whether a row has successors: those that keys and filters read, and those that they are
//! computed from. A depth or a path that is merely carried along doesn't. A row of the latest round has an ancestor in
//! each earlier one. So if the last `n` rounds hold fewer than `n` distinct values of the deciding columns, some row
//! decides just as its ancestor did, and so will its descendants, for ever.

use std::collections::BTreeSet;

use arrow::array::RecordBatch;
use datafusion::common::{JoinSide, Result};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use dbgraph_store::arrays::spell;

use super::join::{Fixed, Kind};
use super::rows::RowSet;
use super::stage::{RowStage, Stage};

/// The deciding columns of a recursion with these steps, or `None` if a row's successors depend on more than the row.
pub(super) fn deciding_columns(steps: &[Vec<Stage>]) -> Option<Vec<usize>> {
    let mut deciding = BTreeSet::new();
    loop {
        let before = deciding.len();
        for stages in steps {
            let read = (0..stages.len()).try_rfold(deciding.clone(), |needed, at| read_by(&stages[..=at], needed))?;
            deciding.extend(read);
        }
        if deciding.len() == before {
            return Some(deciding.into_iter().collect());
        }
    }
}

/// The input columns of the last of `stages` that decide which rows it gives, and their `needed` columns.
fn read_by(stages: &[Stage], needed: BTreeSet<usize>) -> Option<BTreeSet<usize>> {
    let columns = |expr: &PhysicalExprRef| {
        (!is_volatile(expr)).then(|| collect_columns(expr).iter().map(|column| column.index()).collect::<Vec<_>>())
    };
    let mut read = BTreeSet::new();
    match stages.last()? {
        Stage::Row(RowStage::Project(exprs, _)) => {
            for index in needed {
                read.extend(columns(&exprs[index])?);
            }
        }
        Stage::Row(RowStage::Filter(predicate)) => read.extend(needed.into_iter().chain(columns(predicate)?)),
        Stage::Join(join) => {
            let ours = width(&stages[..stages.len() - 1])?;
            let first = match join.kind {
                Kind::Inner | Kind::Outer if join.spine == JoinSide::Right => join.schema.fields().len() - ours,
                _ => 0,
            };
            let passed = needed.into_iter().filter_map(|index| index.checked_sub(first).filter(|&index| index < ours));
            read.extend(passed.filter(|_| join.kind != Kind::Matched));
            for key in &join.keys {
                read.extend(columns(key)?);
            }
            if let Some(filter) = &join.filter {
                let sources = columns(filter.expression())?.into_iter().map(|index| &filter.column_indices()[index]);
                read.extend(sources.filter(|source| source.side == join.spine).map(|source| source.index));
            }
            if let Fixed::Stored { stages, .. } = &join.fixed
                && stages.iter().flat_map(RowStage::expressions).any(is_volatile)
            {
                return None;
            }
        }
        Stage::Round(_) => return None,
    }
    Some(read)
}

/// The number of columns that `stages` give.
fn width(stages: &[Stage]) -> Option<usize> {
    stages.iter().rev().find_map(|stage| match stage {
        Stage::Row(RowStage::Project(exprs, _)) => Some(exprs.len()),
        Stage::Row(RowStage::Filter(_)) => None,
        Stage::Join(join) => Some(join.schema.fields().len()),
        Stage::Round(plan) => Some(plan.schema().fields().len()),
    })
}

/// Counts the distinct deciding values of recent rounds.
///
/// It starts afresh whenever the number of rounds has grown fourfold, and rests once it holds many values. So it costs a
/// shallow recursion nothing, and a deep one little.
pub(super) struct Watch {
    columns: Vec<usize>,
    values: Option<RowSet>,
    rounds: usize,
    restart_at: u64,
}

impl Watch {
    const FIRST_ROUND: u64 = 16;
    const MAX_BYTES: usize = 1 << 20;

    pub fn new(columns: Vec<usize>) -> Self {
        Self { columns, values: None, rounds: 0, restart_at: Self::FIRST_ROUND }
    }

    /// Takes in the rows of round `round`. If they prove the recursion endless, says why.
    pub fn observe(&mut self, round: u64, frontier: &[RecordBatch]) -> Result<Option<String>> {
        let Some(first) = frontier.first().filter(|_| round >= Self::FIRST_ROUND) else { return Ok(None) };
        if self.columns.is_empty() {
            return Ok(Some("nothing in its step ever stops it".to_owned()));
        }
        if round == self.restart_at {
            self.values = Some(RowSet::new(self.columns.iter().map(|&index| first.column(index).data_type()))?);
            (self.rounds, self.restart_at) = (0, round * 4);
        }
        for rows in frontier {
            self.values.take_if(|values| values.bytes() > Self::MAX_BYTES);
            let Some(values) = &mut self.values else { return Ok(None) };
            values.number(rows.project(&self.columns)?.columns())?;
        }
        self.rounds += 1;
        Ok(self.values.as_ref().filter(|values| values.len() < self.rounds).map(|_| {
            let value = |&index: &usize| {
                format!("{} = {}", first.schema_ref().field(index).name(), spell(first.column(index), 0))
            };
            format!(
                "it runs in a cycle, which leads to {}",
                self.columns.iter().map(value).collect::<Vec<_>>().join(", ")
            )
        }))
    }
}
