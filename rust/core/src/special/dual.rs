//! Forward derivatives: code written for [`Smooth`] gives a value, or a value and its slope.

use std::ops::{Add, Mul, Sub};

pub trait Smooth:
    Copy
    + From<f64>
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Add<f64, Output = Self>
    + Mul<f64, Output = Self>
{
    const HAS_SLOPE: bool;

    fn new(value: f64, slope: f64) -> Self;
    fn value(self) -> f64;
    fn slope(self) -> f64;

    #[inline(always)]
    fn recip(self) -> Self {
        let inverse = 1.0 / self.value();
        Self::new(inverse, -self.slope() * inverse * inverse)
    }

    #[inline(always)]
    fn exp(self) -> Self {
        let power = self.value().exp();
        Self::new(power, power * self.slope())
    }

    /// (e^z - 1) / z, also at and near zero.
    #[inline]
    fn exprel(self) -> Self {
        let z = self.value();
        let value = if z == 0.0 { 1.0 } else { z.exp_m1() / z };
        let derivative = if !Self::HAS_SLOPE {
            0.0
        } else if z.abs() < 0.01 {
            0.5 + z * (1.0 / 3.0 + z * (0.125 + z * (1.0 / 30.0 + z * (1.0 / 144.0 + z / 840.0))))
        } else {
            (z.exp() - value) / z
        };
        Self::new(value, derivative * self.slope())
    }
}

impl Smooth for f64 {
    const HAS_SLOPE: bool = false;

    #[inline(always)]
    fn new(value: f64, _slope: f64) -> Self {
        value
    }
    #[inline(always)]
    fn value(self) -> f64 {
        self
    }
    #[inline(always)]
    fn slope(self) -> f64 {
        0.0
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Dual(f64, f64);

impl Smooth for Dual {
    const HAS_SLOPE: bool = true;

    #[inline(always)]
    fn new(value: f64, slope: f64) -> Self {
        Self(value, slope)
    }
    #[inline(always)]
    fn value(self) -> f64 {
        self.0
    }
    #[inline(always)]
    fn slope(self) -> f64 {
        self.1
    }
}

impl From<f64> for Dual {
    fn from(value: f64) -> Self {
        Self(value, 0.0)
    }
}

impl Add for Dual {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0, self.1 + other.1)
    }
}

impl Sub for Dual {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 - other.0, self.1 - other.1)
    }
}

impl Mul for Dual {
    type Output = Self;
    fn mul(self, other: Self) -> Self {
        Self(self.0 * other.0, self.0 * other.1 + self.1 * other.0)
    }
}

impl Add<f64> for Dual {
    type Output = Self;
    fn add(self, constant: f64) -> Self {
        Self(self.0 + constant, self.1)
    }
}

impl Mul<f64> for Dual {
    type Output = Self;
    fn mul(self, constant: f64) -> Self {
        Self(self.0 * constant, self.1 * constant)
    }
}
