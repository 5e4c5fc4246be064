//! Draws of the No-U-Turn sampler.

use nptf_nuts::{Draw, Options};
use numpy::PyArray2;
use pyo3::prelude::*;

use crate::fit::Fit;
use crate::run::{Input, run};

/// Each row is a position, then ln of its density, its energy, its acceptance, 1 if it diverged,
/// and its calls.
#[pyfunction]
pub fn chain_draws<'py>(
    fit: &Fit,
    start: Input<'py>,
    count: usize,
    seed: u64,
    steps: (f64, u64, f64, u64),
    threads: usize,
) -> PyResult<Bound<'py, PyArray2<f64>>> {
    let (py, start) = (start.py(), start.as_array().to_vec());
    let (step, max_depth, max_error, max_halvings) = steps;
    let options = Options { seed, step, max_depth, max_error, max_halvings, threads };
    let row = |Draw { mut position, log_density, energy, acceptance, is_divergent, calls }| {
        position.extend([log_density, energy, acceptance, f64::from(is_divergent), calls as f64]);
        position
    };
    let draws = run(py, || nptf_nuts::draws(&fit.0, &start, count, options))?;
    Ok(PyArray2::from_vec2(py, &draws.into_iter().map(row).collect::<Vec<_>>())?)
}
