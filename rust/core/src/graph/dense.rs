//! Large, fixed matrices. A product waits on memory, so the entries are kept in single precision,
//! and several rows are read side by side. The arithmetic is in double precision.

use pulp::Simd;

use crate::error::Error;
use crate::simd::lanes_of_mut;

const ROWS_AT_ONCE: usize = 8;

pub struct Dense {
    /// By rows, of `width` entries each.
    entries: Vec<f32>,
    width: usize,
    /// Whether the matrix is the transpose of those rows.
    is_transposed: bool,
}

impl Dense {
    pub fn new(entries: Vec<f32>, width: usize, is_transposed: bool) -> Result<Self, Error> {
        let is_sound = width > 0 && entries.len().is_multiple_of(width);
        let matrix = is_sound.then_some(Self { entries, width, is_transposed });
        matrix.ok_or_else(|| Error::Invalid("a matrix has a broken row".into()))
    }

    /// The lengths of a product and of the vector that it is taken with.
    pub fn shape(&self) -> (usize, usize) {
        let height = self.entries.len() / self.width;
        if self.is_transposed { (self.width, height) } else { (height, self.width) }
    }

    #[inline(always)]
    pub fn multiply<S: Simd>(&self, simd: S, x: &[f64], out: &mut [f64]) {
        out.fill(0.0);
        if self.is_transposed { self.add_rows(simd, x, out) } else { self.add_dots(simd, x, out) }
    }

    #[inline(always)]
    pub fn pull_back<S: Simd>(&self, simd: S, seed: &[f64], sums: &mut [f64]) {
        if self.is_transposed {
            self.add_dots(simd, seed, sums)
        } else {
            self.add_rows(simd, seed, sums)
        }
    }

    /// Adds each row's product with `x` to its entry of `sums`.
    #[inline(always)]
    fn add_dots<S: Simd>(&self, simd: S, x: &[f64], sums: &mut [f64]) {
        let (whole, rest) = S::as_simd_f64s(&x[..self.width]);
        for (group, sums) in sums.chunks_mut(ROWS_AT_ONCE).enumerate() {
            let rows = self.rows_of(group, sums.len());
            let mut totals = [simd.splat_f64s(0.0); ROWS_AT_ONCE];
            for (place, &factors) in whole.iter().enumerate() {
                for (total, row) in totals.iter_mut().zip(rows) {
                    *total = simd.mul_add_e_f64s(widened(simd, row, place), factors, *total);
                }
            }
            for ((sum, total), row) in sums.iter_mut().zip(totals).zip(rows) {
                *sum += simd.reduce_sum_f64s(total);
                for (&entry, factor) in row[self.width - rest.len()..].iter().zip(rest) {
                    *sum += f64::from(entry) * factor;
                }
            }
        }
    }

    /// Adds each row, times its entry of `factors`, to `sums`. The last rows come first, as
    /// `add_dots` has left those in the cache.
    #[inline(always)]
    fn add_rows<S: Simd>(&self, simd: S, factors: &[f64], sums: &mut [f64]) {
        let (whole, rest) = S::as_mut_simd_f64s(&mut sums[..self.width]);
        for (group, factors) in factors.chunks(ROWS_AT_ONCE).enumerate().rev() {
            let rows = self.rows_of(group, factors.len());
            let mut weights = [simd.splat_f64s(0.0); ROWS_AT_ONCE];
            for ((weight, &factor), row) in weights.iter_mut().zip(factors).zip(rows) {
                *weight = simd.splat_f64s(factor);
                for (&entry, sum) in row[self.width - rest.len()..].iter().zip(&mut *rest) {
                    *sum += f64::from(entry) * factor;
                }
            }
            for (place, sum) in whole.iter_mut().enumerate() {
                let mut total = *sum;
                for (weight, row) in weights.into_iter().zip(rows) {
                    total = simd.mul_add_e_f64s(widened(simd, row, place), weight, total);
                }
                *sum = total;
            }
        }
    }

    /// A last, short group repeats its last row.
    #[inline(always)]
    fn rows_of(&self, group: usize, count: usize) -> [&[f32]; ROWS_AT_ONCE] {
        let mut rows = [&self.entries[..0]; ROWS_AT_ONCE];
        for (i, row) in rows.iter_mut().enumerate() {
            let number = group * ROWS_AT_ONCE + i.min(count - 1);
            *row = &self.entries[number * self.width..][..self.width];
        }
        rows
    }
}

/// Vector number `place` of a row.
#[inline(always)]
fn widened<S: Simd>(simd: S, row: &[f32], place: usize) -> S::f64s {
    let mut vector = simd.splat_f64s(0.0);
    let entries = &row[place * S::F64_LANES..][..S::F64_LANES];
    for (lane, &entry) in lanes_of_mut(&mut vector).iter_mut().zip(entries) {
        *lane = entry.into();
    }
    vector
}
