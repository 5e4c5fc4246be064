//! The complete gamma function and its relatives.

use std::f64::consts::TAU;
use std::sync::LazyLock;

use super::dual::Smooth;

const EULER_GAMMA: f64 = 0.5772156649015329;

/// Taylor coefficients of 1 / Γ(1 + a), from that of a² on.
const RECIPROCAL_GAMMA: [f64; 20] = [
    -0.6558780715202539,
    -0.04200263503409524,
    0.16653861138229148,
    -0.04219773455554433,
    -0.009621971527876973,
    0.0072189432466631,
    -0.0011651675918590652,
    -0.00021524167411495098,
    0.0001280502823881162,
    -2.013485478078824e-05,
    -1.2504934821426706e-06,
    1.133027231981696e-06,
    -2.056338416977607e-07,
    6.116095104481416e-09,
    5.002007644469223e-09,
    -1.18127457048702e-09,
    1.0434267116911005e-10,
    7.782263439905071e-12,
    -3.696805618642206e-12,
    5.100370287454476e-13,
];

const TABULATED: usize = 64;

static LN_FACTORIALS: LazyLock<[f64; TABULATED]> =
    LazyLock::new(|| std::array::from_fn(|m| libm::lgamma(m as f64 + 1.0)));

pub const INVERSE_FACTORIALS: [f64; 151] = {
    let (mut inverses, mut n) = ([1.0; 151], 1);
    while n < inverses.len() {
        inverses[n] = inverses[n - 1] / n as f64;
        n += 1;
    }
    inverses
};

pub fn ln_factorial(m: f64) -> f64 {
    LN_FACTORIALS.get(m as usize).copied().unwrap_or_else(|| libm::lgamma(m + 1.0))
}

/// ln(x^m e^-x / m!) for a whole m, without the cancellation of large terms near m = x.
pub fn ln_poisson(m: f64, x: f64, ln_x: f64) -> f64 {
    if m == 0.0 {
        return -x;
    }
    if m < TABULATED as f64 || (m - x).abs() > 0.5 * m {
        return m * ln_x - x - ln_factorial(m);
    }
    let square = 1.0 / (m * m);
    let stirling = (1.0 / 12.0 - square * (1.0 / 360.0 - square / 1260.0)) / m;
    m * ((x - m) / m).ln_1p() + (m - x) - stirling - 0.5 * (TAU * m).ln()
}

/// (Γ(1 + a) - 1) / a for |a| ≤ 1/2, also at zero.
pub fn gamma_without_pole<D: Smooth>(a: D) -> D {
    let higher = RECIPROCAL_GAMMA.iter().rev().fold(D::from(0.0), |sum, &next| sum * a + next);
    let series = higher * a + EULER_GAMMA;
    series * (series * a + 1.0).recip() * -1.0
}

/// ψ(a) for a > 0.
pub fn digamma(mut a: f64) -> f64 {
    let mut shifted = 0.0;
    while a < 20.0 {
        shifted -= 1.0 / a;
        a += 1.0;
    }
    let s = 1.0 / (a * a);
    let series = s * (1.0 / 12.0 - s * (1.0 / 120.0 - s * (1.0 / 252.0 - s / 240.0)));
    shifted + a.ln() - 0.5 / a - series
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_match_the_gamma_function() {
        for a in [-0.5, -0.3, 0.25, 0.5] {
            let expected = (libm::tgamma(1.0 + a) - 1.0) / a;
            assert!((gamma_without_pole(a) - expected).abs() < 4e-15);
        }
        assert!((digamma(1.0) + EULER_GAMMA).abs() < 1e-14);
        let direct = 100.0 * 90f64.ln() - 90.0 - libm::lgamma(101.0);
        assert!((ln_poisson(100.0, 90.0, 90f64.ln()) - direct).abs() < 1e-12);
    }
}
