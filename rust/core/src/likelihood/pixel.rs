//! ln q_k and its derivatives for one pixel: a bright one, or one that left the range of its block.

use pulp::{Simd, WithSimd};

use super::Evaluation;
use super::call::{Call, Job};
use crate::exposure::{MAX_DEGREES, chebyshev};
use crate::population::{Population, Psf};
use crate::recursion::bright::{self, Shared};
use crate::recursion::plain;
use crate::simd::dot;
use crate::source_table::{Source, Table, sum_rows};
use crate::special::gamma::ln_factorial;
use crate::special::wide::{Magnitude, Wide};

pub(super) struct Pixel {
    slot: usize,
    count: usize,
    pub mean: f64,
    poissonian: Vec<f64>,
    pub templates: Vec<f64>,
    pub polynomials: [f64; MAX_DEGREES],
}

impl Call<'_> {
    pub fn pixel(self, slot: usize) -> Pixel {
        let mut values = self.columns.at(slot, self.layout.lanes);
        let poissonian: Vec<f64> = values.by_ref().take(self.columns.poissonian).collect();
        let templates = values.by_ref().take(self.columns.populations).collect();
        let mut polynomials = [0.0; MAX_DEGREES];
        for (place, value) in polynomials.iter_mut().zip(chebyshev(values.next().unwrap_or(0.0))) {
            *place = value;
        }
        let mean: f64 =
            poissonian.iter().zip(self.parameters.norms).map(|(t, norm)| t * norm).sum();
        let count = self.layout.counts[slot] as usize;
        Pixel { slot, count, mean: mean.max(0.0), poissonian, templates, polynomials }
    }
}

/// ln q_k, and its derivatives if they were asked for.
#[derive(Default)]
struct Outcome {
    ln_ratio: f64,
    by_mean: f64,
    by_template: Vec<f64>,
    /// For each population, by each of its parameters, at a template value of 1.
    by_parameter: Vec<Vec<f64>>,
}

impl Job<'_> {
    /// Returns false, and adds nothing, if another thread finishes a shared pixel.
    #[inline(never)]
    pub fn add_pixel(self, slot: usize, shared: Shared, result: &mut Evaluation) -> bool {
        let pixel = self.call.pixel(slot);
        if pixel.count == 0 {
            return true;
        }
        let outcome =
            match self.call.options.instructions.run(Fast { job: self, pixel: &pixel, shared }) {
                Attempt::Done(outcome) => outcome,
                Attempt::OutOfRange => self.in_wide_range(&pixel),
                Attempt::LeftToOthers => return false,
            };
        result.log_like += outcome.ln_ratio;
        if self.call.request.gradient {
            for (sum, template) in result.gradient.iter_mut().zip(&pixel.poissonian) {
                *sum += template * outcome.by_mean;
            }
            for (which, derivatives) in outcome.by_parameter.iter().enumerate() {
                let sums = &mut result.gradient[self.call.parameters.offsets[which]..];
                for (sum, derivative) in sums.iter_mut().zip(derivatives) {
                    *sum += pixel.templates[which] * derivative;
                }
            }
        }
        let place = slot - self.task.blocks.start * self.call.layout.lanes;
        let values = [outcome.ln_ratio, outcome.by_mean].into_iter().chain(outcome.by_template);
        for (map, value) in result.maps.iter_mut().zip(values) {
            map[place] = value;
        }
        true
    }

    /// The slow way, with tables made for this pixel alone.
    fn in_wide_range(self, pixel: &Pixel) -> Outcome {
        let Call { options, layout, parameters, request, .. } = self.call;
        let populations = &parameters.populations;
        let count = pixel.count;
        let has_sources =
            populations.iter().zip(&pixel.templates).any(|(p, t)| p.amplitude > 0.0 && *t > 0.0);
        if !has_sources && !request.gradient {
            let ln_ratio = count as f64 * pixel.mean.ln() - ln_factorial(count as f64);
            return Outcome { ln_ratio, ..Outcome::default() };
        }
        let exposure = options.exposures[layout.pixels[pixel.slot] as usize];
        let table =
            |source: Source| Source { derivatives: request.gradient, ..source }.wide_table();
        let tables: Vec<_> =
            sources(populations, &options.psf, exposure, count).map(table).collect();
        let q = plain::ratios(&recursion_terms(
            pixel.mean,
            populations,
            &pixel.templates,
            &tables,
            count,
        ));
        let mut outcome = Outcome { ln_ratio: q[count].ln(), ..Outcome::default() };
        if request.gradient && outcome.ln_ratio.is_finite() {
            let inverse = q[count].recip();
            let weigh = |row: &Vec<Wide>| {
                let terms = (1..=count).map(|m| row[m] * q[count - m]);
                terms.fold(Wide::from(0.0), |sum, term| sum + term) * inverse
            };
            outcome.by_mean = (q[count - 1] * inverse).to_f64();
            for (table, population) in tables.iter().zip(populations) {
                let mut derivatives: Vec<f64> = table
                    .iter()
                    .map(|row| weigh(row).times(population.amplitude).to_f64())
                    .collect();
                let by_amplitude = weigh(&table[0]).to_f64();
                outcome.by_template.push(std::mem::replace(&mut derivatives[0], by_amplitude));
                outcome.by_parameter.push(derivatives);
            }
        }
        outcome
    }
}

pub(super) fn sources<'a>(
    populations: &'a [Population],
    psf: &'a Psf,
    exposure: f64,
    max_order: usize,
) -> impl Iterator<Item = Source<'a>> {
    populations.iter().map(move |&population| Source {
        population,
        psf,
        exposure,
        max_order,
        derivatives: false,
    })
}

/// a_1..=a_count of one pixel, with -ln p_0 in entry 0.
pub(super) fn recursion_terms<M: Magnitude>(
    mean: f64,
    populations: &[Population],
    templates: &[f64],
    tables: &[Table<M>],
    count: usize,
) -> Vec<M> {
    let mut a = vec![M::from(0.0); count + 1];
    for ((population, &template), table) in populations.iter().zip(templates).zip(tables) {
        let factor = M::from(template).times(population.amplitude);
        for (m, (sum, &x)) in a.iter_mut().zip(&table[0]).enumerate() {
            *sum = *sum + (factor * x).times(m.max(1) as f64);
        }
    }
    for sum in a.iter_mut().take(2) {
        *sum = *sum + M::from(mean);
    }
    a
}

enum Attempt {
    Done(Outcome),
    OutOfRange,
    LeftToOthers,
}

struct Fast<'a> {
    job: Job<'a>,
    pixel: &'a Pixel,
    shared: Shared<'a>,
}

impl WithSimd for Fast<'_> {
    type Output = Attempt;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Attempt {
        let Fast { job: Job { tables, call, .. }, pixel, shared } = self;
        let count = pixel.count;
        if count >= tables.reliable_orders {
            // Of threads that share the pixel, the first to come takes it.
            let is_first = shared.is_none_or(|(tiles, _)| tiles.claim() == Some(0));
            return if is_first { Attempt::OutOfRange } else { Attempt::LeftToOthers };
        }
        let terms = || tables.terms.iter().take_while(|term| term.first_order <= count);
        let rows = terms().map(|term| {
            (
                pixel.templates[term.population] * pixel.polynomials[term.degree],
                &term.values[..=count],
            )
        });
        let mut a = sum_rows(rows, bright::padded_length(count));
        a[1] += pixel.mean;
        let Some(ratios) = bright::ratios(simd, a, count, shared) else {
            return Attempt::LeftToOthers;
        };
        let Some(ln_ratio) = ratios.ln_last() else { return Attempt::OutOfRange };

        let mut outcome = Outcome { ln_ratio, ..Outcome::default() };
        if call.request.gradient {
            let sensitivities = ratios.sensitivities();
            outcome.by_mean = sensitivities[0];
            outcome.by_template = vec![0.0; pixel.templates.len()];
            outcome.by_parameter = vec![vec![]; pixel.templates.len()];
            for term in terms() {
                let polynomial = pixel.polynomials[term.degree];
                outcome.by_template[term.population] +=
                    polynomial * dot(simd, &term.values[1..], &sensitivities);
                let sums = &mut outcome.by_parameter[term.population];
                sums.resize(term.derivatives.len(), 0.0);
                for (sum, row) in sums.iter_mut().zip(&term.derivatives) {
                    *sum += polynomial * dot(simd, &row[1..], &sensitivities);
                }
            }
        }
        Attempt::Done(outcome)
    }
}
