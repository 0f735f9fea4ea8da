//! Integers in 128 bits, where a sum of them can't overflow.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{ArrowPrimitiveType, DataType, Decimal128Type, Int64Type, UInt64Type};
use dbgraph_store::{Error, Result};

/// The type of widened integers.
pub const WIDE: DataType = DataType::Decimal128(38, 0);

/// Int64 or UInt64 values as [`WIDE`] ones.
pub fn widen(values: &dyn Array) -> Result<ArrayRef> {
    let wide = match values.data_type() {
        DataType::Int64 => values.as_primitive::<Int64Type>().unary::<_, Decimal128Type>(i128::from),
        DataType::UInt64 => values.as_primitive::<UInt64Type>().unary(i128::from),
        _ => return Ok(arrow::compute::cast(values, &WIDE)?),
    };
    Ok(Arc::new(wide.with_data_type(WIDE)))
}

/// [`WIDE`] sums as UInt64 if `to` says so, and else as Int64. One that doesn't fit is an error.
pub fn narrow(sums: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    fn each<T: ArrowPrimitiveType<Native: TryFrom<i128>>>(sums: &dyn Array) -> Result<ArrayRef> {
        let overflow = |sum| {
            Error::Invalid(format!(
                "integer overflow: the sum {sum} doesn't fit {}; cast to a wider type",
                T::DATA_TYPE
            ))
        };
        let sums = sums.as_primitive::<Decimal128Type>();
        Ok(Arc::new(sums.try_unary::<_, T, _>(|sum| sum.try_into().map_err(|_| overflow(sum)))?))
    }
    if *to == DataType::UInt64 { each::<UInt64Type>(sums) } else { each::<Int64Type>(sums) }
}
