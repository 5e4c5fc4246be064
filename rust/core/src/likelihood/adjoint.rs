//! The gradient over blocks of faint pixels.
//!
//! ∂ ln q_k / ∂a_m = q_(k-m) / (m q_k), so no second recursion is needed. These sensitivities are
//! summed over a task's pixels for each entry of each term, and only then go back through the tables.

use pulp::Simd;

use super::job::{Job, Ratio, Share};
use crate::exposure::CHUNK;
use crate::recursion::faint::{self, Rows};
use crate::simd::{AlignedVec, lanes_of, lanes_of_mut};
use crate::terms::{TermSums, add_template_slopes};

pub(super) struct Adjoint<S: Simd> {
    by_norm: AlignedVec<S::f64s>,
    sums: TermSums<S>,
}

impl<S: Simd> Adjoint<S> {
    pub fn new() -> Self {
        Self { by_norm: AlignedVec::new(64), sums: TermSums::new() }
    }

    #[inline(always)]
    pub fn begin(&mut self, simd: S, job: Job, max_count: usize) {
        self.by_norm.clear();
        self.by_norm.resize(job.call.columns.poissonian, simd.splat_f64s(0.0));
        self.sums.begin(simd, job.tables, max_count);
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
        let chunks = self.sums.next_rows(simd, count);
        let rows = &mut chunks.as_flattened_mut()[..count];
        fill_sensitivities(simd, rows, q, ratio, job.mixed_counts::<S>(place));
        for (sum, &template) in self.by_norm.iter_mut().zip(data) {
            *sum = simd.mul_add_e_f64s(template, rows[0], *sum);
        }
        if job.call.request.slopes {
            let maps = 1 + columns.populations;
            let slopes = &mut S::as_mut_simd_f64s(&mut share.slopes).0[place * maps..][..maps];
            slopes[0] = rows[0];
            let chunks = &chunks[..count.div_ceil(CHUNK)];
            add_template_slopes(simd, job.tables, chunks, position, &mut slopes[1..]);
        }
        self.sums.commit(simd, job.tables, &data[columns.poissonian..], position, None);
    }

    #[inline(always)]
    pub fn finish(&mut self, simd: S, job: Job, share: &mut Share) {
        for (total, &sum) in share.gradient.iter_mut().zip(self.by_norm.iter()) {
            *total += simd.reduce_sum_f64s(sum);
        }
        self.sums.finish(simd, job.tables, &mut share.by_terms, share.orders);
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
