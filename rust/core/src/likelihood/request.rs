//! What a likelihood is made with, what a call is given, and what it gives back.

use crate::error::{Error, check_length};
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

/// What to compute beside the total.
#[derive(Clone, Copy, Default)]
pub struct Request {
    pub gradient: bool,
    pub pixels: bool,
    /// With the gradient, the derivatives by each pixel's mean and templates.
    pub slopes: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Evaluation {
    pub log_like: f64,
    /// By each parameter. Zero where ln L is -inf.
    pub gradient: Vec<f64>,
    /// ln p for each pixel.
    pub pixels: Vec<f64>,
    /// By the Poissonian mean, then by each source template, in the order of the visit.
    pub slopes: Vec<Vec<f64>>,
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

    /// Turns whatever is impossible into -inf.
    pub(crate) fn tidied(mut self) -> Self {
        // This is a slope too steep for an f64 that met a template of zero.
        self.gradient.iter_mut().filter(|slope| slope.is_nan()).for_each(|slope| *slope = 0.0);
        // NaN arises only as inf - inf, when more photons are expected than an f64 can hold.
        if !self.log_like.is_finite() {
            self.log_like = f64::NEG_INFINITY;
            self.gradient.fill(0.0);
            self.slopes.iter_mut().for_each(|map| map.fill(0.0));
            for value in self.pixels.iter_mut().filter(|value| !value.is_finite()) {
                *value = f64::NEG_INFINITY;
            }
        }
        self
    }

    pub(crate) fn add_totals(&mut self, log_like: f64, gradient: &[f64]) {
        self.log_like += log_like;
        for (sum, value) in self.gradient.iter_mut().zip(gradient) {
            *sum += value;
        }
    }
}
