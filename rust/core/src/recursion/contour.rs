//! q_k of a bright pixel from Cauchy's integral of exp(Σ x_m z^m), in k ln k steps.
//!
//! The circle lies just inside the saddle point, where the counts, tilted by the radius, have a mean
//! of k. Each source of error is bounded or estimated, and if one is too large there is no result.

use std::f64::consts::TAU;

use nptf_fft::Complex64;
use pulp::Simd;

use crate::interrupt;
use crate::simd::{self, dot, sin_cos};

/// Below this count the recursion is faster.
pub const LEAST_COUNT: usize = 1400;
/// Of q_k, for each source of error.
const TOLERANCE: f64 = 2e-10;
/// The points on the circle, for each photon. More allow a circle nearer to the saddle.
const OVERSAMPLINGS: [usize; 2] = [4, 10];
/// The faint sources and the smooth emission fall short of their mean by this many σ with a chance
/// of e^(-σ²/2) at most.
const SHORTFALL: f64 = 9.0;
/// Powers of the radius are taken from a table of this length.
const RUN: usize = 64;
/// The points that are worked on together, and ln of the size below which one does not count.
const BATCH: usize = 128;
const NEGLIGIBLE: f64 = -100.0;

pub struct Integral {
    pub ln_ratio: f64,
    /// ln of q_k over Σ q_n, for sources of up to k photons.
    ln_probability: f64,
    pub ln_radius: f64,
    /// q_(k-m) / (q_k radius^m), from m = 0 on, as far as it matters. Only for a gradient.
    pub earlier: Vec<f64>,
}

impl Integral {
    /// Whether terms that were too small for an `f64` could not have mattered.
    pub fn is_in_range(&self) -> bool {
        self.ln_probability > -550.0
    }

    /// The derivatives of ln q_k by a_1, a_2, ...
    #[inline(always)]
    pub fn sensitivities(mut self) -> Vec<f64> {
        tilt(&mut self.earlier, self.ln_radius);
        self.earlier.iter().zip(0..).skip(1).map(|(ratio, m)| ratio / f64::from(m)).collect()
    }
}

/// From a_1..=a_k. Entry 0 of `a` is not read.
#[inline(always)]
pub fn integrate<S: Simd>(simd: S, a: &[f64], gradient: bool) -> Option<Integral> {
    let count = a.len() - 1;
    let mut x = vec![0.0; a.len()];
    for (m, (x, a)) in x.iter_mut().zip(a).enumerate().skip(1) {
        *x = a / f64::from(m as i32);
    }
    let (total, highest) = (simd::sum(simd, &x), count - fewest_others(&x).min(count - 1));
    let left_out = x[highest + 1..].iter().copied().fold(0.0, f64::max);
    x.truncate(highest + 1);
    let ln_saddle = saddle(simd, &a[..=highest], count)?;
    let at_saddle = tilted_sums(simd, &x, ln_saddle).0;
    for oversampling in OVERSAMPLINGS {
        let points = nptf_fft::fast_length(oversampling * count);
        // Counts beyond the points fold back onto k. A smaller circle damps them by this.
        let damping = (count as f64 / (0.05 * TOLERANCE)).ln();
        let ln_radius = ln_saddle - damping / points as f64;
        let Some((ln_tilted, earlier)) = on_circle(simd, &x, ln_radius, (count, points), gradient)
        else {
            continue;
        };
        let ln_ratio = ln_tilted - count as f64 * ln_radius;
        let folded = at_saddle - damping - (ln_ratio + count as f64 * ln_saddle);
        let dropped = left_out.ln() - 0.5 * SHORTFALL * SHORTFALL - (ln_ratio - total);
        let integral = Integral { ln_ratio, ln_probability: ln_ratio - total, ln_radius, earlier };
        return (folded.max(dropped) < TOLERANCE.ln()).then_some(integral);
    }
    None
}

/// A count that the pixel almost surely has beside any one bright source. A source that leaves less
/// would only draw the saddle toward it.
fn fewest_others(x: &[f64]) -> usize {
    let (mut mean, mut variance, mut fewest) = (0.0, 0.0, 0.0f64);
    for (m, x) in x.iter().enumerate().take(x.len().isqrt() * 8) {
        (mean, variance) = (mean + m as f64 * x, variance + (m * m) as f64 * x);
        if m.is_power_of_two() {
            fewest = fewest.max(mean - SHORTFALL * variance.sqrt());
        }
    }
    fewest as usize
}

/// The highest ln r at which no a_m r^m is above `count`, for `ln_terms` that are (m, ln a_m).
pub fn highest_tilt(ln_terms: impl Iterator<Item = (usize, f64)>, count: usize) -> f64 {
    let top = (count as f64).ln();
    ln_terms.map(|(m, ln_term)| (top - ln_term) / m as f64).fold(f64::INFINITY, f64::min)
}

/// The ln r at which Σ a_m r^m = `count`. Its logarithm is convex, so Newton's steps fall toward it.
#[inline(always)]
pub fn saddle<S: Simd>(simd: S, a: &[f64], count: usize) -> Option<f64> {
    // No feature of x_m is narrower than √m.
    let orders = std::iter::successors(Some(1usize), |m| Some(m + m.isqrt()));
    let orders = orders.take_while(|&m| m < a.len()).chain([a.len() - 1]);
    let mut tilt = highest_tilt(orders.map(|m| (m, a[m].ln())), count);
    for _ in 0..60 {
        let (mean, variance) = tilted_sums(simd, a, tilt);
        if (mean - count as f64).abs() < 0.1 * variance.sqrt() {
            return Some(tilt);
        }
        tilt -= (mean / count as f64).ln() * mean / variance;
    }
    None
}

/// Calls `visit` with runs of orders from 1 on: the first m, r^m, and the powers of r from 0 on.
#[inline(always)]
fn by_runs(length: usize, ln_radius: f64, mut visit: impl FnMut(usize, f64, &[f64])) {
    // A power past the range of an `f64` can meet only a term that is zero.
    let power = |m: usize| (m as f64 * ln_radius).min(690.0).exp();
    let run = if ln_radius.abs() < 1.0 { RUN } else { 1 };
    let powers: Vec<f64> = (0..run).map(power).collect();
    for first in (1..length).step_by(run) {
        visit(first, power(first), &powers[..run.min(length - first)]);
    }
}

/// Σ terms[m] r^m and Σ m terms[m] r^m.
#[inline(always)]
fn tilted_sums<S: Simd>(simd: S, terms: &[f64], ln_radius: f64) -> (f64, f64) {
    let (mut sum, mut moment, mut weighted) = (0.0, 0.0, vec![]);
    by_runs(
        terms.len(),
        ln_radius,
        #[inline(always)]
        |first, factor, powers| {
            if weighted.is_empty() {
                weighted
                    .extend(powers.iter().zip(0..).map(|(power, step)| power * f64::from(step)));
            }
            let own = factor * dot(simd, powers, &terms[first..]);
            sum += own;
            moment += own * first as f64 + factor * dot(simd, &weighted, &terms[first..]);
        },
    );
    (sum, moment)
}

/// Multiplies each entry from 1 on by r to its place, and drops what is then negligible.
#[inline(always)]
pub fn tilt(values: &mut [f64], ln_radius: f64) {
    by_runs(
        values.len(),
        ln_radius,
        #[inline(always)]
        |first, factor, powers| {
            for (value, power) in values[first..].iter_mut().zip(powers) {
                let tilted = *value * power * factor;
                *value = if tilted.abs() < 1e-280 { 0.0 } else { tilted };
            }
        },
    );
}

/// ln(q_k r^k) by the trapezoid rule, and the `earlier` ratios.
#[inline(always)]
fn on_circle<S: Simd>(
    simd: S,
    x: &[f64],
    ln_radius: f64,
    (count, points): (usize, usize),
    gradient: bool,
) -> Option<(f64, Vec<f64>)> {
    interrupt::check();
    let mut signal = vec![0.0; points];
    signal[..x.len()].copy_from_slice(x);
    tilt(&mut signal[..x.len()], ln_radius);
    let (size, total) =
        (dot(simd, &signal[..x.len()], &signal).sqrt(), simd::sum(simd, &signal[..x.len()]));
    let mut spectrum = nptf_fft::forward(&mut signal);
    interrupt::check();

    // With the phase of z^-k, the values on the circle are the spectrum of q from k on.
    let (zero, angle) = (simd.splat_f64s(0.0), TAU / points as f64);
    let (mut sum, mut squares, mut turn, mut real) = (zero, zero, 0, [0.0; BATCH]);
    let mut phase = real;
    for values in spectrum.chunks_mut(BATCH) {
        real[values.len()..].fill(f64::MIN);
        for (value, (real, phase)) in values.iter().zip(real.iter_mut().zip(&mut phase)) {
            (*real, *phase) = (value.re - total, value.im + f64::from(turn) * angle);
            turn += count as i32;
            turn -= if turn >= points as i32 / 2 { points as i32 } else { 0 };
        }
        if real.iter().fold(true, |all, &real| all & (real < NEGLIGIBLE)) {
            values.fill(Complex64::ZERO);
            continue;
        }
        for (re, im) in
            S::as_mut_simd_f64s(&mut real).0.iter_mut().zip(S::as_mut_simd_f64s(&mut phase).0)
        {
            let modulus = simd::exp(simd, simd.max_f64s(*re, simd.splat_f64s(NEGLIGIBLE)));
            let (sine, cosine) = sin_cos(simd, *im);
            (*re, *im) = (simd.mul_f64s(modulus, cosine), simd.mul_f64s(modulus, sine));
            (sum, squares) =
                (simd.add_f64s(sum, *re), simd.mul_add_e_f64s(modulus, modulus, squares));
        }
        for (value, (&re, &im)) in values.iter_mut().zip(real.iter().zip(&phase)) {
            *value = Complex64::new(re, im);
        }
    }
    let sum = 2.0 * simd.reduce_sum_f64s(sum) - spectrum[0].re - spectrum[points / 2].re;
    // Each value's exponent has a rounding error of its own. That of the sum itself stays below it.
    let noise = 8.0 * f64::EPSILON * (size + 4.0) * (2.0 * simd.reduce_sum_f64s(squares)).sqrt();
    // The recursion too loses a part in 1e16 for each photon of the mean.
    if !noise.lt(&((TOLERANCE + 4.0 * f64::EPSILON * size) * sum)) {
        return None;
    }
    let mut earlier = vec![];
    if gradient {
        nptf_fft::inverse(&mut spectrum, &mut signal);
        earlier.push(1.0);
        earlier.extend(signal.iter().rev().take(x.len() - 1).map(|value| value / sum));
    }
    Some(((sum / points as f64).ln() + total, earlier))
}
