//! The likelihood without sources: Σ k ln μ - μ - ln k! (eq. 3 of the paper).

use std::ops::Range;

use pulp::{Simd, WithSimd};

use super::request::{Evaluation, Options, Request};
use crate::columns::pairwise_sum;
use crate::simd::{Aligned, all_within, combine, lanes_of, ln};
use crate::special::gamma::{ln_factorial, ln_poisson};
use crate::threads;

const PIXELS_PER_TASK: usize = 1 << 14;

/// For each vector of pixels: the templates, then the counts.
#[derive(Clone)]
pub(super) struct PoissonMaps {
    data: Aligned,
    lanes: usize,
    width: usize,
    pixels: usize,
    sums: Vec<f64>,
    ln_factorials: f64,
}

impl PoissonMaps {
    /// With every template zero.
    pub fn new(counts: &[f64], templates: usize, lanes: usize) -> Self {
        let factorials: Vec<f64> = counts.iter().map(|&count| ln_factorial(count)).collect();
        let mut maps = Self {
            data: Aligned::zeros(counts.len().next_multiple_of(lanes) * (templates + 1)),
            lanes,
            width: templates + 1,
            pixels: counts.len(),
            sums: vec![0.0; templates],
            ln_factorials: pairwise_sum(&factorials),
        };
        maps.set(templates, counts);
        maps
    }

    pub fn set(&mut self, column: usize, map: &[f64]) {
        for (block, values) in map.chunks(self.lanes).enumerate() {
            let first = (block * self.width + column) * self.lanes;
            self.data.numbers_mut()[first..][..values.len()].copy_from_slice(values);
        }
        if let Some(sum) = self.sums.get_mut(column) {
            *sum = pairwise_sum(map);
        }
    }

    pub fn entry(&self, pixel: usize, column: usize) -> f64 {
        self.data.view::<f64>()
            [(pixel / self.lanes * self.width + column) * self.lanes + pixel % self.lanes]
    }

    fn count(&self, pixel: usize) -> f64 {
        self.entry(pixel, self.width - 1)
    }

    pub fn mean(&self, pixel: usize, norms: &[f64]) -> f64 {
        norms.iter().enumerate().map(|(column, norm)| norm * self.entry(pixel, column)).sum()
    }

    /// The same counts under other templates.
    pub fn replaced(&self, templates: &[&[f64]]) -> Self {
        let mut maps = self.clone();
        templates.iter().enumerate().for_each(|(column, template)| maps.set(column, template));
        maps
    }

    /// `None` if the mean is negative in some pixel.
    pub fn evaluate(
        &self,
        norms: &[f64],
        request: Request,
        options: &Options,
        threads: usize,
    ) -> Option<Evaluation> {
        let (blocks, step) = (self.pixels.div_ceil(self.lanes), PIXELS_PER_TASK / self.lanes);
        let part = |task: usize| {
            let blocks = task * step..blocks.min((task + 1) * step);
            options.instructions.run(Sweep { maps: self, norms, request, blocks })
        };
        let expected: f64 = norms.iter().zip(&self.sums).map(|(norm, sum)| norm * sum).sum();
        let mut total =
            Evaluation { log_like: -expected - self.ln_factorials, ..Evaluation::default() };
        if request.gradient {
            total.gradient = self.sums.iter().map(|sum| -sum).collect();
        }
        let mut slopes = vec![];
        for part in threads::map(threads, blocks.div_ceil(step), part) {
            let part = part?;
            total.add_totals(part.log_like, &part.gradient);
            slopes.extend(part.slopes.into_iter().flatten());
        }
        if request.slopes {
            slopes.truncate(self.pixels);
            total.slopes.push(slopes);
        }
        if request.pixels {
            let means = (0..self.pixels).map(|pixel| (pixel, self.mean(pixel, norms).max(0.0)));
            total.pixels =
                means.map(|(p, mean)| ln_poisson(self.count(p), mean, mean.ln())).collect();
        }
        Some(total)
    }
}

/// Σ k ln μ over some blocks.
struct Sweep<'a> {
    maps: &'a PoissonMaps,
    norms: &'a [f64],
    request: Request,
    blocks: Range<usize>,
}

impl WithSimd for Sweep<'_> {
    type Output = Option<Evaluation>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        match (self.request.gradient, self.request.slopes) {
            (false, _) => self.run::<S, false, false>(simd),
            (true, false) => self.run::<S, true, false>(simd),
            (true, true) => self.run::<S, true, true>(simd),
        }
    }
}

impl Sweep<'_> {
    #[inline(always)]
    fn run<S: Simd, const GRADIENT: bool, const SLOPES: bool>(self, simd: S) -> Option<Evaluation> {
        let (width, zero) = (self.maps.width, simd.splat_f64s(0.0));
        let data =
            &self.maps.data.view::<S::f64s>()[self.blocks.start * width..self.blocks.end * width];
        let mut by_norm = vec![zero; if GRADIENT { self.norms.len() } else { 0 }];
        let (mut sum, mut lowest, mut unusual) = (zero, zero, 0.0);
        let mut by_mean = vec![];
        for block in data.chunks_exact(width) {
            let (counts, mean) = (block[width - 1], combine(simd, self.norms, block));
            lowest = simd.min_f64s(lowest, mean);
            let mean = simd.select_f64s(simd.equal_f64s(counts, zero), simd.splat_f64s(1.0), mean);
            if all_within(simd, mean, f64::MIN_POSITIVE, f64::MAX) {
                sum = simd.mul_add_e_f64s(counts, ln(simd, mean), sum);
            } else {
                unusual += scalar_sum::<S>(counts, mean);
            }
            if GRADIENT {
                let excess = simd.div_f64s(counts, mean);
                for (total, &template) in by_norm.iter_mut().zip(block) {
                    *total = simd.mul_add_e_f64s(template, excess, *total);
                }
                if SLOPES {
                    by_mean
                        .extend_from_slice(lanes_of(&simd.sub_f64s(excess, simd.splat_f64s(1.0))));
                }
            }
        }
        let mut result =
            Evaluation { log_like: simd.reduce_sum_f64s(sum) + unusual, ..Evaluation::default() };
        result.slopes.extend(SLOPES.then_some(by_mean));
        for total in by_norm {
            result.gradient.push(simd.reduce_sum_f64s(total));
        }
        (simd.reduce_min_f64s(lowest) >= 0.0).then_some(result)
    }
}

#[cold]
fn scalar_sum<S: Simd>(counts: S::f64s, means: S::f64s) -> f64 {
    lanes_of(&counts).iter().zip(lanes_of(&means)).map(|(count, mean)| count * mean.ln()).sum()
}
