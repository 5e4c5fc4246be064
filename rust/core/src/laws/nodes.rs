//! x_m of any law, given as numbers of sources at flux nodes.
//!
//! A node seen through one fraction of the PSF is a *pair*, which expects y photons. Its term of
//! m! x_m has the logarithm ln(dN) - y + m ln y: a line in m. Over a stretch of orders, one line is
//! taken as the unit, and only those that come near it are summed. So no size is out of range.

use pulp::{Simd, WithSimd};

use super::table::View;
use crate::simd::{Aligned, MAX_LANES, exp, lanes_of};
use crate::special::gamma::ln_factorial;

const STRETCH: usize = 16;
/// A line this far below the unit at both ends of a stretch is left out.
const NEGLIGIBLE: f64 = -36.0;
/// A stretch in which a line that counts is this far from the unit is done an order at a time.
const FAR: f64 = 500.0;

#[derive(Clone, Copy, Debug)]
pub struct FluxNodes<'a> {
    pub ln_counts: &'a [f64],
    pub ln_numbers: &'a [f64],
}

impl FluxNodes<'_> {
    pub fn is_in_domain(self) -> bool {
        !self.ln_counts.is_empty()
            && self.ln_counts.iter().fold(true, |all, ln| all & ln.is_finite())
            && self.ln_numbers.iter().fold(true, |all, &ln| all & (ln < f64::INFINITY))
    }

    /// ln x_m, with ln Σx_m in entry 0.
    pub fn log_table(self, view: View) -> Vec<f64> {
        view.instructions.run(Tabulate(self, view))
    }

    /// Adds to the gradient by `ln_counts` and then `ln_numbers`, from that by `log_table`.
    pub fn pull_back(self, view: View, by_logs: &[f64], gradient: &mut [f64]) {
        view.instructions.run(PullBack(self, view, by_logs, gradient));
    }
}

/// By PSF fraction, then by node. Each fraction's row is padded with pairs of no sources.
struct Pairs {
    ln_numbers: Aligned,
    slopes: Aligned,
    means: Aligned,
    intercepts: Aligned,
    row: usize,
}

/// A vector of pairs in a stretch, in units of one line.
struct Active<S: Simd> {
    place: usize,
    at_start: S::f64s,
    ratio: S::f64s,
}

/// The orders from `first` on, with the line that is their unit.
struct Stretch<'a, S: Simd> {
    first: usize,
    length: usize,
    unit: (f64, f64),
    active: &'a [Active<S>],
}

impl Pairs {
    #[inline(always)]
    fn new<S: Simd>(simd: S, law: FluxNodes, view: View) -> Self {
        let row = law.ln_counts.len().next_multiple_of(MAX_LANES);
        let mut ln_numbers = Aligned::zeros(row * view.psf.nodes.len());
        let mut slopes = ln_numbers.clone();
        let rows =
            ln_numbers.numbers_mut().chunks_mut(row).zip(slopes.numbers_mut().chunks_mut(row));
        for ((numbers, slopes), node) in rows.zip(&view.psf.nodes) {
            let shift = node.ln_fraction + view.exposure.ln();
            numbers[law.ln_numbers.len()..].fill(f64::NEG_INFINITY);
            for (number, ln_number) in numbers.iter_mut().zip(law.ln_numbers) {
                *number = ln_number + (shift + node.ln_weight);
            }
            for (slope, ln_count) in slopes.iter_mut().zip(law.ln_counts) {
                *slope = ln_count + shift;
            }
        }
        let (mut means, mut intercepts) = (slopes.clone(), ln_numbers.clone());
        for (mean, intercept) in means.view_mut().iter_mut().zip(intercepts.view_mut()) {
            *mean = exp(simd, *mean);
            *intercept = simd.sub_f64s(*intercept, *mean);
        }
        Self { ln_numbers, slopes, means, intercepts, row }
    }

    /// Each pair's term of Σx_m, dN (1 - e^-y), and its derivative by ln y, in units of e^(the
    /// number returned).
    #[inline(always)]
    fn detected<S: Simd>(&self, simd: S, mut visit: impl FnMut(usize, S::f64s, S::f64s)) -> f64 {
        let (zero, one) = (simd.splat_f64s(0.0), simd.splat_f64s(1.0));
        let (numbers, slopes) = (self.ln_numbers.view::<S::f64s>(), self.slopes.view::<S::f64s>());
        let mut tops = simd.splat_f64s(f64::MIN);
        for (&number, &slope) in numbers.iter().zip(slopes) {
            tops = simd.max_f64s(tops, simd.add_f64s(number, simd.min_f64s(slope, zero)));
        }
        let top = simd.reduce_max_f64s(tops);
        for (place, &y) in self.means.view::<S::f64s>().iter().enumerate() {
            let size = simd.add_f64s(numbers[place], simd.min_f64s(slopes[place], zero));
            let size = simd.sub_f64s(size, simd.splat_f64s(top));
            if simd.reduce_max_f64s(size) < NEGLIGIBLE {
                continue;
            }
            let (size, missed) = (exp(simd, size), exp(simd, simd.neg_f64s(y)));
            let mut series = one;
            for order in [7.0, 6.0, 5.0, 4.0, 3.0, 2.0] {
                let step = simd.mul_f64s(y, simd.splat_f64s(-1.0 / order));
                series = simd.mul_add_e_f64s(series, step, one);
            }
            let direct = simd.div_f64s(simd.sub_f64s(one, missed), simd.min_f64s(y, one));
            let is_small = simd.less_than_f64s(y, simd.splat_f64s(0.02));
            let share = simd.select_f64s(is_small, series, direct);
            let rate = simd.min_f64s(simd.max_f64s(y, one), simd.splat_f64s(f64::MAX));
            visit(
                place,
                simd.mul_f64s(size, share),
                simd.mul_f64s(size, simd.mul_f64s(rate, missed)),
            );
        }
        top
    }

    /// The intercept and slope of the highest line at order `m`.
    #[inline(always)]
    fn highest<S: Simd>(&self, simd: S, m: f64) -> (f64, f64) {
        let (mut tops, mut top_slopes) = (simd.splat_f64s(f64::MIN), simd.splat_f64s(0.0));
        for (&intercept, &slope) in self.intercepts.view().iter().zip(self.slopes.view()) {
            let height = simd.mul_add_e_f64s(slope, simd.splat_f64s(m), intercept);
            top_slopes = simd.select_f64s(simd.greater_than_f64s(height, tops), slope, top_slopes);
            tops = simd.max_f64s(height, tops);
        }
        let lanes = lanes_of(&tops).iter().zip(lanes_of(&top_slopes));
        let (top, &slope) = lanes.max_by(|a, b| a.0.total_cmp(b.0)).expect("a vector has lanes");
        (top - m * slope, slope)
    }

    /// Finds the pairs that count from order `first` to `last`. False if they span too wide a range.
    #[inline(always)]
    fn gather<S: Simd>(
        &self,
        simd: S,
        (first, last): (usize, usize),
        unit: (f64, f64),
        active: &mut Vec<Active<S>>,
    ) -> bool {
        let splat = |value| simd.splat_f64s(value);
        let any = |mask| simd.first_true_m64s(mask) < S::F64_LANES;
        let lines = self.intercepts.view::<S::f64s>().iter().zip(self.slopes.view::<S::f64s>());
        active.clear();
        for (place, (&intercept, &slope)) in lines.enumerate() {
            let offset = simd.sub_f64s(intercept, splat(unit.0));
            let rise = simd.sub_f64s(slope, splat(unit.1));
            let start = simd.mul_add_e_f64s(rise, splat(first as f64), offset);
            let top = simd.max_f64s(start, simd.mul_add_e_f64s(rise, splat(last as f64), offset));
            let counts = simd.greater_than_f64s(top, splat(NEGLIGIBLE));
            if !any(counts) {
                continue;
            }
            let distance = simd.max_f64s(top, simd.neg_f64s(start));
            if any(simd.and_m64s(counts, simd.greater_than_f64s(distance, splat(FAR))))
                && first < last
            {
                return false;
            }
            let at_start = simd.select_f64s(counts, exp(simd, start), splat(0.0));
            let ratio = exp(simd, simd.min_f64s(rise, splat(FAR)));
            active.push(Active { place, at_start, ratio });
        }
        true
    }

    /// Visits stretches that cover the orders from 1 to `max_order`.
    #[inline(always)]
    fn sweep<S: Simd>(&self, simd: S, max_order: usize, mut visit: impl FnMut(Stretch<S>)) {
        let mut active = Vec::with_capacity(self.intercepts.view::<S::f64s>().len());
        // The faintest sources, which may be very many, give only x_1.
        let (mut first, mut length) = (1, 1);
        while first <= max_order {
            let last = first + length - 1;
            let unit = self.highest(simd, 0.5 * (first + last) as f64);
            if self.gather(simd, (first, last), unit, &mut active) {
                visit(Stretch { first, length, unit, active: &active });
                (first, length) = (last + 1, STRETCH.min(max_order - last));
            } else {
                length = 1;
            }
        }
    }
}

impl<S: Simd> Stretch<'_, S> {
    /// m! x_m over the unit. Entries past the stretch's length mean nothing.
    #[inline(always)]
    fn sums(&self, simd: S) -> [f64; STRETCH] {
        let mut sums = [simd.splat_f64s(0.0); STRETCH];
        for pair in self.active {
            let mut term = pair.at_start;
            if self.length == 1 {
                sums[0] = simd.add_f64s(sums[0], term);
                continue;
            }
            for sum in &mut sums {
                *sum = simd.add_f64s(*sum, term);
                term = simd.mul_f64s(term, pair.ratio);
            }
        }
        let mut totals = [0.0; STRETCH];
        for (total, sum) in totals.iter_mut().zip(sums) {
            *total = simd.reduce_sum_f64s(sum);
        }
        totals
    }
}

struct Tabulate<'a>(FluxNodes<'a>, View<'a>);

impl WithSimd for Tabulate<'_> {
    type Output = Vec<f64>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Vec<f64> {
        let (pairs, max_order) = (Pairs::new(simd, self.0, self.1), self.1.max_order.max(1));
        let mut sum = simd.splat_f64s(0.0);
        let top = pairs.detected(
            simd,
            #[inline(always)]
            |_, term, _| sum = simd.add_f64s(sum, term),
        );
        let mut logs = Vec::with_capacity(max_order + 1);
        logs.push(top + simd.reduce_sum_f64s(sum).ln());
        pairs.sweep(
            simd,
            max_order,
            #[inline(always)]
            |stretch| {
                let (intercept, slope) = stretch.unit;
                for sum in &stretch.sums(simd)[..stretch.length] {
                    let m = logs.len() as f64;
                    logs.push(intercept + m * slope - ln_factorial(m) + sum.ln());
                }
            },
        );
        logs
    }
}

struct PullBack<'a>(FluxNodes<'a>, View<'a>, &'a [f64], &'a mut [f64]);

impl WithSimd for PullBack<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let PullBack(law, view, by_logs, gradient) = self;
        let (pairs, zero) = (Pairs::new(simd, law, view), simd.splat_f64s(0.0));
        let row = pairs.row / S::F64_LANES;
        // By ln S and by ln(dN), for each vector of nodes.
        let mut slopes = vec![[zero; 2]; row];
        pairs.detected(
            simd,
            #[inline(always)]
            |place, term, rate| {
                let [by_count, by_number] = &mut slopes[place % row];
                (*by_count, *by_number) =
                    (simd.add_f64s(*by_count, rate), simd.add_f64s(*by_number, term));
            },
        );
        let total: f64 = slopes.iter().flat_map(|[_, terms]| lanes_of(terms)).sum();
        let factor = simd.splat_f64s(if total > 0.0 { by_logs[0] / total } else { 0.0 });
        for slope in slopes.as_flattened_mut() {
            *slope = simd.mul_f64s(*slope, factor);
        }
        pairs.sweep(
            simd,
            by_logs.len() - 1,
            #[inline(always)]
            |stretch| {
                let mut factors = stretch.sums(simd);
                let factors = &mut factors[..stretch.length];
                for (factor, by_log) in factors.iter_mut().zip(&by_logs[stretch.first..]) {
                    *factor = if *factor > 0.0 { by_log / *factor } else { 0.0 };
                }
                for pair in stretch.active {
                    let (mut plain, mut by_order) = (zero, zero);
                    for (step, &factor) in factors.iter().enumerate().rev() {
                        let weighted = factor * f64::from((stretch.first + step) as i32);
                        plain = simd.mul_add_e_f64s(plain, pair.ratio, simd.splat_f64s(factor));
                        by_order =
                            simd.mul_add_e_f64s(by_order, pair.ratio, simd.splat_f64s(weighted));
                    }
                    let mean =
                        simd.min_f64s(pairs.means.view()[pair.place], simd.splat_f64s(1e100));
                    let is_used = simd.greater_than_f64s(pair.at_start, zero);
                    let by_mean = simd.sub_f64s(by_order, simd.mul_f64s(mean, plain));
                    for (sum, slope) in slopes[pair.place % row].iter_mut().zip([by_mean, plain]) {
                        let slope = simd.select_f64s(is_used, slope, zero);
                        *sum = simd.mul_add_e_f64s(pair.at_start, slope, *sum);
                    }
                }
            },
        );
        for (which, sums) in gradient.chunks_mut(law.ln_counts.len()).take(2).enumerate() {
            for (sum, slope) in sums.iter_mut().zip(slopes.iter().flat_map(|s| lanes_of(&s[which])))
            {
                *sum += slope;
            }
        }
    }
}
