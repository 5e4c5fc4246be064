//! Σ ln q_k over blocks of faint pixels: the hot loop of most fits.

use std::cell::Cell;
use std::f64::consts::LN_2;

use pulp::Simd;

use super::adjoint::Adjoint;
use super::job::{Call, Job, Ratio, Share};
use crate::exposure::CHUNK;
use crate::recursion::faint::{self, History, ROWS, Rows};
use crate::simd::{Aligned, MAX_LANES, Product, all_within, combine, lanes_of, lanes_of_mut, ln};
use crate::terms::Terms;

/// Outside these bounds a block's q_k may have lost terms, and its pixels are done one by one.
const TRUSTED: (f64, f64) = (1e-200, 1e300);

/// Up to this count a block's whole recursion stays in registers.
const MAX_SHORT_COUNT: usize = 2 * CHUNK;

/// How many blocks of one count take turns in the recursion.
const TOGETHER: usize = 2;

thread_local! {
    /// Kept between calls, as clearing it would take a noticeable part of a small one.
    static HISTORIES: Cell<Option<Aligned>> = const { Cell::new(None) };
}

/// One thread's working vectors.
pub(super) struct Scratch<S: Simd> {
    histories: Aligned,
    adjoint: Adjoint<S>,
}

impl<S: Simd> Scratch<S> {
    pub fn take() -> Self {
        let histories =
            HISTORIES.take().unwrap_or_else(|| Aligned::zeros(TOGETHER * 2 * ROWS * MAX_LANES));
        Self { histories, adjoint: Adjoint::new() }
    }

    pub fn put_back(self) {
        HISTORIES.set(Some(self.histories));
    }
}

impl Job<'_> {
    #[inline(always)]
    pub fn add_blocks<S: Simd>(self, simd: S, scratch: &mut Scratch<S>, result: &mut Share) {
        let Call { layout, columns, request, .. } = self.call;
        let (zero, terms) = (simd.splat_f64s(0.0), &self.tables.terms[..]);
        let blocks = &layout.blocks[self.task.blocks.clone()];
        let is_exact = terms.len() == columns.populations;
        let mut product = Product::one(simd);
        if request.gradient {
            scratch.adjoint.begin(simd, self, blocks[0].max_count as usize);
        }

        let vectors: &mut [S::f64s] = bytemuck::cast_slice_mut(scratch.histories.numbers_mut());
        let all_histories: &mut [History<S>] = vectors.as_chunks_mut().0.as_chunks_mut().0;
        for [_, q] in &mut all_histories[..TOGETHER] {
            q[0] = simd.splat_f64s(1.0);
        }

        let mut place = 0;
        while let Some(block) = blocks.get(place).filter(|block| block.max_count > 0) {
            let count = block.max_count as usize;
            let is_reliable = count < self.tables.reliable_orders;
            if count <= MAX_SHORT_COUNT && is_reliable && !request.gradient && !request.pixels {
                let run = blocks[place..]
                    .iter()
                    .take_while(|b| b.uniform && b.max_count == block.max_count);
                let data = &self.block_data::<S>(place)[..run.count() * columns.width];
                macro_rules! sweep {
                    ($($count:literal)*) => {
                        match (count, is_exact) {
                            $(($count, true) => ShortRun::<S, $count, true>(self, data, &mut product).run(simd),
                            ($count, false) => ShortRun::<S, $count, false>(self, data, &mut product).run(simd),)*
                            _ => unreachable!(),
                        }
                    };
                }
                let done = sweep!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16);
                if done > 0 {
                    place += done;
                    continue;
                }
            }
            let alike = blocks[place..]
                .iter()
                .take(TOGETHER)
                .take_while(|b| b.max_count == block.max_count)
                .count();
            let histories = &mut all_histories[..alike];
            let mut ratios = [Ratio::<S> { last: zero, octaves: zero, tilt: None }; TOGETHER];
            for (offset, (history, ratio)) in histories.iter_mut().zip(&mut ratios).enumerate() {
                self.fill_terms(simd, &mut history[0], place + offset, is_exact, ratio);
            }
            faint::ratios(simd, histories, count);
            for ([_, q], ratio) in histories.iter().zip(&mut ratios) {
                ratio.last = self.last_ratio(simd, q, place, count);
                if is_reliable && all_within(simd, ratio.last, TRUSTED.0, TRUSTED.1) {
                    product.multiply(simd, ratio.last);
                    product.exponents = simd.add_f64s(product.exponents, ratio.octaves);
                    if request.pixels {
                        let ln_ratio = simd.mul_add_e_f64s(
                            ratio.octaves,
                            simd.splat_f64s(LN_2),
                            ln(simd, ratio.last),
                        );
                        result.pixels[place * S::F64_LANES..][..S::F64_LANES]
                            .copy_from_slice(lanes_of(&ln_ratio));
                    }
                    if request.gradient {
                        scratch.adjoint.add_block(simd, self, place, (q, *ratio), result);
                    }
                } else {
                    let first = (self.task.blocks.start + place) * S::F64_LANES;
                    for slot in first..first + S::F64_LANES {
                        self.add_pixel(slot, result);
                    }
                }
                place += 1;
            }
        }
        result.log_like += product.ln(simd);
        if request.gradient {
            scratch.adjoint.finish(simd, self, result);
        }
    }

    /// Puts a block's a_m in `a`, and in `ratio` any tilt that they needed.
    #[inline(always)]
    fn fill_terms<S: Simd>(
        &self,
        simd: S,
        a: &mut Rows<S>,
        place: usize,
        is_exact: bool,
        ratio: &mut Ratio<S>,
    ) {
        let Call { layout, columns, parameters, .. } = self.call;
        let count = layout.blocks[self.task.blocks.start + place].max_count as usize;
        let data = &self.block_data::<S>(place)[..columns.width];
        let (templates, position) =
            (&data[columns.poissonian..][..columns.populations], data[data.len() - 1]);
        if is_exact {
            Terms::<true>::of(self.tables).fill(simd, &mut a[1..], count, templates, position);
        } else {
            Terms::<false>::of(self.tables).fill(simd, &mut a[1..], count, templates, position);
        }
        a[1] = simd.add_f64s(a[1], combine(simd, parameters.norms, data));

        if faint::needs_tilt(simd, a[1], count) {
            let (mut octaves, factor) = faint::tilt(simd, a, count);
            let counts = self.mixed_counts::<S>(place);
            for (lane, halvings) in lanes_of_mut(&mut octaves).iter_mut().enumerate() {
                *halvings *= counts.map_or(count as f64, |counts| f64::from(counts[lane]));
            }
            (ratio.octaves, ratio.tilt) = (octaves, Some(factor));
        }
    }

    /// Each lane's q at its own count.
    #[inline(always)]
    fn last_ratio<S: Simd>(&self, simd: S, q: &Rows<S>, place: usize, count: usize) -> S::f64s {
        let Some(counts) = self.mixed_counts::<S>(place) else { return q[count] };
        let mut picked = simd.splat_f64s(0.0);
        for (lane, value) in lanes_of_mut(&mut picked).iter_mut().enumerate() {
            *value = lanes_of(&q[counts[lane] as usize])[lane];
        }
        picked
    }
}

/// Blocks whose lanes all have the same small `COUNT`. It stops at one that leaves the range, and
/// gives the number done.
struct ShortRun<'a, S: Simd, const COUNT: usize, const EXACT: bool>(
    Job<'a>,
    &'a [S::f64s],
    &'a mut Product<S>,
);

impl<S: Simd, const COUNT: usize, const EXACT: bool> ShortRun<'_, S, COUNT, EXACT> {
    /// Kept out of line, so that its loop has the registers to itself.
    #[inline(never)]
    fn run(self, simd: S) -> usize {
        simd.vectorize(
            #[inline(always)]
            move || self.sweep(simd),
        )
    }

    #[inline(always)]
    fn sweep(self, simd: S) -> usize {
        let Self(Job { call: Call { columns, parameters, .. }, tables, .. }, data, total) = self;
        let (norms, populations, first_terms) =
            (parameters.norms, columns.populations, Terms::<EXACT>::of(tables));
        assert!(norms.len() + populations <= columns.width);
        let (mut product, mut done) = (*total, 0);
        for block in data.chunks_exact(columns.width) {
            let (smooth, rest) = block.split_at(norms.len());
            let (templates, position, mut terms) =
                (&rest[..populations], block[block.len() - 1], first_terms);
            let mut a = [simd.splat_f64s(0.0); COUNT];
            a[0] = combine(simd, norms, smooth);
            let (low, high) = a.split_at_mut(COUNT.min(CHUNK));
            terms.add_next(simd, low, templates, position);
            if COUNT > CHUNK {
                terms.add_next(simd, high, templates, position);
            }
            let mut q = a;
            faint::finish(simd, &mut q, (1, COUNT), &a);
            if !all_within(simd, q[COUNT - 1], TRUSTED.0, TRUSTED.1) {
                break;
            }
            product.multiply(simd, q[COUNT - 1]);
            done += 1;
        }
        *total = product;
        done
    }
}
