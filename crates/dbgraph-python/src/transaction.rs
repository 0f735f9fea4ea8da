//! Writing.

use std::sync::Arc;

use dbgraph::{Load, OnDelete};
use pyo3::prelude::*;

use crate::call::detached;
use crate::database::Snapshot;
use crate::error::{Failure, Result};
use crate::input::{Input, batch_of};
use crate::lifetime::Held;
use crate::options::{Builder, Options, choose};
use crate::query::Query;

const ENDED: &str = "the transaction has ended";

#[pyclass(frozen, module = "dbgraph._native")]
pub struct Transaction(pub Held<dbgraph::Transaction>);

impl Transaction {
    /// The rows of `table` that those of `query` come from.
    fn find(py: Python<'_>, table: &str, query: &Query) -> Result<Vec<dbgraph::Oid>> {
        let table = Arc::<str>::from(table);
        let mut rows = query.run(py, move |query| Ok(query.oids(&table)?))?;
        rows.sort_unstable();
        rows.dedup();
        Ok(rows)
    }
}

#[pymethods]
impl Transaction {
    fn snapshot(&self) -> Result<Snapshot> {
        Ok(Snapshot(self.0.lifetime().hold(self.0.with(|transaction| Ok(transaction.snapshot()))?)?))
    }

    fn load(&self, py: Python<'_>, name: &str, rows: &Input, options: Options) -> Result<u64> {
        let load = load_options(&options)?;
        rows.consume(py, |rows| self.0.with(|transaction| Ok(transaction.load_with(name, rows, load)?)))
    }

    fn insert(&self, py: Python<'_>, table: &str, rows: &Input) -> Result<usize> {
        rows.consume(py, |rows| self.0.with(|transaction| Ok(transaction.insert(table, rows)?.len())))
    }

    fn update(&self, py: Python<'_>, table: &str, rows: &Query, values: Vec<(String, Bound<PyAny>)>) -> Result<usize> {
        let (values, rows) = (batch_of(values)?, Self::find(py, table, rows)?);
        detached(py, || self.0.with(|transaction| Ok(transaction.update(table, &rows, &values)?)))?;
        Ok(rows.len())
    }

    fn delete(&self, py: Python<'_>, table: &str, rows: &Query) -> Result<u64> {
        let rows = Self::find(py, table, rows)?;
        detached(py, || self.0.with(|transaction| Ok(transaction.delete(table, &rows)?)))
    }

    fn drop_table(&self, py: Python<'_>, name: &str) -> Result<()> {
        detached(py, || self.0.with(|transaction| Ok(transaction.drop_table(name)?)))
    }

    fn commit(&self, py: Python<'_>) -> Result<()> {
        detached(py, || Ok(self.0.take(ENDED)?.commit()?))
    }

    /// It does nothing if the transaction has ended.
    fn rollback(&self, py: Python<'_>) -> Result<()> {
        detached(py, || {
            self.0.discard(ENDED);
            Ok(())
        })
    }
}

fn load_options(options: &Options) -> Result<Load> {
    const ON_DELETE: [(&str, OnDelete); 2] = [("refuse", OnDelete::Refuse), ("cascade", OnDelete::Cascade)];
    let mut load = match (options.flag("append")?, options.flag("replace")?) {
        (true, true) => return Err(Failure::usage("a load can append or replace, but not both")),
        (true, false) => Load::new().append(),
        (false, true) => Load::new().replace(),
        (false, false) => Load::new(),
    };
    for (columns, table, on_delete) in
        options.get::<Vec<(Vec<String>, String, String)>>("foreign_keys")?.unwrap_or_default()
    {
        load = load.foreign_key(columns, table, choose("on_delete", &on_delete, &ON_DELETE)?);
    }
    Ok(load
        .maybe(options.get::<Vec<String>>("primary_key")?, Load::primary_key)
        .for_all(options.get::<Vec<(String, String)>>("domains")?.unwrap_or_default(), |load, (column, name)| {
            load.domain(column, name)
        }))
}
