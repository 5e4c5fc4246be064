//! A block's a_m, from its templates and its cell's tables.

use pulp::Simd;

use crate::exposure::{CHUNK, CellTables};

/// Reads a block's a_m, a chunk at a time. `EXACT` says that each population has one term.
#[derive(Clone, Copy)]
pub(super) struct Terms<'a, const EXACT: bool> {
    chunks: &'a [[f64; CHUNK]],
    degrees: &'a [usize],
}

impl<'a, const EXACT: bool> Terms<'a, EXACT> {
    #[inline(always)]
    pub fn of(tables: &'a CellTables) -> Self {
        Self { chunks: &tables.chunks, degrees: &tables.chunk_degrees }
    }

    /// Adds the next chunk's first `sums.len()` orders, a constant, to `sums`.
    #[inline(always)]
    pub fn add_next<S: Simd>(
        &mut self,
        simd: S,
        sums: &mut [S::f64s],
        templates: &[S::f64s],
        position: S::f64s,
    ) {
        let mut add = |weight: S::f64s, chunk: &[f64; CHUNK]| {
            for (sum, &value) in sums.iter_mut().zip(chunk) {
                *sum = simd.mul_add_e_f64s(weight, simd.splat_f64s(value), *sum);
            }
        };
        if EXACT {
            let chunks;
            (chunks, self.chunks) = self.chunks.split_at(templates.len());
            for (&template, chunk) in templates.iter().zip(chunks) {
                add(template, chunk);
            }
            return;
        }
        let (doubled, degrees) =
            (simd.add_f64s(position, position), &self.degrees[..templates.len()]);
        self.degrees = &self.degrees[templates.len()..];
        for (&template, &count) in templates.iter().zip(degrees) {
            let chunks;
            (chunks, self.chunks) = self.chunks.split_at(count);
            // Two degrees a turn, so that the recurrence swaps no registers.
            let (mut even, mut odd) = (template, simd.mul_f64s(template, position));
            let (pairs, last) = chunks.as_chunks::<2>();
            for [first, second] in pairs {
                add(even, first);
                add(odd, second);
                even = simd.mul_add_e_f64s(doubled, odd, simd.neg_f64s(even));
                odd = simd.mul_add_e_f64s(doubled, even, simd.neg_f64s(odd));
            }
            if let [chunk] = last {
                add(even, chunk);
            }
        }
    }
}
