//! Numbers of any size: code written for [`Magnitude`] runs in `f64`, and again in [`Wide`] if
//! that ran out of range.

use std::f64::consts::LN_2;
use std::ops::{Add, Mul};

pub trait Magnitude: Copy + From<f64> + Add<Output = Self> + Mul<Output = Self> {
    fn from_ln(ln: f64) -> Self;
    fn ln(self) -> f64;
    fn to_f64(self) -> f64;
    /// Whether a value that would be trusted only within these bounds as an `f64` can be trusted.
    fn is_reliable(self, low: f64, high: f64) -> bool;

    #[inline(always)]
    fn times(self, factor: f64) -> Self {
        self * Self::from(factor)
    }

    /// Σ `forward[i]` `backward[n - 1 - i]`, for terms that are not negative.
    fn convolve(forward: &[Self], backward: &[Self]) -> Self;
}

impl Magnitude for f64 {
    #[inline(always)]
    fn from_ln(ln: f64) -> Self {
        ln.exp()
    }
    fn ln(self) -> f64 {
        self.ln()
    }
    #[inline(always)]
    fn to_f64(self) -> f64 {
        self
    }
    #[inline(always)]
    fn is_reliable(self, low: f64, high: f64) -> bool {
        (self >= low) & (self <= high)
    }
    fn convolve(forward: &[Self], backward: &[Self]) -> Self {
        let (ahead, behind) = (forward.chunks_exact(4), backward.rchunks_exact(4));
        let rest = std::iter::zip(ahead.remainder(), behind.remainder().iter().rev());
        let mut sums = [rest.map(|(a, b)| a * b).sum(), 0.0, 0.0, 0.0];
        for (a, b) in ahead.zip(behind) {
            sums = std::array::from_fn(|i| sums[i] + a[i] * b[3 - i]);
        }
        sums.iter().sum()
    }
}

/// `mantissa` × 2^`exponent`, with the mantissa's size in [0.5, 1) or zero.
#[derive(Clone, Copy, Debug)]
pub struct Wide {
    mantissa: f64,
    exponent: i64,
}

/// Far from overflow even when two are added, and below every other exponent.
const ZERO_EXPONENT: i64 = -(1 << 60);

/// 2^`exponent` for an exponent of at most 1023; zero below the normal range.
#[inline(always)]
pub fn power_of_two(exponent: i64) -> f64 {
    f64::from_bits(((exponent.max(-1023) + 1023) as u64) << 52)
}

impl Wide {
    #[inline(always)]
    pub fn new(mantissa: f64, exponent: i64) -> Self {
        if mantissa == 0.0 {
            return Self { mantissa, exponent: ZERO_EXPONENT };
        }
        let (mantissa, shift) = libm::frexp(mantissa);
        let exponent = (exponent + i64::from(shift)).clamp(ZERO_EXPONENT, -ZERO_EXPONENT);
        Self { mantissa, exponent }
    }

    #[inline(always)]
    fn in_units_of(self, exponent: i64) -> f64 {
        self.mantissa * power_of_two(self.exponent - exponent)
    }

    /// The power of two just above the largest of `values`, and them in units of it.
    pub fn in_common_unit(values: &[Self]) -> (Self, Vec<f64>) {
        let top = values.iter().map(|value| value.exponent).max().unwrap_or(0);
        (Self::new(1.0, top), values.iter().map(|value| value.in_units_of(top)).collect())
    }

    pub fn is_zero(self) -> bool {
        self.mantissa == 0.0
    }

    pub fn pow(self, power: usize) -> Self {
        if power == 0 {
            return Self::from(1.0);
        }
        let half = self.pow(power / 2);
        if power % 2 == 1 { half * half * self } else { half * half }
    }

    pub fn recip(self) -> Self {
        Self::new(1.0 / self.mantissa, -self.exponent)
    }
}

impl From<f64> for Wide {
    #[inline(always)]
    fn from(value: f64) -> Self {
        Self::new(value, 0)
    }
}

impl Add for Wide {
    type Output = Self;
    #[inline(always)]
    fn add(self, other: Self) -> Self {
        let top = self.exponent.max(other.exponent);
        Self::new(self.in_units_of(top) + other.in_units_of(top), top)
    }
}

impl Mul for Wide {
    type Output = Self;
    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        Self::new(self.mantissa * other.mantissa, self.exponent + other.exponent)
    }
}

impl Magnitude for Wide {
    fn from_ln(ln: f64) -> Self {
        let ln = ln.clamp(-1e15, 1e15);
        let exponent = (ln / LN_2).round();
        Self::new((ln - exponent * LN_2).exp(), exponent as i64)
    }
    fn ln(self) -> f64 {
        self.mantissa.ln() + self.exponent as f64 * LN_2
    }
    fn to_f64(self) -> f64 {
        libm::ldexp(self.mantissa, self.exponent.clamp(-2000, 2000) as i32)
    }
    fn is_reliable(self, _low: f64, _high: f64) -> bool {
        true
    }
    fn convolve(forward: &[Self], backward: &[Self]) -> Self {
        let pairs = || forward.iter().zip(backward.iter().rev());
        let top = pairs().map(|(a, b)| a.exponent + b.exponent).max().unwrap_or(0);
        // Terms this far below the largest cannot matter, and would be slow subnormals.
        let aligned = |exponent: i64| power_of_two((exponent - top).max(-900));
        let terms =
            pairs().map(|(a, b)| a.mantissa * b.mantissa * aligned(a.exponent + b.exponent));
        Self::new(terms.sum(), top)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arithmetic_holds_far_outside_the_range_of_f64() {
        let tiny = Wide::from_ln(-5000.0);
        assert!(((tiny + tiny).ln() - (-5000.0 + LN_2)).abs() < 1e-11);
        assert!(((tiny * Wide::from_ln(5001.0)).to_f64() - 1f64.exp()).abs() < 1e-11);
        assert!(((tiny + Wide::from(0.0)).ln() + 5000.0).abs() < 1e-11);
        assert_eq!(tiny.times(0.0).ln(), f64::NEG_INFINITY);
    }
}
