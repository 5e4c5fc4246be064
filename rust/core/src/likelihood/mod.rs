//! ln L over a map: the product of every pixel's probability (eq. 1 of the paper).

mod adjoint;
mod blocks;
mod call;
mod distribution;
mod empty;
mod job;
mod parameters;
mod pixel;
mod poisson;

use std::sync::OnceLock;

use distribution::Distributions;
use job::Call;
pub use parameters::Options;
use parameters::Parameters;

use crate::columns::Columns;
use crate::error::{Error, check_entries, check_length};
use crate::kernel::{Evaluation, Kernel, Request};
use crate::laws::{MAX_COUNT, MAX_ORDER};
use crate::layout::{Layout, by_exposure};
use crate::span::widest_cell;
use crate::threads;

/// Its parameters are the Poissonian norms, then each population's, as its [`Form`] lists them.
///
/// [`Form`]: crate::Form
pub struct Likelihood {
    options: Options,
    pixels: usize,
    engine: Engine,
    /// Kept once other counts are asked for, since more will follow.
    by_exposure: OnceLock<Vec<u32>>,
}

enum Engine {
    Poisson(poisson::PoissonMaps),
    Recursion(Layout, Columns),
}

impl Likelihood {
    /// Every template is zero until it is set. They come one by one, so that the caller need never
    /// hold them all.
    pub fn new(counts: &[f64], options: Options) -> Result<Self, Error> {
        Self::sorted_by(counts, options, by_exposure)
    }

    fn sorted_by(
        counts: &[f64],
        options: Options,
        sort: impl FnOnce(&[f64]) -> Vec<u32>,
    ) -> Result<Self, Error> {
        let pixels = counts.len();
        if pixels == 0 || pixels >= u32::MAX as usize {
            return Err(Error::Invalid(format!("a map cannot have {pixels} pixels")));
        }
        check_entries("counts", "whole and not negative", counts, |k| {
            k >= 0.0 && k.fract() == 0.0
        })?;
        let lanes = options.instructions.lanes();
        let engine = if options.laws.is_empty() {
            Engine::Poisson(poisson::PoissonMaps::new(counts, options.poissonian, lanes))
        } else {
            check_entries("counts", "at most ten million", counts, |k| k <= MAX_COUNT as f64)?;
            check_length("the exposure", options.exposures.len(), pixels)?;
            check_entries("the exposure", "positive", &options.exposures, |value| value > 0.0)?;
            let order = (&options.exposures[..], sort(&options.exposures));
            let counts: Vec<u32> = counts.iter().map(|&count| count as u32).collect();
            let layout = Layout::new(&counts, order, widest_cell(options.steepness), lanes);
            let columns =
                Columns::new(&layout, &options.exposures, options.poissonian, options.laws.len());
            Engine::Recursion(layout, columns)
        };
        Ok(Self { options, pixels, engine, by_exposure: OnceLock::new() })
    }

    /// Templates are numbered like the parameters: first the mean counts at a norm of 1, which may
    /// be negative, then the factor on each population's x_m.
    pub fn set_template(&mut self, which: usize, template: &[f64]) -> Result<(), Error> {
        if which >= self.options.poissonian + self.options.laws.len() {
            return Err(Error::Invalid(format!("there is no template {which}")));
        }
        check_length("a template", template.len(), self.pixels)?;
        if which < self.options.poissonian {
            check_entries("a template", "finite", template, |_| true)?;
        } else {
            let form = self.options.laws[which - self.options.poissonian];
            check_entries("a template", "zero or more", template, |value| form.allows(value))?;
        }
        match &mut self.engine {
            Engine::Poisson(maps) => maps.set(which, template),
            Engine::Recursion(layout, columns) => {
                columns.set(layout, which, template, self.options.instructions);
            }
        }
        Ok(())
    }

    /// The same templates and exposure, with other counts.
    pub fn with_counts(&self, counts: &[f64]) -> Result<Self, Error> {
        check_length("the counts", counts.len(), self.pixels)?;
        let sort = |exposures: &[f64]| {
            // Sorted outside the lock, which a fork could catch held.
            let order = self.by_exposure.get().cloned().unwrap_or_else(|| by_exposure(exposures));
            self.by_exposure.get_or_init(|| order).clone()
        };
        let mut other = Self::sorted_by(counts, self.options.clone(), sort)?;
        match (&mut other.engine, &self.engine) {
            (Engine::Recursion(layout, columns), Engine::Recursion(old, from)) => {
                columns.copy(layout, (old, from), self.options.instructions);
            }
            (Engine::Poisson(maps), Engine::Poisson(from)) => {
                for which in 0..self.options.poissonian {
                    let template = (0..self.pixels).map(|pixel| from.entry(pixel, which));
                    maps.set(which, &template.collect::<Vec<_>>());
                }
            }
            _ => unreachable!("the options choose the engine"),
        }
        Ok(other)
    }

    pub fn evaluate(
        &self,
        values: &[f64],
        request: Request,
        threads: usize,
    ) -> Result<Evaluation, Error> {
        self.evaluate_with_maps(values, &[], request, threads)
    }

    /// ln p_0..=ln p_`max_count` of one pixel.
    pub fn log_probabilities(
        &self,
        values: &[f64],
        pixel: usize,
        max_count: usize,
    ) -> Result<Vec<f64>, Error> {
        if pixel >= self.pixels {
            return Err(Error::Invalid(format!("there is no pixel {pixel} among {}", self.pixels)));
        }
        Ok(self.distributions(values, pixel..pixel + 1, max_count)?.logs(pixel, max_count))
    }

    /// The expected number of pixels with 0..=`max_count` counts.
    pub fn count_histogram(
        &self,
        values: &[f64],
        max_count: usize,
        threads: usize,
    ) -> Result<Vec<f64>, Error> {
        Ok(self.distributions(values, 0..self.pixels, max_count)?.histogram(max_count, threads))
    }

    /// For each pixel, the probabilities of fewer than and of exactly its entry of `counts`.
    pub fn cumulative(
        &self,
        values: &[f64],
        counts: &[usize],
        threads: usize,
    ) -> Result<Vec<[f64; 2]>, Error> {
        check_length("the counts", counts.len(), self.pixels)?;
        let largest = counts.iter().copied().max().unwrap_or(0);
        Ok(self.distributions(values, 0..self.pixels, largest)?.cumulative(counts, threads))
    }

    fn distributions<'a>(
        &'a self,
        values: &'a [f64],
        pixels: std::ops::Range<usize>,
        max_count: usize,
    ) -> Result<Distributions<'a>, Error> {
        if max_count > MAX_ORDER {
            return Err(Error::Invalid(format!(
                "{max_count} counts are above the limit of a million"
            )));
        }
        let parameters = Parameters::read(values, &self.options)?;
        let mut expectations = vec![(0.0, vec![]); pixels.len()];
        match &self.engine {
            Engine::Poisson(maps) => {
                for (expectation, pixel) in expectations.iter_mut().zip(pixels.clone()) {
                    expectation.0 = maps.mean(pixel, parameters.norms);
                }
            }
            Engine::Recursion(layout, columns) => {
                let slots = layout.pixels.iter().map(|&pixel| pixel as usize).enumerate();
                for (slot, pixel) in slots.filter(|(_, pixel)| pixels.contains(pixel)) {
                    let mut entries = columns.at(slot, layout.lanes);
                    let mean =
                        parameters.norms.iter().zip(entries.by_ref()).map(|(n, t)| n * t).sum();
                    expectations[pixel - pixels.start] =
                        (mean, entries.take(columns.populations).collect());
                }
            }
        }
        if !parameters.is_in_domain() || expectations.iter().any(|(mean, _)| *mean < 0.0) {
            return Err(Error::Invalid("these parameters are outside the model's domain".into()));
        }
        Ok(Distributions { options: &self.options, parameters, first: pixels.start, expectations })
    }
}

/// Maps, if any are given, stand in place of all the templates.
impl Kernel for Likelihood {
    fn order(&self) -> Vec<usize> {
        match &self.engine {
            Engine::Poisson(maps) => maps.order().to_vec(),
            Engine::Recursion(layout, _) => layout.order().collect(),
        }
    }

    fn cost(&self) -> f64 {
        match &self.engine {
            Engine::Poisson(_) => 2.0 * self.pixels as f64,
            Engine::Recursion(layout, _) => layout.cost,
        }
    }

    fn evaluate_with_maps(
        &self,
        values: &[f64],
        maps: &[&[f64]],
        request: Request,
        threads: usize,
    ) -> Result<Evaluation, Error> {
        let options = &self.options;
        if !maps.is_empty() {
            check_length("the list of maps", maps.len(), options.poissonian + options.laws.len())?;
            maps.iter().try_for_each(|map| check_length("a map", map.len(), self.pixels))?;
        }
        let parameters = &Parameters::read(values, options)?;
        let request = Request { slopes: request.slopes && request.gradient, ..request };
        let threads = threads::worthwhile(threads, self.cost());
        let compute = || match &self.engine {
            Engine::Poisson(own) => {
                let replaced = (!maps.is_empty()).then(|| own.replaced(maps));
                replaced.as_ref().unwrap_or(own).evaluate(
                    parameters.norms,
                    request,
                    options,
                    threads,
                )
            }
            Engine::Recursion(layout, own) => {
                let columns = if maps.is_empty() {
                    own
                } else {
                    &own.replaced(layout, maps, &options.laws, options.instructions)?
                };
                call::evaluate(Call { options, layout, columns, parameters, request }, threads)
            }
        };
        let result = parameters.is_in_domain().then(compute).flatten();
        let impossible = || {
            let mut blank = Evaluation::zeros(parameters, request, self.pixels);
            blank.pixels.fill(f64::NEG_INFINITY);
            Evaluation { log_like: f64::NEG_INFINITY, ..blank }
        };
        Ok(result.unwrap_or_else(impossible).tidied())
    }
}
