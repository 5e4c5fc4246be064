//! The likelihood of several bands with the same sources.

use std::sync::Arc;

use nptf_core::{Bands, Error, InstructionSet, Kernel, Psf, Spectrum};
use numpy::{PyArray1, PyArrayMethods};
use pyo3::prelude::*;

use crate::kernel::form;
use crate::run::{Input, run};

/// Its populations' numbers of breaks, and its PSF.
type GivenSpectrum = (Vec<Option<isize>>, (Vec<f64>, Vec<f64>));

#[pyclass(frozen, module = "nptf_rs._core")]
pub struct BandKernel(pub Arc<Bands>);

#[pymethods]
impl BandKernel {
    #[new]
    fn new(
        py: Python,
        counts: Vec<Input>,
        spectra: Vec<GivenSpectrum>,
        exposure: (Vec<Input>, f64),
        instruction_set: &str,
    ) -> PyResult<Self> {
        let copied =
            |maps: Vec<Input>| maps.iter().map(|map| map.to_vec()).collect::<Result<_, _>>();
        let (data, steepness) = ((copied(counts)?, copied(exposure.0)?), exposure.1);
        run(py, || {
            let spectra = spectra.into_iter().map(|(laws, (fractions, weights))| {
                let laws = laws.into_iter().map(form).collect();
                Ok(Spectrum { laws, psf: Psf::new(&fractions, &weights)? })
            });
            let spectra = spectra.collect::<Result<_, Error>>()?;
            let instructions = InstructionSet::named(instruction_set)?;
            Ok(Self(Bands::new(data, spectra, steepness, instructions)?.into()))
        })
    }

    fn order<'py>(&self, py: Python<'py>) -> Bound<'py, PyArray1<isize>> {
        PyArray1::from_iter(py, self.0.order().into_iter().map(|pixel| pixel as isize))
    }
}
