//! Every ratio of one pixel, and the gradient through them: in `f64` where that keeps them all.

use pulp::Simd;

use super::{bright, plain};
use crate::simd::dot;
use crate::special::wide::{Magnitude, Wide};

/// q_0..=q_k from a_1..=a_k. Entry 0 of `a` is not read.
#[inline(always)]
pub fn ratios<S: Simd>(simd: S, a: &[Wide]) -> Vec<Wide> {
    if a[1..].iter().all(|term| term.is_zero()) {
        return (0..a.len()).map(|n| Wide::from(f64::from(n == 0))).collect();
    }
    let terms = a.iter().map(|term| term.to_f64()).map(|x| if x < 1e-290 { 0.0 } else { x });
    let fast = bright::ratios(simd, terms.collect(), a.len() - 1, None);
    fast.and_then(|ratios| ratios.all()).unwrap_or_else(|| plain::ratios(a))
}

/// The derivative by each x_m, from m = 0 on, given that by each q_n.
#[inline(always)]
pub fn correlate<S: Simd>(simd: S, by_ratios: &[Wide], ratios: &[Wide]) -> Vec<Wide> {
    let ratios = &ratios[..by_ratios.len()];
    let (unit, scaled) = Wide::in_common_unit(ratios);
    if scaled.iter().any(|&ratio| ratio < 1e-180) {
        let reversed: Vec<_> = by_ratios.iter().rev().copied().collect();
        let sum = |n: usize| Wide::convolve(&reversed[..=n], &ratios[..=n]);
        return (0..ratios.len()).rev().map(sum).collect();
    }
    // A slope times its ratio is a probability, so none is large, and the smallest cannot matter.
    let slopes = by_ratios.iter().map(|&slope| (slope * unit).to_f64());
    let slopes: Vec<f64> = slopes.map(|slope| if slope < 1e-100 { 0.0 } else { slope }).collect();
    let first = slopes.iter().position(|&slope| slope > 0.0).unwrap_or(0);
    let end = slopes.iter().rposition(|&slope| slope > 0.0).map_or(0, |last| last + 1);
    let mut sums = vec![Wide::from(0.0); slopes.len()];
    for (m, sum) in sums[..end].iter_mut().enumerate() {
        *sum = dot(simd, &slopes[first.max(m)..end], &scaled[first.max(m) - m..]).into();
    }
    sums
}
