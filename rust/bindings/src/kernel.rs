//! The likelihood of one map, in terms of norms, amplitudes and laws in counts.

use std::sync::Arc;

use nptf_core::{
    Error, Form, InstructionSet, Kernel as _, Likelihood, Options, Population, Psf, Request,
};
use numpy::{PyArray1, PyArrayMethods};
use pyo3::prelude::*;

use crate::run::{Input, Output, run};

/// A law's number of breaks, or `None` for flux nodes, or -1 for a layer of flux nodes.
pub fn form(breaks: Option<isize>) -> Form {
    breaks.map_or(Form::Nodes, |breaks| usize::try_from(breaks).map_or(Form::Layer, Form::Breaks))
}

#[pyclass(module = "nptf_rs._core")]
pub struct Kernel(pub Arc<Likelihood>);

#[pymethods]
impl Kernel {
    #[new]
    fn new(
        py: Python,
        counts: Input,
        components: (usize, Vec<Option<isize>>),
        psf: (Vec<f64>, Vec<f64>),
        exposure: (Input, f64),
        instruction_set: &str,
    ) -> PyResult<Self> {
        let (counts, poissonian) = (counts.as_slice()?, components.0);
        let laws = components.1.into_iter().map(form).collect();
        let (exposures, steepness) = (exposure.0.to_vec()?, exposure.1);
        run(py, || {
            let (psf, instructions) =
                (Psf::new(&psf.0, &psf.1)?, InstructionSet::named(instruction_set)?);
            let options = Options { poissonian, laws, psf, exposures, steepness, instructions };
            Ok(Self(Likelihood::new(counts, options)?.into()))
        })
    }

    fn set_template(&mut self, py: Python, which: usize, template: Input) -> PyResult<()> {
        let template = template.as_slice()?;
        let in_use = Error::Invalid("a kernel cannot change once a fit uses it".into());
        run(py, || Arc::get_mut(&mut self.0).ok_or(in_use)?.set_template(which, template))
    }

    fn with_counts(&self, py: Python, counts: Input) -> PyResult<Self> {
        let counts = counts.as_slice()?;
        run(py, || Ok(Self(self.0.with_counts(counts)?.into())))
    }

    fn order<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<isize>> {
        PyArray1::from_iter(py, self.0.order().into_iter().map(|pixel| pixel as isize))
    }

    fn log_like(&self, py: Python, parameters: Input, threads: usize) -> PyResult<f64> {
        let parameters = parameters.to_vec()?;
        run(py, || Ok(self.0.evaluate(&parameters, Request::default(), threads)?.log_like))
    }

    fn pixel_log_like<'py>(&self, parameters: Input<'py>, threads: usize) -> PyResult<Output<'py>> {
        let (py, parameters) = (parameters.py(), parameters.to_vec()?);
        let request = Request { pixels: true, ..Request::default() };
        let result = run(py, || self.0.evaluate(&parameters, request, threads))?;
        Ok(PyArray1::from_vec(py, result.pixels))
    }

    fn log_probabilities<'py>(
        &self,
        parameters: Input<'py>,
        pixel: usize,
        max_count: usize,
    ) -> PyResult<Output<'py>> {
        let (py, parameters) = (parameters.py(), parameters.to_vec()?);
        let logs = run(py, || self.0.log_probabilities(&parameters, pixel, max_count))?;
        Ok(PyArray1::from_vec(py, logs))
    }

    fn count_histogram<'py>(
        &self,
        parameters: Input<'py>,
        max_count: usize,
        threads: usize,
    ) -> PyResult<Output<'py>> {
        let (py, parameters) = (parameters.py(), parameters.to_vec()?);
        let histogram = run(py, || self.0.count_histogram(&parameters, max_count, threads))?;
        Ok(PyArray1::from_vec(py, histogram))
    }

    fn cumulative<'py>(
        &self,
        parameters: Input<'py>,
        counts: Vec<usize>,
        threads: usize,
    ) -> PyResult<Output<'py>> {
        let (py, parameters) = (parameters.py(), parameters.to_vec()?);
        let pairs = run(py, || self.0.cumulative(&parameters, &counts, threads))?;
        Ok(PyArray1::from_vec(py, pairs.into_flattened()))
    }
}

#[pyfunction]
pub fn log_source_table(
    py: Python<'_>,
    breaks: Option<isize>,
    parameters: Vec<f64>,
    psf: (Vec<f64>, Vec<f64>),
    max_order: usize,
) -> PyResult<Output<'_>> {
    let table = run(py, || {
        let (population, _) = Population::read(form(breaks), &parameters)?;
        nptf_core::log_source_table(population, &Psf::new(&psf.0, &psf.1)?, max_order)
    })?;
    Ok(PyArray1::from_vec(py, table))
}
