//! Functions of each entry. An argument with one entry stands for all.

use std::f64::consts::{FRAC_1_SQRT_2, TAU};

use pulp::Simd;

use crate::simd::{exp, sum};
use crate::special::dual::{Dual, Smooth};

#[derive(Clone, Copy, Debug)]
pub enum Unary {
    Exp,
    Log,
    Sqrt,
    Abs,
    /// x where it is positive and finite, and NaN elsewhere.
    Positive,
    /// x where it is not negative, and NaN elsewhere.
    NotNegative,
    /// ln((e^x - 1) / x).
    LogExprel,
    /// The standard normal distribution function.
    NormalCdf,
    Log1p,
    Expm1,
}

#[derive(Clone, Copy, Debug)]
pub enum Binary {
    Add,
    Subtract,
    Multiply,
    Divide,
    Power,
    Maximum,
    Minimum,
    LogAddExp,
    /// x where y ≥ 0, and infinity elsewhere.
    InfiniteUnless,
}

fn log_exprel(x: f64) -> (f64, f64) {
    let falling = Dual::new(-x.abs(), 1.0).exprel();
    let slope = falling.slope() / falling.value();
    if x > 0.0 { (x + falling.value().ln(), 1.0 - slope) } else { (falling.value().ln(), slope) }
}

impl Unary {
    #[inline(always)]
    pub fn apply<S: Simd>(self, simd: S, x: &[f64], out: &mut [f64]) {
        match self {
            Self::Exp => {
                let ((x, odd_x), (out, odd_out)) = (S::as_simd_f64s(x), S::as_mut_simd_f64s(out));
                for (out, &x) in out.iter_mut().zip(x) {
                    *out = exp(simd, x);
                }
                each(odd_x, odd_out, f64::exp);
            }
            Self::Log => each(x, out, f64::ln),
            Self::Sqrt => each(x, out, f64::sqrt),
            Self::Abs => each(x, out, f64::abs),
            Self::Positive => {
                each(x, out, |x| if x > 0.0 && x < f64::INFINITY { x } else { f64::NAN })
            }
            Self::NotNegative => each(x, out, |x| if x >= 0.0 { x } else { f64::NAN }),
            Self::NormalCdf => each(x, out, |x| 0.5 * libm::erfc(-FRAC_1_SQRT_2 * x)),
            Self::Log1p => each(x, out, f64::ln_1p),
            Self::Expm1 => each(x, out, f64::exp_m1),
            Self::LogExprel => each(x, out, |x| log_exprel(x).0),
        }
    }

    #[inline(always)]
    pub fn pull_back<S: Simd>(
        self,
        simd: S,
        x: &[f64],
        out: &[f64],
        seed: &[f64],
        sums: &mut [f64],
    ) {
        match self {
            Self::Exp => chain(simd, x, out, seed, sums, |_, out| out),
            Self::Log => chain(simd, x, out, seed, sums, |x, _| 1.0 / x),
            Self::Sqrt => chain(simd, x, out, seed, sums, |_, out| 0.5 / out),
            Self::Abs => chain(simd, x, out, seed, sums, |x, _| x.signum()),
            Self::Positive | Self::NotNegative => chain(simd, x, out, seed, sums, |_, _| 1.0),
            Self::NormalCdf => {
                chain(simd, x, out, seed, sums, |x, _| (-0.5 * x * x).exp() / TAU.sqrt())
            }
            Self::Log1p => chain(simd, x, out, seed, sums, |x, _| 1.0 / (1.0 + x)),
            Self::Expm1 => chain(simd, x, out, seed, sums, |x, _| x.exp()),
            Self::LogExprel => chain(simd, x, out, seed, sums, |x, _| log_exprel(x).1),
        }
    }
}

impl Binary {
    #[inline(always)]
    pub fn apply(self, x: &[f64], y: &[f64], out: &mut [f64]) {
        // Unlike `f64::max`, these hand on a NaN.
        let larger = |x: f64, y: f64| if x >= y || x.is_nan() { x } else { y };
        match self {
            Self::Add => pairs(x, y, out, |x, y| x + y),
            Self::Subtract => pairs(x, y, out, |x, y| x - y),
            Self::Multiply => pairs(x, y, out, |x, y| x * y),
            Self::Divide => pairs(x, y, out, |x, y| x / y),
            Self::Power => pairs(x, y, out, f64::powf),
            Self::Maximum => pairs(x, y, out, larger),
            Self::Minimum => pairs(x, y, out, |x, y| -larger(-x, -y)),
            Self::LogAddExp => pairs(x, y, out, |x, y| {
                let gap = if x == y { 0.0 } else { (x - y).abs() };
                larger(x, y) + (-gap).exp().ln_1p()
            }),
            Self::InfiniteUnless => {
                pairs(x, y, out, |x, y| if y >= 0.0 { x } else { x + f64::INFINITY })
            }
        }
    }

    /// Adds to the gradient by the first argument, or by the second.
    #[inline(always)]
    pub fn pull_back<S: Simd>(
        self,
        simd: S,
        is_first: bool,
        (x, y): (&[f64], &[f64]),
        seed: &[f64],
        sums: &mut [f64],
    ) {
        let flag = |holds: bool| f64::from(u8::from(holds));
        let (own, other) = if is_first { (x, y) } else { (y, x) };
        macro_rules! slope {
            ($partial:expr) => {
                chain(simd, own, other, seed, sums, $partial)
            };
        }
        match (self, is_first) {
            (Self::Add, _) | (Self::Subtract | Self::InfiniteUnless, true) => slope!(|_, _| 1.0),
            (Self::Subtract, false) => slope!(|_, _| -1.0),
            (Self::Multiply, _) => slope!(|_, other| other),
            (Self::Divide, true) => slope!(|_, y| 1.0 / y),
            (Self::Divide, false) => slope!(|y, x| -(x / y) / y),
            (Self::Power, true) => slope!(|x: f64, y| y * x.powf(y - 1.0)),
            (Self::Power, false) => slope!(|y, x: f64| x.powf(y) * x.ln()),
            (Self::Maximum, true) => slope!(|x, y| flag(x >= y)),
            (Self::Maximum, false) => slope!(|y, x| flag(x < y)),
            (Self::Minimum, true) => slope!(|x, y| flag(x <= y)),
            (Self::Minimum, false) => slope!(|y, x| flag(x > y)),
            (Self::LogAddExp, _) => slope!(|own, other| 1.0 / (1.0 + (other - own).exp())),
            (Self::InfiniteUnless, false) => {}
        }
    }
}

#[inline(always)]
fn each(x: &[f64], out: &mut [f64], function: impl Fn(f64) -> f64) {
    for (out, &x) in out.iter_mut().zip(x) {
        *out = function(x);
    }
}

#[inline(always)]
fn pairs(x: &[f64], y: &[f64], out: &mut [f64], function: impl Fn(f64, f64) -> f64) {
    match (x, y) {
        (&[x], y) => each(y, out, |y| function(x, y)),
        (x, &[y]) => each(x, out, |x| function(x, y)),
        (x, y) => {
            for (out, (&x, &y)) in out.iter_mut().zip(x.iter().zip(y)) {
                *out = function(x, y);
            }
        }
    }
}

/// Adds `seed` × `partial(own, other)` to the gradient by `own`.
#[inline(always)]
fn chain<S: Simd>(
    simd: S,
    own: &[f64],
    other: &[f64],
    seed: &[f64],
    sums: &mut [f64],
    partial: impl Fn(f64, f64) -> f64,
) {
    // An infinite slope must not spread to what does not depend on it.
    let term =
        |seed: f64, slope: f64| if (seed == 0.0) | (slope == 0.0) { 0.0 } else { seed * slope };
    if sums.len() == seed.len() {
        let entries = sums.iter_mut().zip(seed.iter().zip(own));
        if let &[other] = other {
            for (sum, (&seed, &own)) in entries {
                *sum += term(seed, partial(own, other));
            }
        } else {
            for ((sum, (&seed, &own)), &other) in entries.zip(other) {
                *sum += term(seed, partial(own, other));
            }
        }
        return;
    }
    let mut terms = [0.0; 256];
    for (others, seeds) in other.chunks(terms.len()).zip(seed.chunks(terms.len())) {
        for (entry, (&other, &seed)) in terms.iter_mut().zip(others.iter().zip(seeds)) {
            *entry = term(seed, partial(own[0], other));
        }
        sums[0] += sum(simd, &terms[..seeds.len()]);
    }
}
