//! The likelihood without sources: Σ k ln μ - μ - ln k! (eq. 3 of the paper).
//!
//! Pixels are sorted by count, so that one logarithm of a product serves many.

use std::ops::Range;
use std::sync::Arc;

use pulp::{Simd, WithSimd};

use super::parameters::Options;
use crate::columns::pairwise_sum;
use crate::kernel::{Evaluation, Request};
use crate::simd::{Aligned, Product, all_within, combine, lanes_of, ln};
use crate::special::gamma::{ln_factorial, ln_poisson};
use crate::threads;

const PIXELS_PER_TASK: usize = 1 << 14;
/// A [`Product`] holds this many.
const MAX_FACTORS: usize = 1000;

/// For each vector of pixels: the templates, then the counts.
#[derive(Clone)]
pub(super) struct PoissonMaps {
    data: Aligned,
    lanes: usize,
    width: usize,
    /// The pixel at each place, and the place of each pixel.
    order: Arc<(Vec<usize>, Vec<usize>)>,
    /// The count that all of a vector's pixels have, or else NaN.
    common_counts: Arc<[f64]>,
    pixels: usize,
    sums: Vec<f64>,
    ln_factorials: f64,
}

impl PoissonMaps {
    /// With every template zero.
    pub fn new(counts: &[f64], templates: usize, lanes: usize) -> Self {
        let factorials: Vec<f64> = counts.iter().map(|&count| ln_factorial(count)).collect();
        let mut order: Vec<usize> = (0..counts.len()).collect();
        order.sort_by_cached_key(|&pixel| !(counts[pixel] + 0.0).to_bits());
        let mut places = vec![0; order.len()];
        order.iter().enumerate().for_each(|(place, &pixel)| places[pixel] = place);
        let common = |pixels: &[usize]| {
            let last = pixels.get(lanes - 1).map_or(0.0, |&pixel| counts[pixel]);
            if counts[pixels[0]] == last { last } else { f64::NAN }
        };
        let mut maps = Self {
            common_counts: order.chunks(lanes).map(common).collect(),
            order: Arc::new((order, places)),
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

    pub fn order(&self) -> &[usize] {
        &self.order.0
    }

    pub fn set(&mut self, column: usize, map: &[f64]) {
        let ordered: Vec<f64> = self.order().iter().map(|&pixel| map[pixel]).collect();
        self.set_in_order(column, &ordered);
    }

    fn set_in_order(&mut self, column: usize, map: &[f64]) {
        for (block, values) in map.chunks(self.lanes).enumerate() {
            let first = (block * self.width + column) * self.lanes;
            self.data.numbers_mut()[first..][..values.len()].copy_from_slice(values);
        }
        if let Some(sum) = self.sums.get_mut(column) {
            *sum = pairwise_sum(map);
        }
    }

    pub fn entry(&self, pixel: usize, column: usize) -> f64 {
        let place = self.order.1[pixel];
        self.data.view::<f64>()
            [(place / self.lanes * self.width + column) * self.lanes + place % self.lanes]
    }

    fn count(&self, pixel: usize) -> f64 {
        self.entry(pixel, self.width - 1)
    }

    pub fn mean(&self, pixel: usize, norms: &[f64]) -> f64 {
        norms.iter().enumerate().map(|(column, norm)| norm * self.entry(pixel, column)).sum()
    }

    /// The same counts under other templates, which are in its order.
    pub fn replaced(&self, templates: &[&[f64]]) -> Self {
        let mut maps = self.clone();
        templates
            .iter()
            .enumerate()
            .for_each(|(column, template)| maps.set_in_order(column, template));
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
        let (mut sum, mut lowest, mut scalar) = (zero, zero, 0.0);
        let mut by_mean = vec![];
        let (mut product, mut factors, mut in_product) = (Product::one(simd), 0, 0.0);
        let common_counts = &self.maps.common_counts[self.blocks.clone()];
        for (block, &common) in data.chunks_exact(width).zip(common_counts) {
            let (counts, mut mean) = (block[width - 1], combine(simd, self.norms, block));
            lowest = simd.min_f64s(lowest, mean);
            if common > 0.0 && all_within(simd, mean, f64::MIN_POSITIVE, f64::MAX) {
                if common != in_product || factors == MAX_FACTORS {
                    scalar += in_product * product.ln(simd);
                    (product, factors, in_product) = (Product::one(simd), 0, common);
                }
                product.multiply(simd, mean);
                factors += 1;
            } else {
                mean = simd.select_f64s(simd.equal_f64s(counts, zero), simd.splat_f64s(1.0), mean);
                if !all_within(simd, mean, f64::MIN_POSITIVE, f64::MAX) {
                    scalar += scalar_sum::<S>(counts, mean);
                } else if common != 0.0 {
                    sum = simd.mul_add_e_f64s(counts, ln(simd, mean), sum);
                }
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
        scalar += in_product * product.ln(simd);
        let mut result =
            Evaluation { log_like: simd.reduce_sum_f64s(sum) + scalar, ..Evaluation::default() };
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
