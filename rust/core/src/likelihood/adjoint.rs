//! The gradient over blocks of faint pixels.
//!
//! ∂ ln q_k / ∂a_m = q_(k-m) / (m q_k), so no second recursion is needed. These sensitivities are
//! summed over a task's pixels for each entry of each term, and only then go back through the tables.

use pulp::Simd;

use super::job::{Job, Ratio, Share};
use crate::exposure::{CHUNK, CellTables, Term};
use crate::recursion::faint::{self, Rows};
use crate::simd::{AlignedVec, combine, fill_chebyshev, lanes_of, lanes_of_mut};

/// Blocks wait until there are this many, so that each sum is loaded and stored once for all.
const BATCH: usize = 6;

type Chunk<S> = [<S as Simd>::f64s; CHUNK];

pub(super) struct Adjoint<S: Simd> {
    by_norm: AlignedVec<S::f64s>,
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

impl<S: Simd> Adjoint<S> {
    pub fn new() -> Self {
        Self {
            by_norm: AlignedVec::new(64),
            by_entry: AlignedVec::new(64),
            sensitivities: AlignedVec::new(64),
            weights: AlignedVec::new(64),
            stride: 0,
            waiting: 0,
            max_count: 0,
        }
    }

    #[inline(always)]
    pub fn begin(&mut self, simd: S, job: Job, max_count: usize) {
        let (zero, terms) = (simd.splat_f64s(0.0), job.tables.terms.len());
        self.stride = max_count.div_ceil(CHUNK);
        self.by_norm.clear();
        self.by_norm.resize(job.call.columns.poissonian, zero);
        self.by_entry.clear();
        self.by_entry.resize(terms * self.stride, [zero; CHUNK]);
        self.sensitivities.resize(BATCH * self.stride, [zero; CHUNK]);
        self.weights.resize(terms, [zero; BATCH]);
    }

    #[inline(always)]
    pub fn add_block(
        &mut self,
        simd: S,
        job: Job,
        place: usize,
        (q, ratio): (&Rows<S>, Ratio<S>),
        share: &mut Share,
    ) {
        let columns = job.call.columns;
        let count = job.call.layout.blocks[job.task.blocks.start + place].max_count as usize;
        let data = &job.block_data::<S>(place)[..columns.width];
        let position = data[columns.width - 1];
        if self.waiting == 0 {
            self.max_count = count;
        }
        let chunks =
            &mut self.sensitivities[self.waiting * self.stride..][..self.max_count.div_ceil(CHUNK)];
        let (rows, beyond) = chunks.as_flattened_mut().split_at_mut(count);
        beyond.fill(simd.splat_f64s(0.0));
        fill_sensitivities(simd, rows, q, ratio, job.mixed_counts::<S>(place));
        for (sum, &template) in self.by_norm.iter_mut().zip(data) {
            *sum = simd.mul_add_e_f64s(template, rows[0], *sum);
        }
        let (mut weights, waiting) = (&mut self.weights[..], self.waiting % BATCH);
        for (&degrees, &template) in job.tables.degrees.iter().zip(&data[columns.poissonian..]) {
            let (own, later) = weights.split_at_mut(degrees);
            weights = later;
            let places = own.iter_mut().map(|places| &mut places[waiting]);
            fill_chebyshev(simd, places, template, position);
        }
        if job.call.request.slopes {
            let maps = 1 + columns.populations;
            let slopes = &mut S::as_mut_simd_f64s(&mut share.slopes).0[place * maps..][..maps];
            fill_slopes(simd, job.tables, &chunks[..count.div_ceil(CHUNK)], position, slopes);
        }
        self.waiting += 1;
        if self.waiting == BATCH {
            self.flush(simd, &job.tables.terms);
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

    #[inline(always)]
    pub fn finish(&mut self, simd: S, job: Job, share: &mut Share) {
        self.flush(simd, &job.tables.terms);
        for (total, &sum) in share.gradient.iter_mut().zip(self.by_norm.iter()) {
            *total += simd.reduce_sum_f64s(sum);
        }
        for (term, sums) in job.tables.terms.iter().zip(self.by_entry.chunks(self.stride)) {
            let totals = &mut share.by_terms[term.weight * share.orders..][1..share.orders];
            let skipped = (term.first_order - 1) / CHUNK * CHUNK;
            for (total, &sum) in totals.iter_mut().zip(sums.as_flattened()).skip(skipped) {
                *total += simd.reduce_sum_f64s(sum);
            }
        }
    }
}

/// For m = 1..=`rows.len()`. `counts` are the lanes' own k, where they differ.
#[inline(always)]
fn fill_sensitivities<S: Simd>(
    simd: S,
    rows: &mut [S::f64s],
    q: &Rows<S>,
    ratio: Ratio<S>,
    counts: Option<&[u32]>,
) {
    let (count, inverse) = (rows.len(), simd.div_f64s(simd.splat_f64s(1.0), ratio.last));
    let sensitivity = |earlier, inverse_order| {
        simd.mul_f64s(earlier, simd.mul_f64s(inverse, simd.splat_f64s(inverse_order)))
    };
    if let Some(counts) = counts {
        rows.fill(simd.splat_f64s(0.0));
        for (lane, &own) in counts.iter().enumerate() {
            for (row, earlier) in rows.iter_mut().zip(q[..own as usize].iter().rev()) {
                lanes_of_mut(row)[lane] = lanes_of(earlier)[lane];
            }
        }
        for (row, &inverse_order) in rows.iter_mut().zip(&faint::INVERSES[1..]) {
            *row = sensitivity(*row, inverse_order);
        }
    } else {
        for ((row, &earlier), &inverse_order) in
            rows.iter_mut().zip(q[..count].iter().rev()).zip(&faint::INVERSES[1..])
        {
            *row = sensitivity(earlier, inverse_order);
        }
    }
    if let Some(factor) = ratio.tilt {
        faint::scale_by_powers(simd, rows, factor);
    }
}

/// A block's derivatives by its Poissonian mean and by each source template.
#[inline(always)]
fn fill_slopes<S: Simd>(
    simd: S,
    tables: &CellTables,
    sensitivities: &[Chunk<S>],
    position: S::f64s,
    slopes: &mut [S::f64s],
) {
    let (by_mean, by_templates) = slopes.split_at_mut(1);
    by_mean[0] = sensitivities[0][0];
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
