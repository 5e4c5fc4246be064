//! Incomplete gamma functions of any real order, scaled so that they stay of modest size.
//!
//! With R(a, x) = e^x x^-a Γ(a, x) and Λ(a, x) = e^x x^-a γ(a, x), both -R and Λ obey
//! x T(a + 1) = a T(a) - 1, which is stable upward for |a| < x and downward for |a| > x.

use super::dual::Smooth;
use super::gamma::gamma_without_pole;

/// Below this x the power series replaces the continued fraction...
const SERIES_BELOW: f64 = 2.0;
/// ...unless the order is so negative that the fraction converges quickly at any x.
const FRACTION_BELOW_ORDER: f64 = -30.0;

/// An argument x with its logarithm, which stays exact where x underflows.
#[derive(Clone, Copy)]
pub struct Point {
    pub x: f64,
    pub ln_x: f64,
}

/// The orders a = m + 1 - n for whole m. Slopes are taken with respect to the index n.
#[derive(Clone, Copy)]
pub struct Orders {
    pub index: f64,
}

impl Orders {
    #[inline(always)]
    pub fn at<D: Smooth>(self, m: i64) -> D {
        D::new((m + 1) as f64 - self.index, -1.0)
    }

    /// The last m whose order does not exceed `order`.
    #[inline(always)]
    pub fn last_up_to(self, order: f64) -> i64 {
        // Casting is much cheaper than `floor` on the baseline instruction set.
        let m = (order + self.index - 1.0).clamp(-1e15, 1e15);
        m as i64 - i64::from((m as i64) as f64 > m)
    }

    /// Calls `visit(m, R(a, x))` for each m in `first..=last`. No order may be far above x.
    #[inline(always)]
    pub fn upper<D: Smooth>(self, at: Point, first: i64, last: i64, mut visit: impl FnMut(i64, D)) {
        let mut seed = self.last_up_to(0.5 - at.x).clamp(first, last);
        let start = if at.x >= SERIES_BELOW || self.at::<f64>(seed) < FRACTION_BELOW_ORDER {
            upper_by_fraction(self.at(seed), at.x)
        } else {
            seed = self.last_up_to(0.5);
            upper_by_series(self.at(seed), at)
        };
        if (first..last + 1).contains(&seed) {
            visit(seed, start);
        }
        let (mut ratio, inverse_x) = (start, 1.0 / at.x);
        for m in seed..last {
            ratio = ratio * (self.at::<D>(m) * inverse_x) + inverse_x;
            if m + 1 >= first {
                visit(m + 1, ratio);
            }
        }
        ratio = start;
        for m in (first..seed).rev() {
            let inverse = self.at::<D>(m).recip();
            ratio = ratio * (inverse * at.x) - inverse;
            if m <= last {
                visit(m, ratio);
            }
        }
    }

    /// Calls `visit(m, Λ(a, x))` for each m in `first..=last`. Every order must be above x.
    ///
    /// The recurrence begins `run_up` orders higher from a rough value, whose error it forgets.
    #[inline(always)]
    pub fn lower<D: Smooth>(
        self,
        x: f64,
        (first, last): (i64, i64),
        run_up: i64,
        mut visit: impl FnMut(i64, D),
    ) {
        let mut ratio = (self.at::<D>(last + run_up + 1) + -x).recip();
        for m in (first..last + run_up + 1).rev() {
            let inverse = self.at::<D>(m).recip();
            ratio = ratio * (inverse * x) + inverse;
            if m <= last {
                visit(m, ratio);
            }
        }
    }
}

/// R(a, x) from Legendre's continued fraction, by forward recurrence, which needs no division.
fn upper_by_fraction<D: Smooth>(a: D, x: f64) -> D {
    const RESCALE: f64 = 1e-100;
    let first = D::from(x + 1.0) - a;
    let (mut top, mut earlier_top) = (D::from(1.0), D::from(0.0));
    let (mut bottom, mut earlier_bottom) = (first, D::from(1.0));
    // Bounds the last step, also where a whole a ends the value's fraction but not the slope's.
    let mut step = 1.0;
    for i in (1..100_000).map(f64::from) {
        let (numerator, denominator) = ((a + -i) * i, first + 2.0 * i);
        (top, earlier_top) = (top * denominator + earlier_top * numerator, top);
        (bottom, earlier_bottom) = (bottom * denominator + earlier_bottom * numerator, bottom);
        step *= numerator.value().abs().max(0.5 * i);
        let size = top.value() * earlier_bottom.value();
        if step < 1e-16 * size || !size.is_finite() {
            break;
        }
        if bottom.value() * RESCALE > 1.0 {
            for term in [&mut top, &mut earlier_top, &mut bottom, &mut earlier_bottom] {
                *term = *term * RESCALE;
            }
            step *= RESCALE * RESCALE;
        }
    }
    top * bottom.recip()
}

/// x^-a ∫₀ˣ S^(a-1) (1 - e^-S) dS for small x.
fn detected_by_series<D: Smooth>(a: D, x: f64) -> D {
    let (mut sum, mut power, mut j) = (D::from(0.0), x, 1.0);
    while power.abs() > 1e-17 * x {
        sum = sum + (a + j).recip() * power;
        j += 1.0;
        power *= -x / j;
    }
    sum
}

/// x^-a Γ(a) - 1/a for |a| ≤ 1/2: the two poles at a = 0 cancel.
fn complete_without_pole<D: Smooth>(a: D, ln_x: f64) -> D {
    let power = a * -ln_x;
    gamma_without_pole(a) * power.exp() - power.exprel() * ln_x
}

/// R(a, x) for |a| ≤ 1/2 and small x.
fn upper_by_series<D: Smooth>(a: D, at: Point) -> D {
    (complete_without_pole(a, at.ln_x) + detected_by_series(a, at.x)) * at.x.exp()
}

/// x^-a ∫₀ˣ S^(a-1) (1 - e^-S) dS for |a| ≤ 1/2 and any x.
pub fn detected_below<D: Smooth>(a: D, at: Point) -> D {
    if at.x < SERIES_BELOW {
        return detected_by_series(a, at.x);
    }
    let beyond = if at.x < 50.0 { upper_by_fraction(a, at.x) * (-at.x).exp() } else { 0.0.into() };
    beyond - complete_without_pole(a, at.ln_x)
}
