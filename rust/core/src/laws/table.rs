//! What every law's table of x_m has in common.

use crate::psf::Psf;
use crate::simd::InstructionSet;
use crate::special::wide::Magnitude;

/// Rows over m. Entry 0 of a row is the sum over all m ≥ 1.
///
/// Row 0 is x_m, for a template value and an amplitude of 1. Any further rows are its derivatives.
pub type Table<M> = Vec<Vec<M>>;

/// How a population is observed, and how much of its table is wanted.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub psf: &'a Psf,
    /// The factor on each source's counts. The height of dN/dS stays as it is.
    pub exposure: f64,
    pub max_order: usize,
    pub derivatives: bool,
    pub instructions: InstructionSet,
}

/// Σ factor × row.
#[inline(always)]
pub fn sum_rows<'a, M: Magnitude + 'a>(
    rows: impl Iterator<Item = (f64, &'a [M])>,
    length: usize,
) -> Vec<M> {
    let mut total = vec![M::from(0.0); length];
    for (factor, row) in rows.filter(|&(factor, _)| factor != 0.0) {
        for (sum, value) in total.iter_mut().zip(row) {
            *sum = *sum + value.times(factor);
        }
    }
    total
}
