//! ln p and its derivatives for one pixel: a bright one, or one that left the range of its block.

use std::f64::consts::E;
use std::marker::PhantomData;

use pulp::{Simd, WithSimd};

use super::arithmetic::{Scalars, TILE};
use super::job::Call;
use super::summation::Summation;
use super::{Sources, binomials};
use crate::kernel::Evaluation;
use crate::laws::{Table, View, recursion_terms};
use crate::recursion::any_range;
use crate::special::wide::{Magnitude, Wide};

/// A sum in `f64` below this may have lost terms.
const TRUSTED: f64 = 1e-220;

/// A pixel's sources of one spectrum.
struct Weighed<'a> {
    view: View<'a>,
    templates: Vec<f64>,
    tables: Vec<Table<Wide>>,
    detected: f64,
    ratios: Vec<Wide>,
}

/// The weighted sum, and its derivatives by each band's factor and each weight.
struct Sum {
    total: Wide,
    by_factors: Vec<[Wide; 3]>,
    by_weights: [Vec<Wide>; 2],
}

impl Call<'_> {
    /// The pixel at `place` in the order. Its slopes go to the entry `slot` of the result's.
    #[inline(never)]
    pub fn add_pixel(self, place: usize, slot: usize, result: &mut Evaluation) {
        crate::interrupt::check();
        // One impossible pixel settles the result.
        if result.log_like > f64::NEG_INFINITY {
            self.bands.instructions.run(Pixel { call: self, place, slot, result });
        }
    }
}

struct Pixel<'a> {
    call: Call<'a>,
    place: usize,
    slot: usize,
    result: &'a mut Evaluation,
}

impl WithSimd for Pixel<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Pixel { call, place, slot, result } = self;
        let (data, pixel) = (&call.bands.data, call.bands.layout.order[place]);
        let values: Vec<f64> = call.maps.iter().map(|map| map[place]).collect();
        let (means, templates) = values.split_at(data.counts.len());
        let populations = call.spectra.iter().flat_map(|sources| &sources.populations);
        if !means.iter().all(|mean| mean.is_finite() && *mean >= 0.0)
            || !populations.zip(templates).all(|(own, &template)| own.form.allows(template))
        {
            result.log_like = f64::NEG_INFINITY;
            return;
        }
        let counts: Vec<usize> = data.counts.iter().map(|band| band[pixel] as usize).collect();
        let exposures: Vec<f64> = data.exposures.iter().map(|band| band[pixel]).collect();
        let count: usize = counts.iter().sum();
        let mut spectra = vec![];
        for sources in call.spectra {
            let view = call.view(sources, sources.exposure(exposures.iter().copied()), count);
            spectra.push(Weighed::new(simd, sources, view, &values[sources.first_map..]));
        }

        // As in a block, t is scaled so that n! keeps within e^count of 1.
        let step = (E / count as f64).min(1.0);
        let mut factorials = vec![Wide::from(1.0)];
        for n in 0..count + 1 {
            factorials.push(factorials[n].times(step * (n + 1) as f64));
        }
        let mut weights = [vec![], vec![]];
        let mut factors: Vec<_> = means.iter().map(|&mean| [mean, 0.0, 0.0]).collect();
        for (which, (own, sources)) in spectra.iter().zip(call.spectra).enumerate() {
            weights[which] = own.ratios.iter().zip(&factorials).map(|(&q, &n)| q * n).collect();
            weights[which].resize(count + counts.len() + 2 * TILE + 2, Wide::from(0.0));
            for ((factor, share), exposure) in
                factors.iter_mut().zip(sources.shares).zip(&exposures)
            {
                factor[which + 1] = share * exposure / (own.view.exposure * step);
            }
        }
        let problem = Problem { counts: &counts, spectra: spectra.len(), gradient: call.gradient };
        let sum = problem.sum(simd, &factors, &weights);
        let expected = means.iter().sum::<f64>() + spectra.iter().map(|s| s.detected).sum::<f64>();
        result.log_like += sum.total.ln() - expected;
        if call.pixels {
            result.pixels[slot] = sum.total.ln() - expected;
        }
        if !call.gradient || !result.log_like.is_finite() {
            return;
        }

        let inverse = sum.total.recip();
        let by_factor = |band: usize, term: usize| {
            (sum.by_factors[band][term] * inverse).times(counts[band] as f64)
        };
        for band in 0..counts.len() {
            result.slopes[band][slot] = by_factor(band, 0).to_f64() - 1.0;
        }
        for (which, (own, sources)) in spectra.iter().zip(call.spectra).enumerate() {
            let by_weights = sum.by_weights[which].iter().take(count + 1).map(|&by| by * inverse);
            let shifted = by_weights.clone().zip(&weights[which][1..]);
            let lost: f64 = shifted.map(|(by, &weight)| (by * weight).to_f64()).sum();
            for (band, exposure) in exposures.iter().enumerate() {
                result.gradient[sources.offsets[0] + band] +=
                    (by_factor(band, which + 1).to_f64() - lost) * exposure
                        / (own.view.exposure * step);
            }
            let by_ratios: Vec<_> = by_weights.zip(&factorials).map(|(by, &n)| by * n).collect();
            let mut by_entries = any_range::correlate(simd, &by_ratios, &own.ratios);
            by_entries[0] = Wide::from(-1.0);
            for (place, population) in sources.populations.iter().enumerate() {
                let gradient = &mut result.gradient[sources.offsets[place + 1]..];
                let table = (&own.tables[place], own.templates[place]);
                result.slopes[sources.first_map + place][slot] =
                    population.pull_back_wide(own.view, table, &by_entries, gradient)
                        / own.view.exposure;
            }
        }
    }
}

impl<'a> Weighed<'a> {
    #[inline(always)]
    fn new<S: Simd>(simd: S, sources: &Sources, view: View<'a>, numbers: &[f64]) -> Self {
        let populations = &sources.populations;
        let templates: Vec<_> =
            numbers[..populations.len()].iter().map(|n| n / view.exposure).collect();
        let tables: Vec<_> =
            populations.iter().map(|population| population.any_table(view)).collect();
        let a = recursion_terms(0.0, populations, &templates, &tables, view.max_order);
        let (detected, ratios) = (a[0].to_f64(), any_range::ratios(simd, &a));
        Self { view, templates, tables, detected, ratios }
    }
}

#[derive(Clone, Copy)]
struct Problem<'a> {
    counts: &'a [usize],
    spectra: usize,
    gradient: bool,
}

impl Problem<'_> {
    /// The photons of a band that come before the last ones.
    fn first(self, band: usize) -> usize {
        self.counts[band].saturating_sub(self.gradient.into())
    }

    #[inline(always)]
    fn sum<S: Simd>(self, simd: S, factors: &[[f64; 3]], weights: &[Vec<Wide>; 2]) -> Sum {
        let wide: Vec<_> = factors.iter().map(|factor| factor.map(Wide::from)).collect();
        let given = [&weights[0][..], &weights[1][..]];
        if self.spectra == 1 {
            let bands =
                wide.iter().enumerate().map(|(b, factor)| (factor[0], factor[1], self.first(b)));
            return self.finish_wide(&binomials::product(simd, bands), &wide, given);
        }
        match self.sum_in_range(factors, weights) {
            Some(sum) => sum,
            None => self.finish_wide(&[Wide::from(1.0)], &wide, given),
        }
    }

    /// In `f64`, with each factor summing to 1 and no weight above 1.
    #[inline(always)]
    fn sum_in_range(self, factors: &[[f64; 3]], weights: &[Vec<Wide>; 2]) -> Option<Sum> {
        let sizes: Vec<f64> = factors.iter().map(|f| f.iter().sum::<f64>().max(1e-300)).collect();
        let scaled: Vec<_> =
            factors.iter().zip(&sizes).map(|(f, size)| f.map(|x| x / size)).collect();
        let [(first_unit, first), (second_unit, second)] =
            weights.each_ref().map(|w| Wide::in_common_unit(w));
        let mut sum = self.finish(&[1.0], &scaled, [&first, &second]);
        if sum.total.to_f64() < TRUSTED {
            return None;
        }
        let powers =
            sizes.iter().zip(self.counts).map(|(&size, &count)| Wide::from(size).pow(count));
        let unit = powers.fold(first_unit * second_unit, |product, power| product * power);
        sum.total = sum.total * unit;
        for (slopes, size) in sum.by_factors.iter_mut().zip(sizes) {
            *slopes = slopes.map(|slope| (slope * unit).times(1.0 / size));
        }
        for (slopes, own) in sum.by_weights.iter_mut().zip([first_unit, second_unit]) {
            slopes.iter_mut().for_each(|slope| *slope = *slope * unit * own.recip());
        }
        Some(sum)
    }

    /// Wide numbers gain nothing from vector instructions, so one copy of this serves them all.
    #[inline(never)]
    fn finish_wide(self, start: &[Wide], factors: &[[Wide; 3]], weights: [&[Wide]; 2]) -> Sum {
        self.finish(start, factors, weights)
    }

    /// With one spectrum, `start` already holds the first photons.
    #[inline(always)]
    fn finish<M: Magnitude + Into<Wide>>(
        self,
        start: &[M],
        factors: &[[M; 3]],
        weights: [&[M]; 2],
    ) -> Sum {
        let (on, mut photons) = (Scalars::<M>(PhantomData), vec![]);
        for (band, &factor) in factors.iter().enumerate().filter(|_| self.spectra > 1) {
            photons.extend(std::iter::repeat_n(factor, self.first(band)));
        }
        let last = if self.gradient { factors.len() } else { 0 };
        for (&factor, &count) in factors.iter().zip(self.counts).take(last) {
            photons.push(if count > 0 { factor } else { [1.0, 0.0, 0.0].map(M::from) });
        }
        let mut summation = Summation::new(self.spectra, last);
        let total = match self.spectra {
            1 => summation.of_one_spectrum(on, start, (&photons, last), weights[0]),
            _ => summation.of_two_spectra(on, (&photons, last), self.first(0), weights),
        };
        let Summation { by_factors, by_weights, .. } = summation;
        Sum {
            total: total.into(),
            by_factors: by_factors.iter().map(|slopes| slopes.map(M::into)).collect(),
            by_weights: by_weights.map(|row| row.iter().map(|&slope| slope.into()).collect()),
        }
    }
}
