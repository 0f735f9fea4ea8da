//! A plan, the operators that build on it, and the ways to run it.

use std::path::PathBuf;
use std::sync::Arc;

use dbgraph::arrow::array::RecordBatchIterator;
use dbgraph::io::{self, WriteOptions};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::call::{guarded, interruptible};
use crate::error::{Failure, Result, warn};
use crate::lifetime::{Held, Lifetime};
use crate::options::{Builder, Options, choose};
use crate::predicate::Predicate;
use crate::rows::{Batches, Rows};
use crate::{graph, values};

#[pyclass(frozen, module = "dbgraph._native")]
pub struct Query {
    plan: Held<dbgraph::Query>,
    /// How many operators deep it is. The engine recurses that deep.
    depth: usize,
}

impl Query {
    pub fn new(lifetime: &Lifetime, query: dbgraph::Query) -> Result<Self> {
        Ok(Self { plan: lifetime.hold(query)?, depth: 0 })
    }

    pub fn inner(&self) -> Result<dbgraph::Query> {
        self.plan.get()
    }

    /// A query that is built on this one and on `other`.
    fn above(&self, other: &Self, query: dbgraph::Query) -> Result<Self> {
        const DEEPEST: usize = 256;
        let depth = self.depth.max(other.depth) + 1;
        if depth > DEEPEST {
            return Err(Failure::usage(format!("a query may be {DEEPEST} operators deep; materialize() a part of it")));
        }
        Ok(Self { plan: self.plan.lifetime().hold(query)?, depth })
    }

    /// Adds an operator, which only checks names and types.
    fn then(&self, build: impl FnOnce(dbgraph::Query) -> Result<dbgraph::Query>) -> Result<Self> {
        guarded(|| self.above(self, build(self.inner()?)?))
    }

    /// Does long work on the query, which Ctrl-C and `close()` cancel.
    pub fn run<T: Send + 'static>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&dbgraph::Query) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let running = self.plan.lifetime().hold(self.inner()?)?;
        let cancel = running.cancel().clone();
        interruptible(py, &cancel, move || running.with(|query| work(&query.cancel_with(running.cancel()))))
    }

    /// Reads its rows with `read`, and then issues the warnings that they left.
    fn read<T: Send + 'static>(
        &self,
        py: Python<'_>,
        read: impl FnOnce(&mut dbgraph::Rows) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (result, warnings) = self.run(py, |query| {
            let mut rows = query.rows()?;
            Ok((read(&mut rows)?, rows.warnings()?))
        })?;
        warn(py, warnings)?;
        Ok(result)
    }
}

#[pymethods]
impl Query {
    /// The name and the type of each column.
    fn columns(&self) -> Result<Vec<(String, String)>> {
        Ok(self.inner()?.schema().fields().iter().map(|it| (it.name().clone(), it.data_type().to_string())).collect())
    }

    fn select(&self, predicate: &Predicate) -> Result<Self> {
        self.then(|query| Ok(query.select(predicate.inner.clone())?))
    }

    fn project(&self, columns: Vec<String>) -> Result<Self> {
        self.then(|query| Ok(query.project(columns)?))
    }

    fn rename(&self, old: &str, new: &str) -> Result<Self> {
        self.then(|query| Ok(query.rename(old, new)?))
    }

    fn distinct(&self) -> Result<Self> {
        self.then(|query| Ok(query.distinct()))
    }

    fn join(&self, other: &Self, on: Vec<(String, String)>, options: Options) -> Result<Self> {
        let left = self.inner()?.maybe(graph::strategy(&options)?, |query, strategy| query.strategy(strategy));
        guarded(|| self.above(other, left.join(&other.inner()?, on)?))
    }

    fn combine(&self, operation: &str, other: &Self) -> Result<Self> {
        use dbgraph::Query as Plan;
        type Operation = fn(&Plan, &Plan) -> dbgraph::Result<Plan>;
        const OPERATIONS: [(&str, Operation); 4] = [
            ("product", Plan::product),
            ("union", Plan::union),
            ("intersection", Plan::intersection),
            ("difference", Plan::difference),
        ];
        guarded(|| self.above(other, choose("operation", operation, &OPERATIONS)?(&self.inner()?, &other.inner()?)?))
    }

    fn materialize(&self, py: Python<'_>) -> Result<Self> {
        Self::new(self.plan.lifetime(), self.run(py, |query| Ok(query.materialize()?))?)
    }

    fn closure(&self, options: Options) -> Result<Self> {
        self.then(|query| {
            let query = query.maybe(graph::strategy(&options)?, |query, strategy| query.strategy(strategy));
            Ok(query.closure(graph::closure(&options)?)?)
        })
    }

    // Finding the type of a product of decimals takes a traversal, so these two count as long work.
    fn traverse(&self, py: Python<'_>, options: Options) -> Result<Self> {
        let (traverse, edges) = (guarded(|| graph::traverse(&options))?, options.flag("edges")?);
        let build = if edges { dbgraph::Query::traverse_edges } else { dbgraph::Query::traverse };
        self.above(self, self.run(py, move |query| Ok(build(query, traverse)?))?)
    }

    fn paths(&self, py: Python<'_>, options: Options) -> Result<Self> {
        let paths = guarded(|| graph::paths(&options))?;
        self.above(self, self.run(py, |query| Ok(query.paths(paths)?))?)
    }

    fn cycles(&self, options: Options) -> Result<Self> {
        let (from, to) = graph::ends(&options)?;
        self.then(|query| Ok(query.cycles(&from, &to)?))
    }

    fn order(&self, options: Options) -> Result<Self> {
        let (from, to) = graph::ends(&options)?;
        self.then(|query| Ok(query.order(&from, &to)?))
    }

    fn reaches(&self, start: &Bound<'_, PyAny>, target: &Bound<'_, PyAny>, options: Options) -> Result<bool> {
        let (py, (from, to)) = (start.py(), graph::ends(&options)?);
        let (start, target) = guarded(|| Ok((values::value(start)?, values::value(target)?)))?;
        self.run(py, move |query| Ok(query.reaches(&from, &to, start, target)?))
    }

    fn lowest_common_ancestors(
        &self,
        one: &Bound<'_, PyAny>,
        other: &Bound<'_, PyAny>,
        options: Options,
    ) -> Result<Self> {
        let (from, to) = graph::ends(&options)?;
        self.then(|query| Ok(query.lowest_common_ancestors(&from, &to, values::value(one)?, values::value(other)?)?))
    }

    fn explain(&self, py: Python<'_>) -> Result<String> {
        self.run(py, |query| Ok(query.explain()?))
    }

    fn count(&self, py: Python<'_>) -> Result<u64> {
        self.run(py, |query| Ok(query.count()?))
    }

    /// Runs it to its end, or until it has given `most` rows.
    #[pyo3(signature = (most = usize::MAX))]
    fn collect(&self, py: Python<'_>, most: usize) -> Result<Batches> {
        self.read(py, move |rows| {
            let (mut batches, mut wanted) = (Vec::new(), most);
            while wanted > 0
                && let Some(batch) = rows.next().transpose()?
            {
                let kept = batch.num_rows().min(wanted);
                batches.push(if kept == batch.num_rows() { batch } else { batch.slice(0, kept) });
                wanted -= kept;
            }
            Ok(Batches::new(rows.schema(), batches))
        })
    }

    pub fn rows(&self) -> Result<Rows> {
        Rows::new(self.plan.lifetime(), self.inner()?)
    }

    fn write(&self, py: Python<'_>, path: PathBuf, options: Options) -> Result<u64> {
        let options = WriteOptions::new()
            .maybe(options.parsed("format")?, WriteOptions::format)
            .defuse_formulas(options.flag("defuse_formulas")?);
        self.read(py, move |rows| {
            let schema = rows.schema();
            Ok(io::write(path, RecordBatchIterator::new(rows.map(|batch| Ok(batch?)), schema), &options)?)
        })
    }

    fn arrow_schema<'py>(&self, py: Python<'py>) -> Result<Bound<'py, PyCapsule>> {
        let schema = Arc::unwrap_or_clone(self.inner()?.schema());
        Ok(pyo3_arrow::ffi::to_schema_pycapsule(py, schema).map_err(PyErr::from)?)
    }
}
