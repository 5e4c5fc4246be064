//! What a likelihood is made with, and the parameters that a call is given.

use crate::error::{Error, check_length};
use crate::kernel::{Evaluation, Request};
use crate::laws::{Form, Population};
use crate::psf::Psf;
use crate::simd::InstructionSet;

#[derive(Clone)]
pub struct Options {
    /// The number of Poissonian templates.
    pub poissonian: usize,
    /// The form of each population's law.
    pub laws: Vec<Form>,
    pub psf: Psf,
    /// The factor on each source's counts in each pixel.
    pub exposures: Vec<f64>,
    /// The most that a law's ln x_m falls for a unit of ln(exposure), which limits how far tables
    /// are interpolated. With infinity, they are built for each exposure.
    pub steepness: f64,
    pub instructions: InstructionSet,
}

/// A parameter vector, taken apart.
pub(super) struct Parameters<'a> {
    pub norms: &'a [f64],
    pub populations: Vec<Population<'a>>,
    /// Where each population's parameters begin.
    pub offsets: Vec<usize>,
    pub length: usize,
}

impl<'a> Parameters<'a> {
    pub fn read(values: &'a [f64], options: &Options) -> Result<Self, Error> {
        let (mut populations, mut offsets, mut length) = (vec![], vec![], options.poissonian);
        for &form in &options.laws {
            let (population, taken) = Population::read(form, values.get(length..).unwrap_or(&[]))?;
            populations.push(population);
            offsets.push(length);
            length += taken;
        }
        check_length("the parameter vector", values.len(), length)?;
        Ok(Self { norms: &values[..options.poissonian], populations, offsets, length })
    }

    pub fn is_in_domain(&self) -> bool {
        self.norms.iter().all(|norm| norm.is_finite())
            && self.populations.iter().all(Population::is_in_domain)
    }
}

impl Evaluation {
    pub(super) fn zeros(parameters: &Parameters, request: Request, pixels: usize) -> Self {
        let maps = if request.slopes { 1 + parameters.populations.len() } else { 0 };
        Self {
            log_like: 0.0,
            gradient: vec![0.0; if request.gradient { parameters.length } else { 0 }],
            pixels: vec![0.0; if request.pixels { pixels } else { 0 }],
            slopes: (0..maps).map(|_| vec![0.0; pixels]).collect(),
        }
    }
}
