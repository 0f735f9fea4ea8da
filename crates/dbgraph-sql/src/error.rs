//! Errors on their way into DataFusion and out again.

use std::any::Any;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use arrow::error::ArrowError;
use datafusion::common::{Column, DataFusionError, SchemaError};
use dbgraph_store::{Error, Result};
use parking_lot::Mutex;

use crate::syntax::find_name;

/// One of our errors inside one of DataFusion's. Those are often shared, so it has to be taken out through a reference.
#[derive(Debug)]
struct Carried {
    message: String,
    error: Mutex<Option<Error>>,
}

impl fmt::Display for Carried {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.message)
    }
}

impl std::error::Error for Carried {}

/// Wraps `error` so that [`ours`] gives it back as it was.
pub(crate) fn external(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(Carried { message: error.to_string(), error: Mutex::new(Some(error)) }))
}

/// The cause of `error`, without DataFusion's prefixes.
pub(crate) fn ours(error: DataFusionError) -> Error {
    cause(&error)
}

fn cause(error: &DataFusionError) -> Error {
    Error::Invalid(match error.find_root() {
        DataFusionError::Collection(errors) if !errors.is_empty() => return cause(&errors[0]),
        DataFusionError::External(inner) => {
            match inner.downcast_ref::<Carried>().and_then(|carried| carried.error.lock().take()) {
                Some(error) => return error,
                None => inner.to_string(),
            }
        }
        DataFusionError::SchemaError(error, _) => match error.as_ref() {
            SchemaError::FieldNotFound { field, valid_fields } => return unknown_column(field, valid_fields),
            SchemaError::AmbiguousReference { field } => {
                format!("the column '{}' is ambiguous; name its table", field.flat_name())
            }
            other => other.to_string(),
        },
        DataFusionError::ArrowError(error, _) if matches!(**error, ArrowError::DivideByZero) => {
            "division by zero".to_owned()
        }
        DataFusionError::ArrowError(error, _) => error.to_string(),
        DataFusionError::NotImplemented(why) if why.contains("logical expression ScalarSubquery") => {
            "a scalar subquery can read the query around it only in an equality, and without a LIMIT; use a join"
                .to_owned()
        }
        DataFusionError::Plan(why) | DataFusionError::Execution(why) => why.clone(),
        other => other.strip_backtrace(),
    })
}

fn unknown_column(column: &Column, known: &[Column]) -> Error {
    let mut known: Vec<&Column> = known.iter().filter(|known| !known.name.starts_with('\0')).collect();
    if known.iter().any(|known| known.relation.is_some() && known.relation == column.relation) {
        known.retain(|known| known.relation == column.relation);
    }
    if let Err(ambiguous) = find_name(&column.name, known.iter().map(|known| known.name.as_str())) {
        return ambiguous;
    }
    let spell = |known: &&Column| if column.relation.is_some() { known.flat_name() } else { known.name.clone() };
    let mut columns: Vec<String> = Vec::new();
    for name in known.iter().map(spell) {
        if !columns.contains(&name) {
            columns.push(name);
        }
    }
    let name = column.flat_name();
    if columns.is_empty() {
        return Error::Invalid(format!("there is no column '{name}'; text goes in single quotes"));
    }
    Error::unknown_column(&name, columns)
}

/// Runs `job`, and turns a panic in DataFusion into an error.
pub(crate) fn guarded<T>(job: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(job)).unwrap_or_else(|panic| Err(panicked(panic.as_ref())))
}

pub(crate) fn panicked(panic: &(dyn Any + Send)) -> Error {
    let why = panic.downcast_ref::<String>().map(String::as_str).or_else(|| panic.downcast_ref::<&str>().copied());
    Error::Invalid(format!("the statement failed inside the SQL engine: {}", why.unwrap_or("no reason was given")))
}
