//! ln L as a function of θ.

use std::sync::Arc;

use nptf_core::Factor;
use numpy::{PyArray1, PyArray2, PyReadonlyArray2};
use pyo3::prelude::*;

use crate::bands::BandKernel;
use crate::graph::Graph;
use crate::kernel::Kernel;
use crate::run::{Input, Output, run, run_rows, to_python};

#[derive(FromPyObject)]
enum AnyKernel<'py> {
    Map(PyRef<'py, Kernel>),
    Bands(PyRef<'py, BandKernel>),
}

impl AnyKernel<'_> {
    fn shared(&self) -> Arc<dyn nptf_core::Kernel> {
        match self {
            Self::Map(kernel) => kernel.0.clone(),
            Self::Bands(kernel) => kernel.0.clone(),
        }
    }
}

#[pyclass(frozen, module = "nptf_rs._core")]
pub struct Fit(pub Arc<nptf_core::Fit>);

#[pymethods]
impl Fit {
    /// Each factor is a kernel, the step that gives its parameters, and any that give its maps.
    #[new]
    fn new(
        graph: &Graph,
        factors: Vec<(AnyKernel, usize, Vec<usize>)>,
        addends: Vec<usize>,
    ) -> PyResult<Self> {
        let factors = factors.into_iter().map(|(kernel, parameters, maps)| Factor {
            likelihood: kernel.shared(),
            parameters,
            maps,
        });
        let fit = nptf_core::Fit::new(graph.0.clone(), factors.collect(), addends);
        Ok(Self(fit.map_err(to_python)?.into()))
    }

    fn with_kernels(&self, py: Python, kernels: Vec<AnyKernel>) -> PyResult<Self> {
        let kernels = kernels.iter().map(AnyKernel::shared).collect();
        run(py, || Ok(Self(self.0.with_kernels(kernels)?.into())))
    }

    fn value(&self, theta: Input, threads: usize) -> PyResult<f64> {
        let (py, theta) = (theta.py(), theta.as_array().to_vec());
        run(py, || self.0.value(&theta, threads))
    }

    fn values<'py>(
        &self,
        rows: PyReadonlyArray2<'py, f64>,
        threads: usize,
    ) -> PyResult<Output<'py>> {
        let values =
            run_rows(&rows, (self.0.cost(), threads), |rows| self.0.values(rows, threads))?;
        Ok(PyArray1::from_vec(rows.py(), values))
    }

    /// Each row of the result is a gradient, and then its value.
    fn gradients<'py>(
        &self,
        rows: PyReadonlyArray2<'py, f64>,
        threads: usize,
    ) -> PyResult<Bound<'py, PyArray2<f64>>> {
        let work = |rows: &[&[f64]]| self.0.gradients(rows, threads);
        let table = run_rows(&rows, (2.0 * self.0.cost(), threads), work)?;
        Ok(PyArray2::from_vec2(rows.py(), &table)?)
    }

    fn value_and_pixels<'py>(
        &self,
        theta: Input<'py>,
        threads: usize,
    ) -> PyResult<(f64, Output<'py>)> {
        let (py, theta) = (theta.py(), theta.as_array().to_vec());
        let result = run(py, || self.0.pixel_values(&theta, threads))?;
        Ok((result.log_like, PyArray1::from_vec(py, result.pixels)))
    }

    fn value_and_gradient<'py>(
        &self,
        theta: Input<'py>,
        threads: usize,
    ) -> PyResult<(f64, Output<'py>)> {
        let (py, theta) = (theta.py(), theta.as_array().to_vec());
        let (value, gradient) = run(py, || self.0.value_and_gradient(&theta, threads))?;
        Ok((value, PyArray1::from_vec(py, gradient)))
    }
}
