//! The extension module `nptf_rs._core`: it converts arrays, releases the GIL and maps errors.

mod gather;

use std::panic::{AssertUnwindSafe, catch_unwind};

use nptf_core::{Error, Evaluation, InstructionSet, Likelihood, Options, Population, Psf, Request};
use numpy::{PyArray1, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

pyo3::import_exception!(nptf_rs.errors, InputError);

type Input<'py> = PyReadonlyArray1<'py, f64>;
type Output<'py> = Bound<'py, PyArray1<f64>>;
type Details<'py> = (f64, Output<'py>, Vec<Output<'py>>);

/// A batch returns to Python after about this many cycles, so that Ctrl-C is noticed.
const CYCLES_BETWEEN_SIGNALS: f64 = 5e8;

/// Runs `work` without the GIL. An error becomes an `InputError`, and a panic a `RuntimeError`.
fn run<T: Send>(py: Python, work: impl FnOnce() -> Result<T, Error> + Send) -> PyResult<T> {
    match py.detach(|| catch_unwind(AssertUnwindSafe(work))) {
        Ok(result) => result.map_err(|error| InputError::new_err(error.to_string())),
        Err(panic) => {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let cause = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
            Err(PyRuntimeError::new_err(format!("a fault in nptf-rs, please report it: {cause}")))
        }
    }
}

fn details(py: Python<'_>, evaluation: Evaluation) -> Details<'_> {
    let maps = evaluation.maps.into_iter().map(|map| PyArray1::from_vec(py, map)).collect();
    (evaluation.log_like, PyArray1::from_vec(py, evaluation.gradient), maps)
}

/// The likelihood of one map, in terms of norms, amplitudes, indices and breaks in counts.
#[pyclass(module = "nptf_rs._core")]
struct Kernel(Likelihood);

#[pymethods]
impl Kernel {
    #[new]
    fn new(
        py: Python,
        counts: Input,
        components: (usize, Vec<usize>),
        psf: (Vec<f64>, Vec<f64>),
        exposure: (Input, bool),
        instruction_set: &str,
    ) -> PyResult<Self> {
        let (counts, (poissonian, breaks)) = (counts.as_slice()?, components);
        let (exposures, interpolate) = (exposure.0.to_vec()?, exposure.1);
        run(py, || {
            let (psf, instructions) =
                (Psf::new(&psf.0, &psf.1)?, InstructionSet::named(instruction_set)?);
            let options = Options { poissonian, breaks, psf, exposures, interpolate, instructions };
            Likelihood::new(counts, options).map(Self)
        })
    }

    fn set_template(&mut self, py: Python, which: usize, template: Input) -> PyResult<()> {
        let template = template.as_slice()?;
        run(py, || self.0.set_template(which, template))
    }

    fn log_like(&self, py: Python, parameters: Input, threads: usize) -> PyResult<f64> {
        let parameters = parameters.to_vec()?;
        run(py, || Ok(self.0.evaluate(&parameters, Request::default(), threads)?.log_like))
    }

    fn log_like_batch<'py>(
        &self,
        py: Python<'py>,
        rows: PyReadonlyArray2<f64>,
        threads: usize,
    ) -> PyResult<Output<'py>> {
        let (count, width) = (rows.shape()[0], rows.shape()[1]);
        let numbers: Vec<f64> = rows.as_array().iter().copied().collect();
        let step =
            threads.max(1).saturating_mul((CYCLES_BETWEEN_SIGNALS / self.0.cost()) as usize + 1);
        let mut values = Vec::with_capacity(count);
        for first in (0..count).step_by(step) {
            let length = step.min(count - first);
            let part = &numbers[first * width..][..length * width];
            values.extend(run(py, || self.0.evaluate_batch(part, length, threads))?);
            py.check_signals()?;
        }
        Ok(PyArray1::from_vec(py, values))
    }

    #[pyo3(signature = (parameters, threads, *, gradient=false, pixels=false, templates=None))]
    fn evaluate<'py>(
        &self,
        py: Python<'py>,
        parameters: Input,
        threads: usize,
        gradient: bool,
        pixels: bool,
        templates: Option<Vec<Input>>,
    ) -> PyResult<Details<'py>> {
        let (parameters, request) = (parameters.to_vec()?, Request { gradient, pixels });
        let evaluation = match &templates {
            None => run(py, || self.0.evaluate(&parameters, request, threads))?,
            Some(arrays) => {
                let maps =
                    arrays.iter().map(|array| array.as_slice()).collect::<Result<Vec<_>, _>>()?;
                run(py, || self.0.evaluate_with_templates(&maps, &parameters, request, threads))?
            }
        };
        Ok(details(py, evaluation))
    }

    fn log_probabilities<'py>(
        &self,
        py: Python<'py>,
        parameters: Vec<f64>,
        pixel: usize,
        max_count: usize,
    ) -> PyResult<Output<'py>> {
        let logs = run(py, || self.0.log_probabilities(&parameters, pixel, max_count))?;
        Ok(PyArray1::from_vec(py, logs))
    }

    fn count_histogram<'py>(
        &self,
        py: Python<'py>,
        parameters: Vec<f64>,
        max_count: usize,
        threads: usize,
    ) -> PyResult<Output<'py>> {
        let histogram = run(py, || self.0.count_histogram(&parameters, max_count, threads))?;
        Ok(PyArray1::from_vec(py, histogram))
    }

    fn cumulative<'py>(
        &self,
        py: Python<'py>,
        parameters: Vec<f64>,
        counts: Vec<usize>,
        threads: usize,
    ) -> PyResult<Output<'py>> {
        let pairs = run(py, || self.0.cumulative(&parameters, &counts, threads))?;
        Ok(PyArray1::from_vec(py, pairs.into_flattened()))
    }
}

#[pyfunction]
fn log_source_table(
    py: Python<'_>,
    parameters: Vec<f64>,
    psf: (Vec<f64>, Vec<f64>),
    max_order: usize,
) -> PyResult<Output<'_>> {
    let table = run(py, || {
        let population = Population::from_parameters(&parameters)?;
        nptf_core::log_source_table(population, &Psf::new(&psf.0, &psf.1)?, max_order)
    })?;
    Ok(PyArray1::from_vec(py, table))
}

/// Respects CPU affinity and container quotas.
#[pyfunction]
fn available_cpus() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

#[pyfunction]
fn instruction_sets() -> Vec<&'static str> {
    InstructionSet::available().into_iter().map(InstructionSet::name).collect()
}

#[pyfunction]
fn peak_multiply_adds_per_second(py: Python, instruction_set: &str) -> PyResult<f64> {
    run(py, || InstructionSet::named(instruction_set).map(nptf_core::peak_multiply_adds_per_second))
}

#[pymodule]
fn _core(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add("MAX_COUNT", nptf_core::MAX_COUNT)?;
    module.add_class::<Kernel>()?;
    module.add_class::<gather::Gather>()?;
    module.add_function(wrap_pyfunction!(log_source_table, module)?)?;
    module.add_function(wrap_pyfunction!(available_cpus, module)?)?;
    module.add_function(wrap_pyfunction!(instruction_sets, module)?)?;
    module.add_function(wrap_pyfunction!(peak_multiply_adds_per_second, module)?)
}
