//! x_m of a broken power law, in closed form (section II of the paper).
//!
//! Over one power-law segment the integral is a difference of incomplete gamma functions. At each
//! end we take whichever of the upper and the lower function is the small one, so nothing cancels.
//! Where the two ends choose differently, the complete gamma function is left over.

use super::table::{Table, View, sum_rows};
use crate::psf::Psf;
use crate::special::dual::{Dual, Smooth};
use crate::special::gamma::{digamma, ln_factorial, ln_poisson};
use crate::special::incomplete::{Orders, Point, detected_below};
use crate::special::wide::Magnitude;

/// The lower function has a pole at order zero, so orders up to this always take the upper one.
const SMALLEST_LOWER_ORDER: f64 = 0.1;
/// Within this distance of index 1, integrating Σx_m by parts would lose digits.
const NEAR_ONE: f64 = 0.125;

/// dN/dS is 1 at the highest break.
#[derive(Clone, Copy, Debug)]
pub struct BrokenPowerLaw<'a> {
    /// From the brightest segment to the faintest.
    pub indices: &'a [f64],
    /// In counts, from the highest to the lowest.
    pub breaks: &'a [f64],
}

impl BrokenPowerLaw<'_> {
    /// Whether the breaks are in order and finitely many sources give a photon.
    pub fn is_in_domain(self) -> bool {
        self.indices.iter().chain(self.breaks).all(|value| value.is_finite())
            && self.indices[0] > 1.0
            && self.indices[self.breaks.len()] < 2.0
            && self.breaks.is_sorted_by(|higher, lower| higher >= lower)
            && self.breaks[self.breaks.len() - 1] > 0.0
    }

    fn index_range(self) -> (f64, f64) {
        let extreme = |pick: fn(f64, f64) -> f64| self.indices.iter().copied().fold(f64::NAN, pick);
        (extreme(f64::min), extreme(f64::max))
    }

    /// `None` if it leaves the range of `M`. Its derivatives are by each index, then by the
    /// logarithm of each break, which unlike the break itself cannot overflow.
    pub fn table<M: Magnitude>(self, view: View) -> Option<Table<M>> {
        if view.derivatives { self.build::<M, Dual>(view) } else { self.build::<M, f64>(view) }
    }

    fn build<M: Magnitude, D: Smooth>(self, view: View) -> Option<Table<M>> {
        let Self { indices, breaks } = self;
        let mut edges: Vec<Edge> = Vec::with_capacity(breaks.len());
        for (position, index) in breaks.iter().zip(indices) {
            let at =
                Point { x: position * view.exposure, ln_x: position.ln() + view.exposure.ln() };
            let fall = |above: &Edge| above.ln_height - index * (at.ln_x - above.at.ln_x);
            edges.push(Edge { at, ln_height: edges.last().map_or(0.0, fall) });
        }
        // The sum over m is found from x_1.
        let length = view.max_order.max(1) + 1;
        let mut segments: Vec<_> = (0..indices.len())
            .map(|s| Segment::<M>::new::<D>(indices[s], &edges, s, length))
            .collect();

        let mut window = Window { values: vec![M::from(0.0); length], ..Window::empty() };
        for (j, edge) in edges.iter().enumerate() {
            for edge in edge.through(view.psf) {
                window.fill(edge, self.index_range());
                segments[j].add_end::<D>(edge, &window, End::Low);
                segments[j + 1].add_end::<D>(edge, &window, End::High);
            }
        }
        for segment in &mut segments {
            segment.add_complete::<D>(view.psf)?;
            segment.finish_sum::<D>();
        }

        let mut table = vec![sum_rows(segments.iter().map(|s| (1.0, &s.values[..])), length)];
        if D::HAS_SLOPE {
            table.extend(self.derivative_rows(&segments, length));
        }
        let reliable = table[0].iter().fold(true, |all, x| all & x.is_reliable(1e-260, 1e280));
        reliable.then_some(table)
    }

    /// A parameter changes its own segment's shape, and the height of all the fainter ones.
    fn derivative_rows<M: Magnitude>(self, segments: &[Segment<M>], length: usize) -> Table<M> {
        let Self { indices, breaks } = self;
        let scaled_from = |first: usize, factor: f64| {
            segments[first..].iter().map(move |segment| (factor, &segment.values[..]))
        };
        let by_index = segments.iter().enumerate().map(|(s, segment)| {
            let is_middle = 0 < s && s < breaks.len();
            let width = if is_middle { (breaks[s - 1] / breaks[s]).ln() } else { 0.0 };
            sum_rows(scaled_from(s + 1, width).chain([(1.0, &segment.slopes[..])]), length)
        });
        let by_break = (0..breaks.len()).map(|j| {
            let (top, fainter) = match j {
                0 => (indices[0], indices[1]),
                _ => (0.0, indices[j + 1] - indices[j]),
            };
            let top = (top, &segments[0].values[..]);
            sum_rows(scaled_from(j + 1, fainter).chain([top]), length)
        });
        by_index.chain(by_break).collect()
    }
}

/// A break, and the height of the power law there.
#[derive(Clone, Copy)]
struct Edge {
    at: Point,
    ln_height: f64,
}

impl Edge {
    /// This break as each node of the PSF sees it, with the node's weight in the height.
    fn through(self, psf: &Psf) -> impl Iterator<Item = Edge> {
        psf.nodes.iter().map(move |node| Edge {
            at: Point { x: self.at.x * node.fraction, ln_x: self.at.ln_x + node.ln_fraction },
            ln_height: self.ln_height + node.ln_weight,
        })
    }

    /// The last m at which this edge takes the upper function.
    fn last_upper(self, orders: Orders) -> i64 {
        orders.last_up_to(self.at.x.max(SMALLEST_LOWER_ORDER))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum End {
    Low,
    High,
}

/// height × x × Poisson(m; x) at an edge, over the m at which that is not negligible in x_m.
struct Window<M> {
    values: Vec<M>,
    first: i64,
    last: i64,
    /// Extra orders that the lower function's recurrence needs if the table ends early.
    run_up: i64,
    /// height × x, which multiplies every term of Σx_m.
    scale: M,
    /// 1 - e^-x.
    detected: f64,
}

impl<M: Magnitude> Window<M> {
    fn empty() -> Self {
        Self { values: vec![], first: 1, last: 0, run_up: 0, scale: 0.0.into(), detected: 0.0 }
    }

    fn fill(&mut self, edge: Edge, (lowest_index, highest_index): (f64, f64)) {
        let Point { x, ln_x } = edge.at;
        self.scale = M::from_ln(edge.ln_height + ln_x);
        self.detected = -(-x).exp_m1();
        // This far from order x the edge's term is below 1e-17 of even the steepest segment's.
        let margin = 9.0 * x.sqrt() + 14.0;
        let wanted = Orders { index: highest_index }.last_up_to(x + margin);
        self.first = Orders { index: lowest_index }.last_up_to(x - margin).max(1);
        self.last = wanted.min(self.values.len() as i64 - 1);
        self.run_up = if wanted > self.last { margin.min(1e6) as i64 } else { 0 };
        if self.first > self.last {
            return;
        }
        // Going outward from the peak, only what is negligible can underflow.
        let peak = (x as i64).clamp(self.first, self.last);
        let at_peak = M::from_ln(edge.ln_height + ln_x + ln_poisson(peak as f64, x, ln_x));
        let mut value = at_peak;
        self.values[peak as usize] = value;
        for m in peak + 1..self.last + 1 {
            value = value.times(x / m as f64);
            self.values[m as usize] = value;
        }
        value = at_peak;
        let inverse_x = 1.0 / x;
        for m in (self.first..peak).rev() {
            value = value.times((m + 1) as f64 * inverse_x);
            self.values[m as usize] = value;
        }
    }
}

/// One power law's share of the table.
struct Segment<M> {
    orders: Orders,
    low: Option<Edge>,
    high: Option<Edge>,
    values: Vec<M>,
    /// Derivatives by the index, with the height held at `anchor`.
    slopes: Vec<M>,
}

impl<M: Magnitude> Segment<M> {
    fn new<D: Smooth>(index: f64, edges: &[Edge], position: usize, length: usize) -> Self {
        Self {
            orders: Orders { index },
            low: edges.get(position).copied(),
            high: position.checked_sub(1).map(|above| edges[above]),
            values: vec![M::from(0.0); length],
            slopes: vec![M::from(0.0); if D::HAS_SLOPE { length } else { 0 }],
        }
    }

    fn anchor(&self) -> Edge {
        self.high.or(self.low).expect("a population has at least one break")
    }

    fn sums_by_parts(&self) -> bool {
        self.high.is_none() || (self.orders.index - 1.0).abs() > NEAR_ONE
    }

    /// Adds the terms of one end, for one node of the PSF.
    #[inline(always)]
    fn add_end<D: Smooth>(&mut self, edge: Edge, window: &Window<M>, end: End) {
        let sign = if end == End::High { 1.0 } else { -1.0 };
        let from_anchor = match (end, self.low, self.high) {
            (End::Low, Some(low), Some(high)) => high.at.ln_x - low.at.ln_x,
            _ => 0.0,
        };
        let (orders, by_parts) = (self.orders, self.sums_by_parts());
        let (values, slopes) = (&mut self.values[..], &mut self.slopes[..]);
        let mut add = |m: i64, scale: M, term: D| {
            let m = m as usize;
            values[m] = values[m] + scale.times(term.value());
            if D::HAS_SLOPE {
                slopes[m] = slopes[m] + scale.times(term.slope() + term.value() * from_anchor);
            }
        };
        let detected = if by_parts {
            window.detected.into()
        } else {
            detected_below(orders.at::<D>(0), edge.at)
        };
        add(0, window.scale, detected * sign);

        let last_upper = edge.last_upper(orders);
        let (first, last) = (window.first, window.last);
        if first <= last.min(last_upper) {
            orders.upper(edge.at, first, last.min(last_upper), |m, ratio: D| {
                add(m, window.values[m as usize], ratio * -sign);
            });
        }
        let range = (first.max(last_upper + 1), last);
        if range.0 <= last {
            orders.lower(edge.at.x, range, window.run_up, |m, ratio: D| {
                add(m, window.values[m as usize], ratio * sign);
            });
        }
    }

    /// Adds height × x^n Γ(m + 1 - n) / m! at the m whose integrand peaks inside the segment.
    fn add_complete<D: Smooth>(&mut self, psf: &Psf) -> Option<()> {
        let (orders, length) = (self.orders, self.values.len());
        let after = |edge: Edge| (edge.last_upper(orders) + 1).clamp(1, length as i64) as usize;
        let mut spans = vec![1..length; psf.nodes.len()];
        for (span, edge) in spans.iter_mut().zip(self.low.iter().flat_map(|e| e.through(psf))) {
            span.start = after(edge);
        }
        for (span, edge) in spans.iter_mut().zip(self.high.iter().flat_map(|e| e.through(psf))) {
            span.end = after(edge);
        }
        let used = || spans.iter().filter(|span| !span.is_empty());
        let Some(first) = used().map(|span| span.start).min() else { return Some(()) };
        let end = used().map(|span| span.end).max()?;
        // From here on every node is inside the segment, and one pass serves them all.
        let common = if self.high.is_none() { used().map(|span| span.start).max()? } else { end };

        let mut ratio = M::from(1.0);
        let gammas: Vec<M> = (first as i64..end as i64)
            .map(|m| {
                let here = ratio;
                ratio = ratio.times(orders.at::<f64>(m) / (m + 1) as f64);
                here
            })
            .collect();
        gammas.last().filter(|last| last.is_reliable(1e-280, 1e30))?;
        let first_order: f64 = orders.at(first as i64);
        let mut digammas = vec![];
        if D::HAS_SLOPE {
            let mut psi = digamma(first_order);
            digammas.extend((first as i64..end as i64).map(|m| {
                let here = psi;
                psi += 1.0 / orders.at::<f64>(m);
                here
            }));
        }

        let anchor = self.anchor();
        let mut add = |from: usize, to: usize, factor: M, factor_ln_x: M| {
            let local = from - first..to - first;
            for (sum, &gamma) in self.values[from..to].iter_mut().zip(&gammas[local.clone()]) {
                *sum = *sum + factor * gamma;
            }
            if D::HAS_SLOPE {
                for (sum, i) in self.slopes[from..to].iter_mut().zip(local) {
                    *sum = *sum + (factor_ln_x + factor.times(-digammas[i])) * gammas[i];
                }
            }
        };
        let ln_gamma = libm::lgamma(first_order) - ln_factorial(first as f64);
        let (mut total, mut total_ln_x) = (M::from(0.0), M::from(0.0));
        for (span, edge) in spans.iter().zip(anchor.through(psf)).filter(|(s, _)| !s.is_empty()) {
            let factor = M::from_ln(edge.ln_height + orders.index * edge.at.ln_x + ln_gamma);
            let factor_ln_x = factor.times(edge.at.ln_x);
            add(span.start, span.end.min(common), factor, factor_ln_x);
            (total, total_ln_x) = (total + factor, total_ln_x + factor_ln_x);
        }
        add(common, end, total, total_ln_x);
        Some(())
    }

    /// By parts, (1 - n) ∫ B (1 - e^-S) dS is the ends' B S (1 - e^-S) less x_1.
    fn finish_sum<D: Smooth>(&mut self) {
        if self.sums_by_parts() {
            let inverse = 1.0 / (1.0 - self.orders.index);
            self.values[0] = (self.values[0] + self.values[1].times(-1.0)).times(inverse);
            if D::HAS_SLOPE {
                let ends = self.slopes[0] + self.slopes[1].times(-1.0);
                self.slopes[0] = (ends + self.values[0]).times(inverse);
            }
        }
    }
}
