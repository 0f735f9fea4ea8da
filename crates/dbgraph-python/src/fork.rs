//! Telling a forked child from its parent, without a system call in each step of a small query.

use std::process;
use std::sync::atomic::{AtomicU32, Ordering};

use pyo3::prelude::*;
use pyo3::types::PyDict;

/// This process's id, or zero during a fork: Python drops other threads' objects before it calls the child's hooks.
static PROCESS: AtomicU32 = AtomicU32::new(0);

pub fn process_id() -> u32 {
    match PROCESS.load(Ordering::Relaxed) {
        0 => process::id(),
        known => known,
    }
}

#[pyfunction]
fn forget_process() {
    PROCESS.store(0, Ordering::Relaxed);
}

#[pyfunction]
fn note_process() {
    PROCESS.store(process::id(), Ordering::Relaxed);
}

/// Has Python tell of each fork, on a system that forks.
pub fn watch(py: Python<'_>) -> PyResult<()> {
    note_process();
    if let Some(register) = py.import("os")?.getattr_opt("register_at_fork")? {
        let hooks = PyDict::new(py);
        hooks.set_item("before", wrap_pyfunction!(forget_process, py)?)?;
        hooks.set_item("after_in_parent", wrap_pyfunction!(note_process, py)?)?;
        hooks.set_item("after_in_child", wrap_pyfunction!(note_process, py)?)?;
        register.call((), Some(&hooks))?;
    }
    Ok(())
}
