//! ln L over a map: the product of every pixel's probability (eq. 1 of the paper).

mod adjoint;
mod blocks;
mod call;
mod distribution;
mod pixel;
mod poisson;
mod terms;

use crate::columns::Columns;
use crate::error::{Error, check_entries, check_length};
use crate::layout::Layout;
use crate::population::{Population, Psf};
use crate::simd::InstructionSet;
use crate::threads;

/// The recursion is quadratic in the count: a pixel at this limit takes many seconds.
pub const MAX_COUNT: usize = 1_000_000;
/// A call shorter than this many cycles is over before a helper has woken.
const THREAD_COST: f64 = 150_000.0;

pub struct Options {
    /// The number of Poissonian templates.
    pub poissonian: usize,
    /// The number of breaks of each population.
    pub breaks: Vec<usize>,
    pub psf: Psf,
    /// The factor on the breaks in each pixel.
    pub exposures: Vec<f64>,
    /// Whether tables may be interpolated between exposures, rather than built for each.
    pub interpolate: bool,
    pub instructions: InstructionSet,
}

/// What to compute beside the total.
#[derive(Clone, Copy, Default)]
pub struct Request {
    pub gradient: bool,
    pub pixels: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Evaluation {
    pub log_like: f64,
    /// By each parameter. Zero where ln L is -inf.
    pub gradient: Vec<f64>,
    /// ln p for each pixel. With the gradient, maps of its derivative follow: by the Poissonian
    /// mean, then by each source template.
    pub maps: Vec<Vec<f64>>,
}

/// Its parameters are the Poissonian norms, then `[amplitude, indices..., breaks...]` for each
/// population.
pub struct Likelihood {
    options: Options,
    pixels: usize,
    engine: Engine,
}

enum Engine {
    Poisson(poisson::PoissonMaps),
    Recursion(Layout, Columns),
}

/// A parameter vector, taken apart.
struct Parameters<'a> {
    norms: &'a [f64],
    populations: Vec<Population<'a>>,
    /// Where each population's parameters begin.
    offsets: Vec<usize>,
    length: usize,
}

impl Parameters<'_> {
    fn is_in_domain(&self) -> bool {
        self.norms.iter().all(|norm| norm.is_finite())
            && self.populations.iter().all(Population::is_in_domain)
    }
}

impl Likelihood {
    /// Every template is zero until it is set. They come one by one, so that the caller need never
    /// hold them all.
    pub fn new(counts: &[f64], options: Options) -> Result<Self, Error> {
        let pixels = counts.len();
        if pixels == 0 || pixels >= u32::MAX as usize {
            return Err(Error::Invalid(format!("a map cannot have {pixels} pixels")));
        }
        check_entries("counts", "whole and not negative", counts, |k| {
            k >= 0.0 && k.fract() == 0.0
        })?;
        let lanes = options.instructions.lanes();
        let engine = if options.breaks.is_empty() {
            Engine::Poisson(poisson::PoissonMaps::new(counts, options.poissonian, lanes))
        } else {
            if options.breaks.contains(&0) {
                return Err(Error::Invalid("a population needs at least one break".into()));
            }
            check_entries("counts", "at most a million", counts, |k| k <= MAX_COUNT as f64)?;
            check_length("the exposure", options.exposures.len(), pixels)?;
            check_entries("the exposure", "positive", &options.exposures, |value| value > 0.0)?;
            let counts: Vec<u32> = counts.iter().map(|&count| count as u32).collect();
            let layout = Layout::new(&counts, &options.exposures, options.interpolate, lanes);
            let columns =
                Columns::new(&layout, &options.exposures, options.poissonian, options.breaks.len());
            Engine::Recursion(layout, columns)
        };
        Ok(Self { options, pixels, engine })
    }

    /// Templates are numbered like the parameters: first the mean counts at a norm of 1, then the
    /// factor on each population's x_m.
    pub fn set_template(&mut self, which: usize, template: &[f64]) -> Result<(), Error> {
        self.check_template(template)?;
        if which >= self.options.poissonian + self.options.breaks.len() {
            return Err(Error::Invalid(format!("there is no template {which}")));
        }
        match &mut self.engine {
            Engine::Poisson(maps) => maps.set(which, template),
            Engine::Recursion(layout, columns) => columns.set(layout, which, template),
        }
        Ok(())
    }

    fn check_template(&self, template: &[f64]) -> Result<(), Error> {
        check_length("a template", template.len(), self.pixels)?;
        check_entries("a template", "zero or more", template, |value| value >= 0.0)
    }

    pub fn parameter_count(&self) -> usize {
        self.options.poissonian + self.population_parameter_count()
    }

    fn population_parameter_count(&self) -> usize {
        self.options.breaks.iter().map(|&breaks| Population::parameter_count(breaks)).sum()
    }

    /// A rough number of clock cycles for one call.
    pub fn cost(&self) -> f64 {
        match &self.engine {
            Engine::Poisson(_) => 3.0 * self.pixels as f64,
            Engine::Recursion(layout, _) => layout.cost,
        }
    }

    fn parse<'a>(&self, values: &'a [f64], poissonian: usize) -> Result<Parameters<'a>, Error> {
        let length = poissonian + self.population_parameter_count();
        check_length("the parameter vector", values.len(), length)?;
        let (mut populations, mut offsets, mut offset) = (vec![], vec![], poissonian);
        for &breaks in &self.options.breaks {
            let end = offset + Population::parameter_count(breaks);
            populations.push(Population::from_parameters(&values[offset..end])?);
            offsets.push(std::mem::replace(&mut offset, end));
        }
        Ok(Parameters { norms: &values[..poissonian], populations, offsets, length })
    }

    pub fn evaluate(
        &self,
        values: &[f64],
        request: Request,
        threads: usize,
    ) -> Result<Evaluation, Error> {
        let parameters = self.parse(values, self.options.poissonian)?;
        Ok(self.guarded(&parameters, request, threads, |threads| match &self.engine {
            Engine::Poisson(maps) => {
                maps.evaluate(parameters.norms, request, &self.options, threads)
            }
            Engine::Recursion(layout, columns) => {
                call::evaluate(&self.options, layout, columns, &parameters, request, threads)
            }
        }))
    }

    /// The same counts under other templates, of which any number may be Poissonian.
    pub fn evaluate_with_templates(
        &self,
        templates: &[&[f64]],
        values: &[f64],
        request: Request,
        threads: usize,
    ) -> Result<Evaluation, Error> {
        templates.iter().try_for_each(|template| self.check_template(template))?;
        let (options, populations) = (&self.options, self.options.breaks.len());
        let poissonian = templates.len().saturating_sub(populations);
        check_length("the list of templates", templates.len(), poissonian + populations)?;
        let parameters = self.parse(values, poissonian)?;
        let numbered = templates.iter().enumerate();
        Ok(self.guarded(&parameters, request, threads, |threads| match &self.engine {
            Engine::Poisson(own) => {
                let mut maps = own.blank(poissonian);
                numbered.for_each(|(which, template)| maps.set(which, template));
                maps.evaluate(parameters.norms, request, options, threads)
            }
            Engine::Recursion(layout, _) => {
                let mut columns = Columns::new(layout, &options.exposures, poissonian, populations);
                numbered.for_each(|(which, template)| columns.set(layout, which, template));
                call::evaluate(options, layout, &columns, &parameters, request, threads)
            }
        }))
    }

    /// Runs `compute` on as many threads as pay, and turns whatever is impossible into -inf.
    fn guarded(
        &self,
        parameters: &Parameters,
        request: Request,
        threads: usize,
        compute: impl FnOnce(usize) -> Option<Evaluation>,
    ) -> Evaluation {
        let threads = threads.min((self.cost() / THREAD_COST) as usize + 1);
        let computed = parameters.is_in_domain().then(|| compute(threads)).flatten();
        let mut result = computed.unwrap_or_else(|| {
            let mut blank = Evaluation::zeros(parameters, request, self.pixels);
            blank.log_like = f64::NEG_INFINITY;
            blank.maps.iter_mut().take(1).for_each(|map| map.fill(f64::NEG_INFINITY));
            blank
        });
        if request.gradient && result.log_like.is_finite() {
            // The tables' derivatives are by the logarithms of the breaks.
            for (population, offset) in parameters.populations.iter().zip(&parameters.offsets) {
                let by_break = &mut result.gradient[offset + 1 + population.indices.len()..];
                by_break.iter_mut().zip(population.breaks).for_each(|(slope, at)| *slope /= at);
            }
            // What is left is a slope too steep for an f64 that met a template of zero.
            result
                .gradient
                .iter_mut()
                .filter(|slope| slope.is_nan())
                .for_each(|slope| *slope = 0.0);
        }
        // NaN arises only as inf - inf, when more photons are expected than an f64 can hold.
        if !result.log_like.is_finite() {
            result.log_like = f64::NEG_INFINITY;
            result.gradient.fill(0.0);
            result.maps.iter_mut().skip(1).for_each(|map| map.fill(0.0));
            for value in result.maps.iter_mut().flatten().filter(|value| !value.is_finite()) {
                *value = f64::NEG_INFINITY;
            }
        }
        result
    }

    /// ln L for each of `count` parameter vectors, laid end to end.
    pub fn evaluate_batch(
        &self,
        rows: &[f64],
        count: usize,
        threads: usize,
    ) -> Result<Vec<f64>, Error> {
        let width = self.parameter_count();
        check_length("the batch", rows.len(), count * width)?;
        let worthwhile = (self.cost() * count as f64 / THREAD_COST) as usize + 1;
        let (across, within) =
            if count >= threads { (threads.min(worthwhile), 1) } else { (1, threads) };
        let row = |row: usize| {
            Ok(self.evaluate(&rows[row * width..][..width], Request::default(), within)?.log_like)
        };
        threads::map(across, count, row).collect()
    }
}

impl Evaluation {
    fn zeros(parameters: &Parameters, request: Request, pixels: usize) -> Self {
        let maps = match request {
            Request { pixels: false, .. } => 0,
            Request { gradient: false, .. } => 1,
            _ => 2 + parameters.populations.len(),
        };
        Self {
            log_like: 0.0,
            gradient: vec![0.0; if request.gradient { parameters.length } else { 0 }],
            maps: (0..maps).map(|_| vec![0.0; pixels]).collect(),
        }
    }

    fn add_totals(&mut self, part: &Self) {
        self.log_like += part.log_like;
        for (sum, value) in self.gradient.iter_mut().zip(&part.gradient) {
            *sum += value;
        }
    }
}
