//! A row of m x_m across a span of exposures, as a Chebyshev series in ln(exposure).
//!
//! A change of exposure only thins the photons, so the row at the center holds its own
//! derivatives: d(m x_m) / d ln(exposure) = (m + 1) m x_m - m (m + 1) x_(m+1).

use crate::simd::add_scaled;
use crate::span::{MAX_DEGREES, Span};

/// The size, relative to x_m, of the largest term that is left out of its series.
const TOLERANCE: f64 = 2e-8;
/// Smaller entries cannot reach a probability that is accepted in `f64`, and would be slow.
pub const NEGLIGIBLE: f64 = 1e-285;

/// Each power of the position as a sum of Chebyshev polynomials, by s T_j = (T_(j+1) + T_|j-1|) / 2.
static POWERS: [[f64; MAX_DEGREES + 1]; MAX_DEGREES] = {
    let mut powers = [[0.0; MAX_DEGREES + 1]; MAX_DEGREES];
    powers[0][0] = 1.0;
    let mut power = 1;
    while power < MAX_DEGREES {
        let mut degree = 0;
        while degree < power {
            powers[power][degree + 1] += 0.5 * powers[power - 1][degree];
            powers[power][degree.abs_diff(1)] += 0.5 * powers[power - 1][degree];
            degree += 1;
        }
        power += 1;
    }
    powers
};

pub struct Series {
    /// By degree.
    pub rows: Vec<Vec<f64>>,
    /// Below its m, a row is within the tolerance of zero. It rises with the degree.
    pub first_orders: Vec<usize>,
    /// The series meets the tolerance only below this m.
    pub reliable: usize,
}

/// How many orders the row at the center needs beyond those of its series.
pub fn extra_orders(span: Span) -> usize {
    if span.is_exact() { 0 } else { MAX_DEGREES + 1 }
}

impl Series {
    /// Sums the Taylor series until its terms are within the tolerance.
    #[inline(always)]
    pub fn new(center: &[f64], span: Span) -> Self {
        let mut taylor = center.to_vec();
        if span.is_exact() {
            return Self { rows: vec![taylor], first_orders: vec![1], reliable: usize::MAX };
        }
        let length = center.len() - extra_orders(span);
        let mut rows: Vec<Vec<f64>> = Vec::with_capacity(MAX_DEGREES);
        let (mut allowed, mut reliable) = (vec![], [0; 2]);
        for (order, power) in POWERS.iter().enumerate() {
            rows.push(vec![0.0; length]);
            for degree in (order % 2..order + 1).step_by(2) {
                add_scaled(&mut rows[degree], power[degree], &taylor);
            }
            differentiate(&mut taylor, span.half_width / (order + 1) as f64);
            if order == 0 {
                allowed = allowed_errors(&rows[0], &taylor);
            }
            // One term alone can pass through zero, so two in a row must be small.
            reliable = [reliable[1], first_above(&taylor, &allowed, 0)];
            if reliable == [length; 2] {
                break;
            }
        }
        let mut first_orders = vec![1; rows.len()];
        let mut first = length;
        for (degree, row) in rows.iter().enumerate().skip(1).rev() {
            first = first_above(&row[..first], &allowed, 1);
            first_orders[degree] = first;
        }
        Self { rows, first_orders, reliable: reliable[0].min(reliable[1]) }
    }
}

/// The gradient by the row at the center, from that by each degree's `length` entries.
#[inline(always)]
pub fn pull_back(by_rows: &[f64], length: usize, span: Span) -> Vec<f64> {
    let degrees = by_rows.len() / length;
    let mut by_taylor = Vec::with_capacity(length + degrees);
    by_taylor.resize(length, 0.0);
    let mut spare = Vec::with_capacity(length + degrees);
    for order in (0..degrees).rev() {
        for degree in (order % 2..order + 1).step_by(2) {
            add_scaled(
                &mut by_taylor,
                POWERS[order][degree],
                &by_rows[degree * length..][..length],
            );
        }
        if order > 0 {
            by_taylor.push(0.0);
            differentiate_backward(&by_taylor, span.half_width / order as f64, &mut spare);
            std::mem::swap(&mut by_taylor, &mut spare);
        }
    }
    by_taylor
}

/// Replaces a row by `factor` times its derivative, which is one entry shorter.
#[inline(always)]
fn differentiate(row: &mut Vec<f64>, factor: f64) {
    let sum = row[0] + row[1];
    for m in 0..row.len() - 1 {
        row[m] = factor * (row[m] + f64::from(m as i32) * (row[m] - row[m + 1]));
    }
    row[0] = factor * sum;
    row.pop();
}

/// The transpose of [`differentiate`].
#[inline(always)]
fn differentiate_backward(by_derivative: &[f64], factor: f64, by_row: &mut Vec<f64>) {
    by_row.resize(by_derivative.len(), 0.0);
    let pairs = by_derivative.iter().zip(&by_derivative[1..]);
    for (m, (slope, (before, own))) in by_row[1..].iter_mut().zip(pairs).enumerate() {
        let m = f64::from(m as i32);
        *slope = factor * ((m + 2.0) * own - m * before);
    }
    by_row[0] = factor * by_derivative[0];
    by_row[1] += by_row[0];
}

/// The tolerance, taken of about the smallest value in the cell.
#[inline(always)]
fn allowed_errors(values: &[f64], slopes: &[f64]) -> Vec<f64> {
    let mut allowed = values.to_vec();
    for (value, slope) in allowed.iter_mut().zip(slopes) {
        let fall = *value / (*value + slope.abs() + NEGLIGIBLE);
        *value = TOLERANCE * *value * fall * fall + 1e10 * NEGLIGIBLE;
    }
    allowed
}

/// The first m from `start` on at which `row` is not within `allowed`, or where either ends.
#[inline(always)]
fn first_above(row: &[f64], allowed: &[f64], start: usize) -> usize {
    let end = row.len().min(allowed.len());
    (start..end).find(|&m| !row[m].abs().le(&allowed[m])).unwrap_or(end)
}
