//! ln q_k and its derivatives for one pixel: a bright one, or one that left the range of its block.

use pulp::{Simd, WithSimd};

use super::job::{Call, Job, Share};
use crate::laws::{recursion_terms, sum_rows};
use crate::recursion::{any_range, bright, contour};
use crate::simd::dot;
use crate::span::{MAX_DEGREES, chebyshev};
use crate::special::gamma::ln_factorial;
use crate::special::wide::{Magnitude, Wide};

struct Pixel {
    slot: usize,
    count: usize,
    mean: f64,
    poissonian: Vec<f64>,
    templates: Vec<f64>,
    polynomials: [f64; MAX_DEGREES],
}

impl Call<'_> {
    fn pixel(self, slot: usize) -> Pixel {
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
}

impl Job<'_> {
    #[inline(never)]
    pub fn add_pixel(self, slot: usize, share: &mut Share) {
        let Call { options, layout, request, .. } = self.call;
        let pixel = self.call.pixel(slot);
        if pixel.count == 0 {
            return;
        }
        let fast = options.instructions.run(Fast { job: self, pixel: &pixel, share });
        let outcome = fast.unwrap_or_else(|| self.in_wide_range(&pixel, &mut share.gradient));
        share.log_like += outcome.ln_ratio;
        for (sum, template) in share.gradient.iter_mut().zip(&pixel.poissonian) {
            *sum += template * outcome.by_mean;
        }
        let (place, lanes) = (slot - self.task.blocks.start * layout.lanes, layout.lanes);
        if request.pixels {
            share.pixels[place] = outcome.ln_ratio;
        }
        if request.slopes {
            let first = place / lanes * lanes * (1 + pixel.templates.len()) + place % lanes;
            let slopes = std::iter::once(outcome.by_mean).chain(outcome.by_template);
            for (entry, slope) in share.slopes[first..].iter_mut().step_by(lanes).zip(slopes) {
                *entry = slope;
            }
        }
    }

    /// The slow way, with tables made for this pixel alone.
    fn in_wide_range(self, pixel: &Pixel, gradient: &mut Vec<f64>) -> Outcome {
        let Call { options, layout, parameters, request, .. } = self.call;
        let (populations, count) = (&parameters.populations, pixel.count);
        let has_sources =
            populations.iter().zip(&pixel.templates).any(|(p, t)| p.amplitude > 0.0 && *t > 0.0);
        if !has_sources && !request.gradient {
            let ln_ratio = count as f64 * pixel.mean.ln() - ln_factorial(count as f64);
            return Outcome { ln_ratio, ..Outcome::default() };
        }
        crate::interrupt::check();
        let exposure = options.exposures[layout.pixels[pixel.slot] as usize];
        let view = options.view(exposure, count, request.gradient);
        let tables: Vec<_> = populations.iter().map(|p| p.any_table(view)).collect();
        let a = recursion_terms(pixel.mean, populations, &pixel.templates, &tables, count);
        let (ln_ratio, mut by_entry) = options.instructions.run(LastRatio(&a, request.gradient));
        let mut outcome = Outcome { ln_ratio, ..Outcome::default() };
        if !request.gradient || !outcome.ln_ratio.is_finite() {
            return outcome;
        }
        // By each x_m. Their sum, in entry 0, is left to the cell.
        by_entry[0] = Wide::from(0.0);
        outcome.by_mean = by_entry[1].to_f64();
        gradient.resize(parameters.length, 0.0);
        for (which, (table, population)) in tables.iter().zip(populations).enumerate() {
            let (own, table) =
                (&mut gradient[parameters.offsets[which]..], (table, pixel.templates[which]));
            outcome.by_template.push(population.pull_back_wide(view, table, &by_entry, own));
        }
        outcome
    }
}

struct LastRatio<'a>(&'a [Wide], bool);

impl WithSimd for LastRatio<'_> {
    type Output = (f64, Vec<Wide>);

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        any_range::last_ratio(simd, self.0, self.1)
    }
}

/// With the cell's tables. It gives nothing if they, or the range of an `f64`, do not suffice.
struct Fast<'a> {
    job: Job<'a>,
    pixel: &'a Pixel,
    share: &'a mut Share,
}

impl WithSimd for Fast<'_> {
    type Output = Option<Outcome>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Fast { job: Job { tables, call, .. }, pixel, share } = self;
        let count = pixel.count;
        if count >= tables.reliable_orders {
            return None;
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
        let (gradient, mut sensitivities) = (call.request.gradient, vec![]);
        let is_long = count >= contour::LEAST_COUNT;
        let ln_ratio =
            match if is_long { contour::integrate(simd, &a[..=count], gradient) } else { None } {
                Some(integral) if !integral.is_in_range() => return None,
                Some(integral) => {
                    let ln_ratio = integral.ln_ratio;
                    sensitivities = integral.sensitivities();
                    ln_ratio
                }
                // Wider numbers may yet let the integral serve, which is worth their cost.
                None if count > 20 * contour::LEAST_COUNT => return None,
                None => {
                    let ratios = bright::ratios(simd, a, count);
                    if gradient {
                        sensitivities = ratios.sensitivities();
                    }
                    ratios.ln_last()?
                }
            };

        let mut outcome = Outcome { ln_ratio, ..Outcome::default() };
        if gradient {
            outcome.by_mean = sensitivities[0];
            outcome.by_template = vec![0.0; pixel.templates.len()];
            for term in terms() {
                let polynomial = pixel.polynomials[term.degree];
                if call.request.slopes {
                    outcome.by_template[term.population] +=
                        polynomial * dot(simd, &term.values[1..], &sensitivities);
                }
                let weight = polynomial * pixel.templates[term.population];
                let sums = &mut share.by_terms[term.weight * share.orders..][1..share.orders];
                for (sum, sensitivity) in sums.iter_mut().zip(&sensitivities) {
                    *sum += weight * sensitivity;
                }
            }
        }
        Some(outcome)
    }
}
