//! Integer arithmetic that fails where DataFusion's wraps around.

mod arithmetic;
mod sum;

pub(crate) use arithmetic::as_arithmetic;
pub(crate) use arithmetic::{check_arithmetic, check_expression};
pub(crate) use sum::checked_sum;
