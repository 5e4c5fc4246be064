//! Weights on an even grid: putting them there, and convolving two such vectors.

use pulp::Simd;

use crate::simd::{add_scaled, dot};

/// The node below a place and the way from it to the next. A place off the grid is at its end.
fn cell(place: f64, nodes: usize) -> (usize, f64) {
    let inside = place.clamp(0.0, f64::from(nodes as u32 - 1));
    let below = (inside as u32).min(nodes as u32 - 2);
    (below as usize, inside - f64::from(below))
}

/// Visits each value's place among `knots`, with its derivative. It is quick for rising values.
#[inline(always)]
pub fn locate(knots: &[f64], values: &[f64], mut visit: impl FnMut(usize, f64, f64)) {
    let (mut below, mut slope) = (0, 1.0 / (knots[1] - knots[0]));
    for (entry, &value) in values.iter().enumerate() {
        if !(knots[below] <= value && value <= knots[below + 1]) {
            below = knots.partition_point(|&knot| knot < value).clamp(1, knots.len() - 1) - 1;
            slope = 1.0 / (knots[below + 1] - knots[below]);
        }
        visit(entry, f64::from(below as u32) + (value - knots[below]) * slope, slope);
    }
}

/// Shares each weight between the two nodes around its place. `out` has two nodes or more.
pub fn deposit(places: &[f64], weights: &[f64], out: &mut [f64]) {
    out.fill(0.0);
    for (&place, weight) in places.iter().zip(weights) {
        let (below, along) = cell(place, out.len());
        out[below] += weight * (1.0 - along);
        out[below + 1] += weight * along;
    }
}

pub fn pull_back_deposit(
    by_places: bool,
    (places, weights): (&[f64], &[f64]),
    seed: &[f64],
    sums: &mut [f64],
) {
    for ((sum, &place), weight) in sums.iter_mut().zip(places).zip(weights) {
        let (below, along) = cell(place, seed.len());
        let rise = seed[below + 1] - seed[below];
        if !by_places {
            *sum += seed[below] + along * rise;
        } else if along > 0.0 && along < 1.0 {
            *sum += weight * rise;
        }
    }
}

/// `out` is one shorter than the two together.
#[inline(always)]
pub fn convolve(x: &[f64], y: &[f64], out: &mut [f64]) {
    out.fill(0.0);
    for (start, &factor) in x.iter().enumerate().filter(|&(_, &factor)| factor != 0.0) {
        add_scaled(&mut out[start..], factor, y);
    }
}

/// By one argument, given the `other`.
#[inline(always)]
pub fn pull_back_convolution<S: Simd>(simd: S, other: &[f64], seed: &[f64], sums: &mut [f64]) {
    for (start, sum) in sums.iter_mut().enumerate() {
        *sum += dot(simd, other, &seed[start..]);
    }
}
