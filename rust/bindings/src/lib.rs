//! The extension module `nptf_rs._core`: it converts arrays, releases the GIL and maps errors.

mod bands;
mod chain;
mod fit;
mod graph;
mod kernel;
mod run;
mod sources;

use nptf_core::InstructionSet;
use pyo3::prelude::*;

use crate::run::run;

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
    module.add("MAX_ORDER", nptf_core::MAX_ORDER)?;
    module.add("MAX_BAND_COUNTS", nptf_core::MAX_BAND_COUNTS)?;
    module.add_class::<bands::BandKernel>()?;
    module.add_class::<kernel::Kernel>()?;
    module.add_class::<graph::Graph>()?;
    module.add_class::<fit::Fit>()?;
    module.add_class::<sources::Process>()?;
    module.add_function(wrap_pyfunction!(chain::chain_draws, module)?)?;
    module.add_function(wrap_pyfunction!(kernel::log_source_table, module)?)?;
    module.add_function(wrap_pyfunction!(available_cpus, module)?)?;
    module.add_function(wrap_pyfunction!(instruction_sets, module)?)?;
    module.add_function(wrap_pyfunction!(peak_multiply_adds_per_second, module)?)
}
