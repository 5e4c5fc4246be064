//! A block's a_m, from its templates and its cell's tables, and the gradient by those.

use pulp::Simd;

use crate::exposure::{CHUNK, CellTables, Term};
use crate::simd::{AlignedVec, combine, fill_chebyshev};

/// Reads a block's a_m, a chunk at a time. `EXACT` says that each population has one term.
#[derive(Clone, Copy)]
pub struct Terms<'a, const EXACT: bool> {
    chunks: &'a [[f64; CHUNK]],
    degrees: &'a [usize],
}

impl<'a, const EXACT: bool> Terms<'a, EXACT> {
    #[inline(always)]
    pub fn of(tables: &'a CellTables) -> Self {
        Self { chunks: &tables.chunks, degrees: &tables.chunk_degrees }
    }

    /// Sets `a` from m = 1 on, to the end of the chunk that holds `count`.
    #[inline(always)]
    pub fn fill<S: Simd>(
        mut self,
        simd: S,
        a: &mut [S::f64s],
        count: usize,
        templates: &[S::f64s],
        position: S::f64s,
    ) {
        for chunk in &mut a.as_chunks_mut::<CHUNK>().0[..count.div_ceil(CHUNK)] {
            let mut sums = [simd.splat_f64s(0.0); CHUNK];
            self.add_next(simd, &mut sums, templates, position);
            *chunk = sums;
        }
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

/// Blocks wait until there are this many, so that each sum is loaded and stored once for all.
const BATCH: usize = 6;

type Chunk<S> = [<S as Simd>::f64s; CHUNK];

/// The gradient by each entry of each term, summed over blocks of falling count.
pub struct TermSums<S: Simd> {
    /// By term, then by chunk of m from 1: Σ weight × sensitivity.
    by_entry: AlignedVec<Chunk<S>>,
    /// Of the waiting blocks: by block, then by chunk.
    sensitivities: AlignedVec<Chunk<S>>,
    /// By term, then by waiting block.
    weights: AlignedVec<[S::f64s; BATCH]>,
    /// Chunks in a row of `by_entry` or `sensitivities`.
    stride: usize,
    waiting: usize,
    /// The count of the first waiting block, which is the highest.
    max_count: usize,
}

impl<S: Simd> TermSums<S> {
    pub fn new() -> Self {
        Self {
            by_entry: AlignedVec::new(64),
            sensitivities: AlignedVec::new(64),
            weights: AlignedVec::new(64),
            stride: 0,
            waiting: 0,
            max_count: 0,
        }
    }

    #[inline(always)]
    pub fn begin(&mut self, simd: S, tables: &CellTables, max_count: usize) {
        let (zero, terms) = (simd.splat_f64s(0.0), tables.terms.len());
        self.stride = max_count.div_ceil(CHUNK);
        self.by_entry.clear();
        self.by_entry.resize(terms * self.stride, [zero; CHUNK]);
        self.sensitivities.resize(BATCH * self.stride, [zero; CHUNK]);
        self.weights.resize(terms, [zero; BATCH]);
    }

    /// The place for the next block's derivatives by a_1..=a_`count`. The rest of it is zero.
    #[inline(always)]
    pub fn next_rows(&mut self, simd: S, count: usize) -> &mut [Chunk<S>] {
        if self.waiting == 0 {
            self.max_count = count;
        }
        let chunks =
            &mut self.sensitivities[self.waiting * self.stride..][..self.max_count.div_ceil(CHUNK)];
        chunks.as_flattened_mut()[count..].fill(simd.splat_f64s(0.0));
        chunks
    }

    /// Takes in the block whose rows were just set, and adds its terms' weights to `totals`.
    #[inline(always)]
    pub fn commit(
        &mut self,
        simd: S,
        tables: &CellTables,
        templates: &[S::f64s],
        position: S::f64s,
        totals: Option<&mut [S::f64s]>,
    ) {
        let (mut weights, waiting) = (&mut self.weights[..], self.waiting % BATCH);
        for (&degrees, &template) in tables.degrees.iter().zip(templates) {
            let (own, later) = weights.split_at_mut(degrees);
            weights = later;
            let places = own.iter_mut().map(|places| &mut places[waiting]);
            fill_chebyshev(simd, places, template, position);
        }
        for (total, weights) in totals.unwrap_or(&mut []).iter_mut().zip(self.weights.iter()) {
            *total = simd.add_f64s(*total, weights[waiting]);
        }
        self.waiting += 1;
        if self.waiting == BATCH {
            self.flush(simd, &tables.terms);
        }
    }

    #[inline(always)]
    fn flush(&mut self, simd: S, terms: &[Term]) {
        if S::REGISTER_COUNT >= 32 {
            self.flush_by::<4>(simd, terms)
        } else {
            self.flush_by::<2>(simd, terms)
        }
        (self.waiting, self.max_count) = (0, 0);
    }

    /// Holds `N` orders of every waiting block in registers while the terms pass by.
    #[inline(always)]
    fn flush_by<const N: usize>(&mut self, simd: S, terms: &[Term]) {
        let stride = self.stride * CHUNK / N;
        let sensitivities = self.sensitivities.as_flattened().as_chunks::<N>().0;
        let by_entry = self.by_entry.as_flattened_mut().as_chunks_mut::<N>().0;
        for part in 0..self.max_count.div_ceil(N) {
            let mut held = [[simd.splat_f64s(0.0); N]; BATCH];
            for (block, rows) in held.iter_mut().enumerate() {
                if block < self.waiting {
                    *rows = sensitivities[block * stride + part];
                }
            }
            for (which, term) in terms.iter().enumerate() {
                if term.first_order > (part + 1) * N {
                    break;
                }
                let sums = &mut by_entry[which * stride + part];
                let mut total = *sums;
                for (&weight, rows) in self.weights[term.weight].iter().zip(&held) {
                    for (sum, &value) in total.iter_mut().zip(rows) {
                        *sum = simd.mul_add_e_f64s(weight, value, *sum);
                    }
                }
                *sums = total;
            }
        }
    }

    /// Adds to `by_terms`, which has a row of `orders` entries for each term.
    #[inline(always)]
    pub fn finish(&mut self, simd: S, tables: &CellTables, by_terms: &mut [f64], orders: usize) {
        self.flush(simd, &tables.terms);
        for (term, sums) in tables.terms.iter().zip(self.by_entry.chunks(self.stride)) {
            let totals = &mut by_terms[term.weight * orders..][1..orders];
            let skipped = (term.first_order - 1) / CHUNK * CHUNK;
            for (total, &sum) in totals.iter_mut().zip(sums.as_flattened()).skip(skipped) {
                *total += simd.reduce_sum_f64s(sum);
            }
        }
    }
}

/// Adds a block's derivatives by each source template, from those by its a_m.
#[inline(always)]
pub fn add_template_slopes<S: Simd>(
    simd: S,
    tables: &CellTables,
    sensitivities: &[Chunk<S>],
    position: S::f64s,
    by_templates: &mut [S::f64s],
) {
    let doubled = simd.add_f64s(position, position);
    let (mut chunks, mut degrees) = (&tables.chunks[..], &tables.chunk_degrees[..]);
    for &held in sensitivities {
        let counts;
        (counts, degrees) = degrees.split_at(by_templates.len());
        for (slope, &count) in by_templates.iter_mut().zip(counts) {
            let own;
            (own, chunks) = chunks.split_at(count);
            let (mut total, mut now, mut before) = (*slope, simd.splat_f64s(1.0), position);
            for values in own {
                total = simd.mul_add_e_f64s(now, combine(simd, values, &held), total);
                (now, before) = (simd.mul_add_e_f64s(doubled, now, simd.neg_f64s(before)), now);
            }
            *slope = total;
        }
    }
}
