//! A first round of aggregation on slots, before the values of the groups are fetched.
//!
//! A closure gives each start's rows together, and a join those of each tuple that it starts from. So adjacent rows with
//! the same links are folded into one, and whoever aggregates by value afterwards has far fewer rows to hash.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ArrowNativeTypeOp, ArrowPrimitiveType, AsArray, Int64Array, PrimitiveArray};
use arrow::datatypes::{DataType, Decimal128Type, DecimalType, Field, Float64Type, Int64Type, Schema, SchemaRef};
use dbgraph_store::Result;

use crate::operator::in_waves;
use crate::{Column, Context, Explanation, Formula, Links, Operator, Query, Stream};

/// How the values of several rows become one. NULLs are left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "they are SQL's aggregates")]
pub enum Fold {
    Count,
    Sum,
    Min,
    Max,
}

impl Fold {
    /// Whether it can fold values of this type.
    pub fn takes(self, data_type: &DataType) -> bool {
        self == Self::Count || matches!(data_type, DataType::Int64 | DataType::Float64 | DataType::Decimal128(..))
    }

    /// A value for each of `runs`, or `None` if a sum doesn't fit the values' type.
    fn apply(self, values: &ArrayRef, runs: &[Range<usize>]) -> Option<ArrayRef> {
        if self == Self::Count {
            let nulls = values.logical_nulls();
            let valid = |run: &Range<usize>| match &nulls {
                Some(nulls) => nulls.inner().slice(run.start, run.len()).count_set_bits() as i64,
                None => run.len() as i64,
            };
            return Some(Arc::new(Int64Array::from_iter_values(runs.iter().map(valid))));
        }
        match *values.data_type() {
            DataType::Int64 => self.numbers::<Int64Type>(values, runs, |_| true),
            DataType::Float64 => self.numbers::<Float64Type>(values, runs, |_| true),
            DataType::Decimal128(digits, _) => self
                .numbers::<Decimal128Type>(values, runs, |sum| Decimal128Type::is_valid_decimal_precision(sum, digits)),
            _ => None,
        }
    }

    fn numbers<T: ArrowPrimitiveType>(
        self,
        values: &ArrayRef,
        runs: &[Range<usize>],
        fits: impl Fn(T::Native) -> bool,
    ) -> Option<ArrayRef> {
        let values = values.as_primitive::<T>();
        let combine = |a: T::Native, b: T::Native| match self {
            Self::Count | Self::Sum => a.add_checked(b).ok(),
            Self::Min => Some(if b.is_lt(a) { b } else { a }),
            Self::Max => Some(if b.is_gt(a) { b } else { a }),
        };
        let fold = |run: &Range<usize>| {
            let mut present = run.clone().filter(|&row| values.is_valid(row)).map(|row| values.value(row));
            match present.next() {
                Some(first) => present.try_fold(first, combine).filter(|&total| fits(total)).map(Some),
                None => Some(None),
            }
        };
        let totals: PrimitiveArray<T> = runs.iter().map(fold).collect::<Option<_>>()?;
        Some(Arc::new(totals.with_data_type(values.data_type().clone())))
    }
}

/// The columns `keys` of its input, and a column for each fold. A group may have any number of rows.
#[derive(Clone)]
pub struct Subtotals {
    input: Query,
    keys: Vec<usize>,
    folds: Vec<(Fold, Formula)>,
    schema: SchemaRef,
}

impl Subtotals {
    /// Each fold must take its formula's type.
    pub fn query(input: &Query, keys: Vec<usize>, folds: Vec<(Fold, Formula)>) -> Query {
        let columns = input.schema();
        let total = |(fold, formula): &(Fold, Formula)| match fold {
            Fold::Count => Field::new("count", DataType::Int64, true),
            _ => Field::new("subtotal", formula.data_type.clone(), true),
        };
        let fields: Vec<Field> =
            keys.iter().map(|&key| columns.field(key).clone()).chain(folds.iter().map(total)).collect();
        input.then(Self { input: input.clone(), keys, folds, schema: Arc::new(Schema::new(fields)) })
    }

    fn reduce(&self, links: Links) -> Result<Links> {
        let column = |position: usize| links.columns()[position].fetch();
        let values = self.folds.iter().map(|(_, formula)| formula.evaluate(links.len(), &column));
        let values: Vec<ArrayRef> = values.collect::<Result<_>>()?;
        let keys = links.project(&self.keys);
        let beside = |keys: Links, totals: Vec<ArrayRef>| {
            let len = keys.len();
            keys.beside(Links::new(len, totals.into_iter().map(Column::Values).collect()))
        };

        let folds = || self.folds.iter().map(|(fold, _)| *fold).zip(&values);
        if let Some(runs) = keys.runs().filter(|runs| runs.len() <= links.len() / 2)
            && let Some(totals) = folds().map(|(fold, values)| fold.apply(values, &runs)).collect()
        {
            return Ok(beside(keys.take(&runs.iter().map(|run| run.start as u32).collect::<Vec<_>>())?, totals));
        }
        let alone = |(fold, values): (Fold, &ArrayRef)| match (fold, values.logical_nulls()) {
            (Fold::Count, None) => Arc::new(Int64Array::from_value(1, values.len())) as ArrayRef,
            (Fold::Count, Some(valid)) => Arc::new(Int64Array::from_iter_values(valid.iter().map(i64::from))),
            _ => values.clone(),
        };
        Ok(beside(keys, folds().map(alone).collect()))
    }
}

impl Operator for Subtotals {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn estimate(&self) -> usize {
        self.input.operator().estimate()
    }

    fn explain(&self, context: &Context) -> Result<Explanation> {
        let fold =
            |(fold, formula): &(Fold, Formula)| format!("{}({})", format!("{fold:?}").to_lowercase(), formula.text);
        let folds: Vec<String> = self.folds.iter().map(fold).collect();
        let line = format!("Subtotals on slots, before any key is fetched: {}", folds.join(", "));
        Ok(Explanation::new(line, [self.input.operator().explain(context)?]))
    }

    fn run(&self, context: &Context) -> Result<Stream> {
        let this = self.clone();
        Ok(Box::new(in_waves(context, self.input.batches(context)?, Links::len, move |links| this.reduce(links))))
    }
}
