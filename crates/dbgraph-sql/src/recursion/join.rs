//! A join of a round's rows with a side that stays the same.

use std::collections::HashSet;
use std::fmt;

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch, UInt32Array};
use arrow::buffer::NullBuffer;
use arrow::compute::{concat_batches, take};
use arrow::datatypes::SchemaRef;
use datafusion::common::{JoinSide, Result};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::joins::utils::JoinFilter;
use dbgraph_order::Node;
use dbgraph_query::probe::{Groups, Matches};
use dbgraph_store::{PARTITION_SLOTS, Sublists, Table, TupleSlot};

use super::rows::RowSet;
use super::stage::{RowStage, batch, evaluate, keep_rows, listed, test};
use crate::error::external;

#[derive(Debug)]
pub(super) struct Join {
    pub kind: Kind,
    /// The side that the round's rows are on.
    pub spine: JoinSide,
    /// Computed from the round's rows. Without a key, every pair of rows matches.
    pub keys: Vec<PhysicalExprRef>,
    pub fixed: Fixed,
    pub filter: Option<JoinFilter>,
    pub schema: SchemaRef,
}

/// What a join gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Inner,
    /// The pairs, and the round's rows that have no match.
    Outer,
    /// The round's rows that have a match.
    Semi,
    /// The round's rows that have none.
    Anti,
    /// As `Anti`, but a NULL on either side might match.
    NotIn,
    /// The round's rows, each with whether it has a match.
    Mark,
    /// The rows of the fixed side that have a match, once a round.
    Matched,
}

/// The side that stays the same.
#[derive(Debug)]
pub(super) enum Fixed {
    /// Tuples are found through the sublists of `key`. Their `attributes` then pass through `stages`.
    Stored { table: Table, key: usize, attributes: Vec<usize>, scanned: SchemaRef, stages: Vec<RowStage> },
    /// The recursion's input of this number, hashed on `keys`.
    Input { number: usize, keys: Vec<PhysicalExprRef>, nulls_match: bool },
}

/// What one run of a join keeps from round to round.
pub(super) struct Index {
    lookup: Lookup,
    /// For [`Kind::Matched`], the rows given in this round.
    given: HashSet<u32>,
}

enum Lookup {
    Sublists(Sublists),
    Hashed { rows: RecordBatch, keys: Option<RowSet>, groups: Groups, has_null_key: bool },
}

impl Index {
    pub fn of_sublists(table: &Table, key: usize) -> Result<Self> {
        Ok(Self { lookup: Lookup::Sublists(table.link(key).sublists().map_err(external)?), given: HashSet::new() })
    }

    pub fn of_rows(
        schema: &SchemaRef,
        batches: &[RecordBatch],
        keys: &[PhysicalExprRef],
        nulls_match: bool,
    ) -> Result<Self> {
        let rows = concat_batches(schema, batches)?;
        let columns = evaluate(keys, &rows)?;
        let valid = columns.iter().fold(None, |all, key| NullBuffer::union(all.as_ref(), key.logical_nulls().as_ref()));
        let mut numbers = vec![0; rows.num_rows()];
        let mut set = (!keys.is_empty()).then(|| RowSet::new(columns.iter().map(Array::data_type))).transpose()?;
        if let Some(set) = &mut set {
            for (index, numbers) in numbers.chunks_mut(PARTITION_SLOTS).enumerate() {
                let slices: Vec<_> =
                    columns.iter().map(|key| key.slice(index * PARTITION_SLOTS, numbers.len())).collect();
                numbers.copy_from_slice(set.number(&slices)?);
            }
        }
        let groups =
            Groups::new(set.as_ref().map_or(1, RowSet::len), &numbers, valid.as_ref().filter(|_| !nulls_match));
        let has_null_key = valid.is_some_and(|valid| valid.null_count() > 0);
        Ok(Self { lookup: Lookup::Hashed { rows, keys: set, groups, has_null_key }, given: HashSet::new() })
    }

    /// The bytes that it holds besides the rows, which the store or the recursion counts.
    pub fn bytes(&self) -> usize {
        match &self.lookup {
            Lookup::Sublists(_) => 0,
            Lookup::Hashed { keys, groups, .. } => groups.bytes() + keys.as_ref().map_or(0, RowSet::bytes),
        }
    }

    pub fn begin_round(&mut self) {
        if !self.given.is_empty() {
            self.given = HashSet::new();
        }
    }
}

impl Join {
    /// The key of each of `rows`, as `index` numbers it.
    pub fn look_up(&self, index: &mut Index, rows: &RecordBatch) -> Result<Vec<Node>> {
        let columns = evaluate(&self.keys, rows)?;
        match &mut index.lookup {
            Lookup::Sublists(sublists) => sublists.domain().lookup(&columns[0]).map_err(external),
            // A key that the fixed side lacks gets a new number, and that has no rows.
            Lookup::Hashed { keys: Some(set), .. } => {
                Ok(set.number(&columns)?.iter().map(|&key| Node(key as u32)).collect())
            }
            Lookup::Hashed { keys: None, .. } => Ok(vec![Node(0); rows.num_rows()]),
        }
    }

    /// Joins as many of `rows` from `offset` on as fill a batch. Returns the outcome, and how many that were.
    pub fn probe(
        &self,
        index: &mut Index,
        rows: &RecordBatch,
        keys: &[Node],
        offset: usize,
    ) -> Result<(RecordBatch, usize)> {
        let (mut matches, mut found) = self.find(&index.lookup, &keys[offset..])?;
        let rows = if matches.consumed == rows.num_rows() { rows } else { &rows.slice(offset, matches.consumed) };
        if let Some(filter) = self.filter.as_ref().filter(|_| !matches.probes.is_empty()) {
            let probes = UInt32Array::from(matches.probes.clone());
            let columns = filter.column_indices().iter().map(|column| match column.side == self.spine {
                true => Ok(take(rows.column(column.index), &probes, None)?),
                false => Ok(found.column(column.index).clone()),
            });
            let keep =
                test(filter.expression(), &batch(filter.schema(), columns.collect::<Result<_>>()?, probes.len())?)?;
            matches.retain(&keep);
            found = keep_rows(&found, &keep)?;
        }
        let consumed = matches.consumed;
        let flagged = |flags| BooleanArray::new(flags, None);
        let joined = match self.kind {
            Kind::Inner => self.pairs(rows, matches.probes, found.columns().to_vec())?,
            Kind::Outer => {
                let paired = matches.probes.len() as u32;
                matches.probes.extend((!&matches.matched()).set_indices().map(|row| row as u32));
                let padding: UInt32Array =
                    (0..matches.probes.len() as u32).map(|row| (row < paired).then_some(row)).collect();
                self.pairs(rows, matches.probes, take_all(&found, &padding)?)?
            }
            Kind::Semi => keep_rows(rows, &flagged(matches.matched()))?,
            Kind::Anti => keep_rows(rows, &flagged(!&matches.matched()))?,
            Kind::NotIn => match &index.lookup {
                Lookup::Hashed { rows: fixed, .. } if fixed.num_rows() == 0 => rows.clone(),
                Lookup::Hashed { has_null_key: true, .. } => rows.slice(0, 0),
                _ => keep_rows(
                    rows,
                    &BooleanArray::new(!&matches.matched(), evaluate(&self.keys, rows)?[0].logical_nulls()),
                )?,
            },
            Kind::Mark => {
                let mark: ArrayRef = std::sync::Arc::new(flagged(matches.matched()));
                batch(&self.schema, rows.columns().iter().cloned().chain([mark]).collect(), consumed)?
            }
            Kind::Matched => {
                keep_rows(&found, &flagged(matches.found.iter().map(|&row| index.given.insert(row)).collect()))?
            }
        };
        Ok((joined, consumed))
    }

    /// The matches by key, and the fixed side's row for each.
    fn find(&self, lookup: &Lookup, keys: &[Node]) -> Result<(Matches, RecordBatch)> {
        match (lookup, &self.fixed) {
            (Lookup::Sublists(sublists), Fixed::Stored { table, attributes, scanned, stages, .. }) => {
                let mut matches = Matches::in_sublists(sublists, keys, PARTITION_SLOTS);
                let slots: &[TupleSlot] = bytemuck::cast_slice(&matches.found);
                let columns = attributes.iter().map(|&attribute| table.fetch(attribute, slots).map_err(external));
                let mut found = batch(scanned, columns.collect::<Result<_>>()?, slots.len())?;
                for stage in stages {
                    let (output, kept) = stage.apply(&found)?;
                    kept.inspect(|kept| matches.retain(kept));
                    found = output;
                }
                Ok((matches, found))
            }
            (Lookup::Hashed { rows, groups, .. }, _) => {
                let matches = Matches::in_groups(groups, keys, PARTITION_SLOTS);
                let columns = take_all(rows, &matches.found.clone().into())?;
                let found = batch(rows.schema_ref(), columns, matches.found.len())?;
                Ok((matches, found))
            }
            (Lookup::Sublists(_), Fixed::Input { .. }) => datafusion::common::internal_err!("an input has no sublists"),
        }
    }

    fn pairs(&self, rows: &RecordBatch, probes: Vec<u32>, found: Vec<ArrayRef>) -> Result<RecordBatch> {
        let count = probes.len();
        let is_one_to_one = count == rows.num_rows() && probes.iter().copied().eq(0..count as u32);
        let ours = if is_one_to_one { rows.columns().to_vec() } else { take_all(rows, &probes.into())? };
        let (mut left, right) = if self.spine == JoinSide::Left { (ours, found) } else { (found, ours) };
        left.extend(right);
        batch(&self.schema, left, count)
    }
}

fn take_all(rows: &RecordBatch, indices: &UInt32Array) -> Result<Vec<ArrayRef>> {
    rows.columns().iter().map(|column| Ok(take(column, indices, None)?)).collect()
}

impl fmt::Display for Join {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let kind = match self.kind {
            Kind::Inner => "join",
            Kind::Outer => "outer join",
            Kind::Semi | Kind::Matched => "semi-join",
            Kind::Anti | Kind::NotIn => "anti-join",
            Kind::Mark => "mark join",
        };
        let keys = listed(&self.keys);
        match &self.fixed {
            Fixed::Stored { table, key, stages, .. } => {
                write!(out, "{kind} {keys} to the sublists of {}.{}", table.name(), table.attribute_name(*key))?;
                let mut filters = stages.iter().filter(|stage| matches!(stage, RowStage::Filter(_)));
                filters.try_for_each(|filter| write!(out, " where {}", listed(filter.expressions())))?;
            }
            Fixed::Input { number, .. } if keys.is_empty() => write!(out, "{kind} to input {number}, read once")?,
            Fixed::Input { number, keys: theirs, .. } => {
                write!(out, "{kind} {keys} to input {number}, hashed once on {}", listed(theirs))?;
            }
        }
        self.filter
            .iter()
            .try_for_each(|filter| write!(out, " if {}", listed(std::slice::from_ref(filter.expression()))))
    }
}
