//! A Gaussian process as a sequence of values, each predicted from some earlier ones (Vecchia 1988).
//!
//! With the weights as a strictly lower triangular matrix B, a value's innovation is (1 - B) x.

use super::linear::gathered_dot;
use crate::error::{Error, check_length};

/// For each value, the places of `width` earlier ones. Value number i uses only its first i.
pub struct Neighbours {
    places: Vec<u32>,
    width: usize,
}

impl Neighbours {
    pub fn new(places: Vec<u32>, width: usize) -> Result<Self, Error> {
        let own = Self { places, width };
        let is_sound = width > 0
            && own.places.len().is_multiple_of(width)
            && (0..own.count()).all(|i| own.places[own.row(i)].iter().all(|&j| (j as usize) < i));
        is_sound.then_some(own).ok_or_else(|| Error::Invalid("a neighbour is not earlier".into()))
    }

    fn count(&self) -> usize {
        self.places.len() / self.width
    }

    fn row(&self, i: usize) -> std::ops::Range<usize> {
        i * self.width..i * self.width + self.width.min(i)
    }

    pub fn check(&self, weights: &[f64], x: &[f64]) -> Result<(), Error> {
        check_length("a list of weights", weights.len(), self.places.len())?;
        check_length("a vector", x.len(), self.count())
    }

    fn predicted(&self, i: usize, weights: &[f64], values: &[f64]) -> f64 {
        gathered_dot(&weights[self.row(i)], &self.places[self.row(i)], values)
    }

    /// Adds `factor` times row i of B to `sums`.
    fn spread(&self, i: usize, weights: &[f64], factor: f64, sums: &mut [f64]) {
        for (weight, &j) in weights[self.row(i)].iter().zip(&self.places[self.row(i)]) {
            sums[j as usize] += weight * factor;
        }
    }

    /// Adds the gradient by the weights of `sign` × `seed`ᵀ B `values`.
    fn by_weights(&self, sign: f64, seed: &[f64], values: &[f64], sums: &mut [f64]) {
        for (i, slope) in seed.iter().enumerate() {
            for (sum, &j) in sums[self.row(i)].iter_mut().zip(&self.places[self.row(i)]) {
                *sum += sign * slope * values[j as usize];
            }
        }
    }

    pub fn innovations(&self, weights: &[f64], values: &[f64], out: &mut [f64]) {
        for (i, entry) in out.iter_mut().enumerate() {
            *entry = values[i] - self.predicted(i, weights, values);
        }
    }

    pub fn pull_back_innovations(
        &self,
        by_weights: bool,
        (weights, values): (&[f64], &[f64]),
        seed: &[f64],
        sums: &mut [f64],
    ) {
        if by_weights {
            return self.by_weights(-1.0, seed, values, sums);
        }
        for (i, slope) in seed.iter().enumerate() {
            sums[i] += slope;
            self.spread(i, weights, -slope, sums);
        }
    }

    /// The inverse of [`innovations`](Self::innovations).
    pub fn values(&self, weights: &[f64], innovations: &[f64], out: &mut [f64]) {
        for (i, innovation) in innovations.iter().enumerate() {
            out[i] = innovation + self.predicted(i, weights, out);
        }
    }

    pub fn pull_back_values(
        &self,
        by_weights: bool,
        (weights, values): (&[f64], &[f64]),
        seed: &[f64],
        sums: &mut [f64],
    ) {
        let mut slopes = seed.to_vec();
        for i in (0..slopes.len()).rev() {
            self.spread(i, weights, slopes[i], &mut slopes);
        }
        match by_weights {
            true => self.by_weights(1.0, &slopes, values, sums),
            false => crate::simd::add_scaled(sums, 1.0, &slopes),
        }
    }
}
