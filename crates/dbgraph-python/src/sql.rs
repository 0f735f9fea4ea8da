//! SQL, behind the feature `sql`.

use dbgraph::Sql;
use pyo3::prelude::*;

use crate::call::{guarded, interruptible};
use crate::database::Database;
use crate::error::Result;
use crate::input::Input;
use crate::query::Query;
use crate::transaction::Transaction;
use crate::values;

/// Runs statements on a database or in a transaction. If the last is a query, it is only planned.
#[pyfunction]
pub fn sql(scope: &Bound<'_, PyAny>, text: String, parameters: &Bound<'_, PyAny>) -> Result<Query> {
    let (py, sql) = (scope.py(), Sql::new(text).parameters(guarded(|| values::each(parameters))?));
    if let Ok(database) = scope.cast::<Database>() {
        let query = database.get().run(py, |database, cancel| Ok(database.sql_query(sql.cancel_with(cancel))?))?;
        return Query::new(database.get().0.lifetime(), query);
    }
    let transaction = scope.cast::<Transaction>().map_err(PyErr::from)?.get().0.clone();
    let running = transaction.lifetime().hold(())?;
    let (sql, busy) = (sql.cancel_with(running.cancel()), running.clone());
    let work = move || busy.with(|()| transaction.with(|it| Ok(it.sql_query(sql)?)));
    let query = interruptible(py, running.cancel(), work)?;
    Query::new(running.lifetime(), query)
}

/// Lets SQL read `rows` as a table that isn't stored.
#[pyfunction]
pub fn attach(py: Python<'_>, database: &Database, name: &str, rows: &Input) -> Result<()> {
    rows.consume(py, |rows| Ok(database.0.get()?.attach(name, rows)?))
}
