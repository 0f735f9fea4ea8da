//! Python functions that a traversal calls: an algebra of the user's own, and `prune`.

use dbgraph::{Algebra, Combine, Decimal, Error, Number, PathAlgebra, Step};
use parking_lot::Mutex;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::PyFloat;

use crate::error::Result;
use crate::options::choose;
use crate::values;

/// An algebra can fail only by overflowing, so the exception of its `extend` waits here for that error to arrive.
static RAISED: Mutex<Option<PyErr>> = Mutex::new(None);

/// The exception that lies behind `error`, if one does.
pub fn cause_of(error: &Error) -> Option<PyErr> {
    matches!(error, Error::Overflow { .. }).then(|| RAISED.lock().take()).flatten()
}

/// The algebra that a name or a `dbgraph.Algebra` stands for.
pub fn algebra(object: &Bound<'_, PyAny>) -> Result<Algebra> {
    match object.extract::<String>() {
        Ok(name) => Ok(name.parse()?),
        Err(_) if object.getattr("start")?.is_instance_of::<PyFloat>() => Custom::<f64>::of(object),
        Err(_) => Custom::<i64>::of(object),
    }
}

struct Custom<N> {
    name: String,
    start: N,
    extend: Py<PyAny>,
    combine: Combine<N>,
}

trait PythonNumber: Number + for<'py> IntoPyObject<'py> + for<'py> FromPyObjectOwned<'py> {}

impl PythonNumber for i64 {}
impl PythonNumber for f64 {}

impl<N: PythonNumber> Custom<N> {
    fn of(object: &Bound<'_, PyAny>) -> Result<Algebra> {
        let ways = [("min", Combine::Min), ("max", Combine::Max), ("sum", Combine::Sum)];
        Ok(Algebra::custom(Self {
            name: object.getattr("name")?.extract()?,
            start: object.getattr("start")?.extract::<N>().map_err(Into::<PyErr>::into)?,
            extend: object.getattr("extend")?.unbind(),
            combine: choose("combine", &object.getattr("combine")?.str()?.to_string(), &ways)?,
        }))
    }
}

impl<N: PythonNumber> PathAlgebra for Custom<N> {
    type Number = N;

    fn name(&self) -> &str {
        &self.name
    }

    fn start(&self) -> N {
        self.start
    }

    fn extend(&self, value: N, weight: N) -> Option<N> {
        Python::try_attach(|py| match self.extend.bind(py).call1((value, weight)) {
            Ok(extended) => extended.extract().ok(),
            Err(exception) => {
                let earlier = RAISED.lock().replace(exception);
                drop(earlier);
                None
            }
        })?
    }

    fn combine(&self) -> Combine<N> {
        self.combine
    }
}

/// Asks `keep` about each step, with its ends, the value so far, its weight and these columns of its row.
pub fn prune(keep: Py<PyAny>, columns: Vec<String>) -> impl Fn(&Step<'_>) -> dbgraph::Result<bool> + Send + Sync {
    move |step| {
        let cells = columns.iter().map(|column| step.edge(column));
        let cells = [step.predecessor(), step.node()].into_iter().chain(cells).collect::<dbgraph::Result<Vec<_>>>()?;
        let ask = |py: Python<'_>| -> PyResult<bool> {
            let cells = cells.iter().map(|cell| Ok(values::to_python(py, cell.as_array())?.remove(0)));
            let cells = cells.collect::<Result<Vec<_>>>()?;
            let (value, weight) =
                (number(py, step.exact_value(), step.value())?, number(py, step.exact_weight(), step.weight())?);
            keep.bind(py).call1((&cells[0], &cells[1], value, weight, &cells[2..]))?.is_truthy()
        };
        Python::try_attach(ask).ok_or(Error::Cancelled)?.map_err(|exception| Error::External(Box::new(exception)))
    }
}

fn number(py: Python<'_>, exact: Option<Decimal>, rounded: f64) -> PyResult<Bound<'_, PyAny>> {
    match exact {
        Some(whole) if whole.scale() == 0 => whole.units().into_bound_py_any(py),
        Some(decimal) => py.import("decimal")?.call_method1("Decimal", (decimal.to_string(),)),
        None => rounded.into_bound_py_any(py),
    }
}
