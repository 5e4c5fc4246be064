//! The first step of the mapping from θ, here because NumPy's overhead would rival a small call.

use numpy::ndarray::ArrayD;
use numpy::{IntoPyArray, PyArrayDyn, PyReadonlyArrayDyn};
use pyo3::prelude::*;

use crate::InputError;

/// The entry of θ that a column takes, if any; whether that is a log10; and the factor on it.
type Column = (Option<usize>, bool, f64);

#[pyclass(frozen, module = "nptf_rs._core")]
pub struct Gather(Vec<Column>);

#[pymethods]
impl Gather {
    #[new]
    fn new(columns: Vec<Column>) -> Self {
        Self(columns)
    }

    fn __getnewargs__(&self) -> (Vec<Column>,) {
        (self.0.clone(),)
    }

    /// The columns for a vector θ, or for each row of a matrix.
    fn __call__<'py>(
        &self,
        py: Python<'py>,
        theta: PyReadonlyArrayDyn<f64>,
    ) -> PyResult<Bound<'py, PyArrayDyn<f64>>> {
        let theta = theta.as_array();
        let mut shape = theta.shape().to_vec();
        let is_long_enough = |&length: &usize| self.0.iter().all(|column| column.0 < Some(length));
        shape.pop().filter(is_long_enough).ok_or_else(|| InputError::new_err("θ is too short"))?;
        shape.push(self.0.len());
        let mut values = Vec::with_capacity(shape.iter().product());
        for row in theta.rows() {
            values.extend(self.0.iter().map(|&(source, is_log, factor)| match source {
                None => factor,
                Some(entry) if is_log => factor * 10f64.powf(row[entry]),
                Some(entry) => factor * row[entry],
            }));
        }
        let values = ArrayD::from_shape_vec(shape, values)
            .map_err(|error| InputError::new_err(error.to_string()))?;
        Ok(values.into_pyarray(py))
    }
}
