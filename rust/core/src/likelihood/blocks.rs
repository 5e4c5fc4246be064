//! Σ ln q_k and its derivatives over blocks of faint pixels: the hot loop of most fits.

use std::f64::consts::LN_2;

use pulp::Simd;

use super::Evaluation;
use super::call::{Call, Job};
use crate::exposure::{MAX_NODES, Term};
use crate::layout::{Layout, MAX_LANE_COUNT};
use crate::recursion::faint;
use crate::simd::{all_within, combine, lanes_of, lanes_of_mut, ln, load, split};

/// Outside these bounds a block's q_k may have lost terms, and its pixels are done one by one.
const TRUSTED: (f64, f64) = (1e-200, 1e300);

/// One thread's working vectors.
pub(super) struct Scratch<S: Simd> {
    a: Vec<S::f64s>,
    q: Vec<S::f64s>,
    weights: Vec<S::f64s>,
}

impl<S: Simd> Scratch<S> {
    #[inline(always)]
    pub fn new(simd: S, layout: &Layout) -> Self {
        let brightest = layout.cells.iter().map(|cell| cell.max_count).max().unwrap_or(0);
        let rows = vec![simd.splat_f64s(1.0); brightest.min(MAX_LANE_COUNT) + 1];
        Self { a: rows.clone(), q: rows, weights: vec![] }
    }
}

/// Sums over a task's pixels, from which its gradient follows.
struct Adjoint<S: Simd> {
    by_norm: Vec<S::f64s>,
    /// For each term and m: Σ weight × ∂ ln q_k / ∂a_m.
    by_entry: Vec<Vec<S::f64s>>,
}

impl Job<'_> {
    #[inline(always)]
    pub fn add_blocks<S: Simd>(self, simd: S, scratch: &mut Scratch<S>, result: &mut Evaluation) {
        scratch.weights.resize(self.tables.terms.len(), simd.splat_f64s(0.0));
        let plain = !self.call.request.gradient && !self.call.request.pixels;
        // The usual models get a loop in which nothing is left to decide.
        match (plain, &self.tables.degrees[..]) {
            (true, [1]) => self.sweep::<S, 1, false>(simd, scratch, result),
            (true, [1, 1]) => self.sweep::<S, 2, false>(simd, scratch, result),
            (true, _) => self.sweep::<S, 0, false>(simd, scratch, result),
            (false, _) => self.sweep::<S, 0, true>(simd, scratch, result),
        }
    }

    /// `EXACT` is the number of populations if each has one term, or 0 for any tables.
    #[inline(always)]
    fn sweep<S: Simd, const EXACT: usize, const DETAIL: bool>(
        self,
        simd: S,
        scratch: &mut Scratch<S>,
        result: &mut Evaluation,
    ) {
        let Call { layout, columns, parameters, request, .. } = self.call;
        let (a, q, weights) = (&mut scratch.a[..], &mut scratch.q[..], &mut scratch.weights[..]);
        let (lanes, zero, terms) = (S::F64_LANES, simd.splat_f64s(0.0), &self.tables.terms[..]);
        let blocks = &layout.blocks[self.task.blocks.clone()];
        let data = &columns.data.view::<S::f64s>()[self.task.blocks.start * columns.width..];
        let exact_rows: [&[f64]; EXACT] = std::array::from_fn(|i| &terms[i].values[..]);
        let mut adjoint = Adjoint::<S> { by_norm: vec![], by_entry: vec![] };
        if DETAIL && request.gradient {
            adjoint.by_norm = vec![zero; columns.poissonian];
            adjoint.by_entry = vec![vec![zero; blocks[0].max_count as usize + 1]; terms.len()];
        }
        // One logarithm serves the whole task.
        let (mut mantissas, mut exponents) = (simd.splat_f64s(1.0), zero);
        let mut troubled = vec![];

        for (place, (block, data)) in
            blocks.iter().zip(data.chunks_exact(columns.width)).enumerate()
        {
            let count = block.max_count as usize;
            if count == 0 {
                break;
            }
            let first_slot = (self.task.blocks.start + place) * lanes;
            if count >= self.tables.reliable_orders {
                troubled.push(first_slot);
                continue;
            }
            let sources = &data[columns.poissonian..];
            if EXACT > 0 {
                let templates: [S::f64s; EXACT] = std::array::from_fn(|i| sources[i]);
                add_rows::<S, EXACT, true>(simd, &mut a[..count + 1], 1, templates, exact_rows);
            } else {
                self.fill_weights(simd, sources, weights);
                add_terms(simd, &mut a[..count + 1], terms, weights);
            }
            a[1] = simd.add_f64s(a[1], combine(simd, parameters.norms, data));

            let tilt = if faint::needs_tilt(simd, a[1], count) {
                Some(faint::tilt(simd, a, count))
            } else {
                None
            };
            faint::ratios(simd, a, q, count);
            let mut last = q[count];
            if !block.uniform {
                let mut picked = zero;
                for (lane, value) in lanes_of_mut(&mut picked).iter_mut().enumerate() {
                    *value = lanes_of(&q[layout.counts[first_slot + lane] as usize])[lane];
                }
                last = picked;
            }
            if !all_within(simd, last, TRUSTED.0, TRUSTED.1) {
                troubled.push(first_slot);
                continue;
            }
            let mut octaves = zero;
            if let Some((halvings, _)) = tilt {
                let counts = &layout.counts[first_slot..][..lanes];
                let counts: [f64; 8] = std::array::from_fn(|lane| f64::from(counts[lane % lanes]));
                octaves = simd.mul_f64s(halvings, load::<S>(&counts));
                exponents = simd.add_f64s(exponents, octaves);
            }
            let (mantissa, exponent) = split(simd, last);
            mantissas = simd.mul_f64s(mantissas, mantissa);
            exponents = simd.add_f64s(exponents, exponent);

            if DETAIL && request.pixels {
                let ln_ratio = simd.mul_add_e_f64s(octaves, simd.splat_f64s(LN_2), ln(simd, last));
                result.maps[0][place * lanes..][..lanes].copy_from_slice(lanes_of(&ln_ratio));
            }
            if DETAIL && request.gradient {
                // The a_m are used up, so their rows take the sensitivities.
                let counts = (!block.uniform).then(|| &layout.counts[first_slot..][..lanes]);
                fill_sensitivities(simd, &mut a[..count + 1], q, last, counts);
                if let Some((_, factor)) = tilt {
                    faint::scale_by_powers(simd, &mut a[1..count + 1], factor);
                }
                adjoint.add(simd, &a[..count + 1], data, terms, weights);
                if request.pixels {
                    self.fill_derivative_maps(simd, &a[..count + 1], sources, place, result);
                }
            }
        }

        result.log_like +=
            simd.reduce_sum_f64s(ln(simd, mantissas)) + simd.reduce_sum_f64s(exponents) * LN_2;
        if DETAIL && request.gradient {
            adjoint.finish(simd, terms, &parameters.offsets, &mut result.gradient);
        }
        for slot in troubled.into_iter().flat_map(|first| first..first + lanes) {
            self.add_pixel(slot, None, result);
        }
    }

    /// template × T_degree(position), for each population and degree.
    #[inline(always)]
    fn fill_weights<S: Simd>(self, simd: S, sources: &[S::f64s], mut weights: &mut [S::f64s]) {
        let position = sources[sources.len() - 1];
        for (&degrees, &template) in self.tables.degrees.iter().zip(sources) {
            let (own, rest) = weights.split_at_mut(degrees);
            fill_chebyshev(simd, own, template, position);
            weights = rest;
        }
    }

    #[inline(always)]
    fn fill_derivative_maps<S: Simd>(
        self,
        simd: S,
        sensitivities: &[S::f64s],
        sources: &[S::f64s],
        place: usize,
        result: &mut Evaluation,
    ) {
        let lanes = place * S::F64_LANES..(place + 1) * S::F64_LANES;
        result.maps[1][lanes.clone()].copy_from_slice(lanes_of(&sensitivities[1]));
        let mut polynomials = [simd.splat_f64s(1.0); MAX_NODES];
        fill_chebyshev(simd, &mut polynomials, simd.splat_f64s(1.0), sources[sources.len() - 1]);
        for term in
            self.tables.terms.iter().take_while(|term| term.first_order < sensitivities.len())
        {
            let sum = combine(simd, &term.values[1..], &sensitivities[1..]);
            let map = &mut result.maps[2 + term.population][lanes.clone()];
            let total = simd.mul_add_e_f64s(polynomials[term.degree], sum, load::<S>(map));
            map.copy_from_slice(lanes_of(&total));
        }
    }
}

#[inline(always)]
fn fill_chebyshev<S: Simd>(simd: S, values: &mut [S::f64s], factor: S::f64s, position: S::f64s) {
    let doubled = simd.add_f64s(position, position);
    let (mut now, mut before) = (factor, simd.mul_f64s(factor, position));
    for value in values {
        *value = now;
        (now, before) = (simd.mul_add_e_f64s(doubled, now, simd.neg_f64s(before)), now);
    }
}

/// Sets `a` to the sum of the terms, several at a time to save loads and stores.
#[inline(always)]
fn add_terms<S: Simd>(simd: S, a: &mut [S::f64s], terms: &[Term], weights: &[S::f64s]) {
    macro_rules! add {
        ($group:expr, $fresh:literal, $($size:literal)*) => {
            match $group.len() {
                $($size => {
                    let factors = std::array::from_fn(|i| weights[$group[i].weight]);
                    let rows = std::array::from_fn(|i| &$group[i].values[..]);
                    add_rows::<S, $size, $fresh>(simd, a, $group[0].first_order, factors, rows);
                })*
                _ => unreachable!(),
            }
        };
    }
    let (first, later) = terms.split_at(terms.len().min(6));
    add!(first, true, 1 2 3 4 5 6);
    for group in later.chunks(4) {
        if group[0].first_order >= a.len() {
            break;
        }
        add!(group, false, 1 2 3 4);
    }
}

/// Adds Σ `factors[i]` × `rows[i][m]` to `a[m]` from m = `first` on, or replaces it if `FRESH`.
#[inline(always)]
fn add_rows<S: Simd, const N: usize, const FRESH: bool>(
    simd: S,
    a: &mut [S::f64s],
    first: usize,
    factors: [S::f64s; N],
    rows: [&[f64]; N],
) {
    assert!(rows.iter().all(|row| row.len() >= a.len()));
    for (m, place) in a.iter_mut().enumerate().skip(first) {
        // SAFETY: m < a.len(), and no row is shorter.
        let entry = |i: usize| unsafe { *rows[i].get_unchecked(m) };
        let head = simd.splat_f64s(entry(0));
        let mut sum = if FRESH {
            simd.mul_f64s(factors[0], head)
        } else {
            simd.mul_add_e_f64s(factors[0], head, *place)
        };
        for (i, &factor) in factors.iter().enumerate().skip(1) {
            sum = simd.mul_add_e_f64s(factor, simd.splat_f64s(entry(i)), sum);
        }
        *place = sum;
    }
}

/// ∂ ln q_k / ∂a_m = q_(k-m) / (m q_k). `counts` are the lanes' own k, where they differ.
#[inline(always)]
fn fill_sensitivities<S: Simd>(
    simd: S,
    rows: &mut [S::f64s],
    q: &[S::f64s],
    last: S::f64s,
    counts: Option<&[u32]>,
) {
    let (count, inverse) = (rows.len() - 1, simd.div_f64s(simd.splat_f64s(1.0), last));
    for (m, row) in rows.iter_mut().enumerate().skip(1) {
        *row = q[count - m];
        for (lane, &own) in counts.unwrap_or(&[]).iter().enumerate() {
            let earlier = (own as usize).checked_sub(m);
            lanes_of_mut(row)[lane] = earlier.map_or(0.0, |n| lanes_of(&q[n])[lane]);
        }
        *row = simd.mul_f64s(*row, simd.mul_f64s(inverse, simd.splat_f64s(faint::inverse(m))));
    }
}

impl<S: Simd> Adjoint<S> {
    #[inline(always)]
    fn add(
        &mut self,
        simd: S,
        sensitivities: &[S::f64s],
        data: &[S::f64s],
        terms: &[Term],
        weights: &[S::f64s],
    ) {
        for (sum, &template) in self.by_norm.iter_mut().zip(data) {
            *sum = simd.mul_add_e_f64s(template, sensitivities[1], *sum);
        }
        for (term, sums) in terms.iter().zip(&mut self.by_entry) {
            let Some(sensitivities) = sensitivities.get(term.first_order..) else { break };
            let weight = weights[term.weight];
            for (sum, &sensitivity) in sums[term.first_order..].iter_mut().zip(sensitivities) {
                *sum = simd.mul_add_e_f64s(weight, sensitivity, *sum);
            }
        }
    }

    #[inline(always)]
    fn finish(&self, simd: S, terms: &[Term], offsets: &[usize], gradient: &mut [f64]) {
        for (total, &sum) in gradient.iter_mut().zip(&self.by_norm) {
            *total += simd.reduce_sum_f64s(sum);
        }
        for (term, sums) in terms.iter().zip(&self.by_entry) {
            for (total, row) in
                gradient[offsets[term.population]..].iter_mut().zip(&term.derivatives)
            {
                *total += simd.reduce_sum_f64s(combine(simd, &row[1..], &sums[1..]));
            }
        }
    }
}
