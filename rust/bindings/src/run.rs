//! Running the core without the GIL, and the errors that come back.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use nptf_core::{Error, interrupt};
use numpy::{PyArray1, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

pyo3::import_exception!(nptf_rs.errors, InputError);

pub type Input<'py> = PyReadonlyArray1<'py, f64>;
pub type Output<'py> = Bound<'py, PyArray1<f64>>;

/// A batch returns to Python after about this many cycles, so that Ctrl-C is noticed.
const CYCLES_BETWEEN_SIGNALS: f64 = 5e8;

/// An error of the core is an `InputError`. One from Python comes back as it was.
pub fn to_python(error: Error) -> PyErr {
    match error {
        Error::Foreign(error) => match error.downcast::<PyErr>() {
            Ok(error) => *error,
            Err(other) => PyRuntimeError::new_err(other.to_string()),
        },
        other => InputError::new_err(other.to_string()),
    }
}

thread_local! {
    /// What a signal's handler raised during a call.
    static RAISED: Cell<Option<PyErr>> = const { Cell::new(None) };
}

fn is_signalled() -> bool {
    let raised = Python::try_attach(|py| py.check_signals().err()).flatten();
    raised.map(|error| RAISED.set(Some(error))).is_some()
}

/// Runs `work` without the GIL. Ctrl-C ends it, and a panic becomes a `RuntimeError`.
pub fn run<T: Send>(py: Python, work: impl FnOnce() -> Result<T, Error> + Send) -> PyResult<T> {
    let watched = || interrupt::watching(is_signalled, work);
    match py.detach(|| catch_unwind(AssertUnwindSafe(watched))) {
        Ok(result) => result.map_err(to_python),
        Err(panic) => {
            if let Some(error) = RAISED.take() {
                return Err(error);
            }
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let cause = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
            Err(PyRuntimeError::new_err(format!("a fault in nptf-rs, please report it: {cause}")))
        }
    }
}

/// Runs `work` on the rows of `matrix`, some at a time. Each takes about `cycles`.
pub fn run_rows<T: Send>(
    matrix: &PyReadonlyArray2<f64>,
    (cycles, threads): (f64, usize),
    work: impl Fn(&[&[f64]]) -> Result<Vec<T>, Error> + Sync,
) -> PyResult<Vec<T>> {
    let (py, count, width) = (matrix.py(), matrix.shape()[0], matrix.shape()[1]);
    let numbers: Vec<f64> = matrix.as_array().iter().copied().collect();
    let rows: Vec<_> = (0..count).map(|row| &numbers[row * width..][..width]).collect();
    let step = threads.max(1).saturating_mul((CYCLES_BETWEEN_SIGNALS / cycles) as usize + 1);
    let mut results = Vec::with_capacity(count);
    for part in rows.chunks(step) {
        results.extend(run(py, || work(part))?);
        py.check_signals()?;
    }
    Ok(results)
}
