//! A chain of the No-U-Turn sampler.

use nptf_nuts::{Draw, Options};
use numpy::PyArray2;
use pyo3::prelude::*;

use crate::fit::Fit;
use crate::run::{run, to_python};

#[pyclass(frozen, module = "nptf_rs._core")]
pub struct Chain(nptf_nuts::Chain);

#[pymethods]
impl Chain {
    #[new]
    fn new(
        fit: &Fit,
        position: Vec<f64>,
        seed: u64,
        tune: u64,
        target_accept: f64,
        max_depth: u64,
    ) -> PyResult<Self> {
        let options = Options { seed, tune, target_accept, max_depth };
        nptf_nuts::Chain::start(fit.0.clone(), position, options).map(Self).map_err(to_python)
    }

    /// Each row is a position, then ln of its density, 1 if it diverged, its calls and its step.
    fn advance<'py>(
        &self,
        py: Python<'py>,
        draws: usize,
        threads: usize,
    ) -> PyResult<Bound<'py, PyArray2<f64>>> {
        let row = |Draw { mut position, log_density, is_divergent, calls, step_size }| {
            position.extend([
                log_density,
                f64::from(u8::from(is_divergent)),
                calls as f64,
                step_size,
            ]);
            position
        };
        let rows: Vec<_> =
            run(py, || self.0.advance(draws, threads))?.into_iter().map(row).collect();
        Ok(PyArray2::from_vec2(py, &rows)?)
    }
}
