//! One pixel's ratios from terms of any size, by the fastest way that stays in range.

use pulp::Simd;

use super::{bright, contour, plain};
use crate::simd::dot;
use crate::special::wide::{Magnitude, Wide};

/// a_m r^m as `f64`, and ln r. The largest of them is the count.
fn in_range(a: &[Wide]) -> (Vec<f64>, f64) {
    let logs: Vec<f64> = a.iter().map(|term| term.ln()).collect();
    let terms = logs.iter().copied().enumerate().skip(1);
    let tilt = contour::highest_tilt(terms, a.len() - 1);
    let tilted =
        |(m, ln): (usize, &f64)| Some(ln + m as f64 * tilt).filter(|&ln| m > 0 && ln > -660.0);
    (logs.iter().enumerate().map(|term| tilted(term).map_or(0.0, f64::exp)).collect(), tilt)
}

/// q_0..=q_k from a_1..=a_k. Entry 0 of `a` is not read.
#[inline(always)]
pub fn ratios<S: Simd>(simd: S, a: &[Wide]) -> Vec<Wide> {
    if a[1..].iter().all(|term| term.is_zero()) {
        return (0..a.len()).map(|n| Wide::from(f64::from(n == 0))).collect();
    }
    let terms = a.iter().map(|term| term.to_f64()).map(|x| if x < 1e-290 { 0.0 } else { x });
    bright::ratios(simd, terms.collect(), a.len() - 1).all().unwrap_or_else(|| plain::ratios(a))
}

/// ln q_k, and for a gradient q_(k-m) / q_k from m = 0 on, as far as it matters.
#[inline(always)]
pub fn last_ratio<S: Simd>(simd: S, a: &[Wide], gradient: bool) -> (f64, Vec<Wide>) {
    let count = a.len() - 1;
    let untilted = |earlier: Vec<f64>, ln_radius: f64| {
        let powers = (0..).map(|m| Wide::from_ln(f64::from(m) * ln_radius));
        earlier.into_iter().zip(powers).map(|(ratio, power)| power.times(ratio)).collect()
    };
    if a[1..].iter().all(|term| term.is_zero()) {
        return (f64::NEG_INFINITY, vec![]);
    }
    // At the saddle point, q_k is about as large a share of the ratios as it can be.
    let (mut terms, first_tilt) = in_range(a);
    let more = contour::saddle(simd, &terms, count).unwrap_or(0.0);
    contour::tilt(&mut terms, more);
    let tilt = first_tilt + more;
    if count >= contour::LEAST_COUNT
        && let Some(integral) = contour::integrate(simd, &terms, gradient)
        && integral.is_in_range()
    {
        let ln_ratio = integral.ln_ratio - count as f64 * tilt;
        return (ln_ratio, untilted(integral.earlier, tilt + integral.ln_radius));
    }
    let ratios = bright::ratios(simd, terms, count);
    if let Some(ln_ratio) = ratios.ln_last() {
        let by_terms = if gradient { ratios.sensitivities() } else { vec![] };
        let earlier = by_terms.into_iter().zip(1..).map(|(slope, m)| slope * f64::from(m));
        let earlier = std::iter::once(1.0).chain(earlier).collect();
        return (ln_ratio - count as f64 * tilt, untilted(earlier, tilt));
    }
    let q = plain::ratios(a);
    let inverse = q[count].recip();
    (q[count].ln(), q.iter().rev().map(|&ratio| ratio * inverse).collect())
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
