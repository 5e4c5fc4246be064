//! Sums of logarithms, in vectors.

use nptf_core::simd::{add_scaled, dot, ln, sum};
use pulp::{Simd, WithSimd};

/// Σ weight × ln(value). Both lists fill whole vectors.
pub struct WeightedLogs<'a>(pub &'a [f64], pub &'a [f64]);

impl WithSimd for WeightedLogs<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        let (mut sum, least) = (simd.splat_f64s(0.0), simd.splat_f64s(f64::MIN_POSITIVE));
        for (&weight, &value) in S::as_simd_f64s(self.0).0.iter().zip(S::as_simd_f64s(self.1).0) {
            sum = simd.mul_add_e_f64s(weight, ln(simd, simd.max_f64s(value, least)), sum);
        }
        simd.reduce_sum_f64s(sum)
    }
}

/// Σ count × ln(mean), where the means are a weighted sum of maps, and at least `least`.
pub struct LogMixture<'a> {
    /// Each with its weight, which is replaced by the derivative by it.
    pub maps: &'a mut [(f64, &'a [f64])],
    /// All are 1 if there are none.
    pub counts: Option<&'a [f64]>,
    pub least: f64,
    /// Without it, the sum is left at zero.
    pub wants_value: bool,
    /// Filled with the derivative by each mean.
    pub slopes: &'a mut [f64],
}

impl<'a> WithSimd for LogMixture<'a> {
    type Output = (f64, &'a [(f64, &'a [f64])]);

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Self { maps, counts, least, wants_value, slopes } = self;
        slopes.fill(0.0);
        maps.iter().for_each(|&(weight, map)| add_scaled(slopes, weight, map));
        let (vectors, rest) = S::as_mut_simd_f64s(slopes);
        let counts = counts.map(S::as_simd_f64s);
        let (mut sums, mut sum) = (simd.splat_f64s(0.0), 0.0);
        for (place, own) in vectors.iter_mut().enumerate() {
            let count = counts.map_or(simd.splat_f64s(1.0), |counts| counts.0[place]);
            let mean = simd.max_f64s(*own, simd.splat_f64s(least));
            if wants_value {
                sums = simd.mul_add_e_f64s(count, ln(simd, mean), sums);
            }
            *own = simd.div_f64s(count, mean);
        }
        for (place, own) in rest.iter_mut().enumerate() {
            let (count, mean) = (counts.map_or(1.0, |counts| counts.1[place]), own.max(least));
            sum += if wants_value { count * mean.ln() } else { 0.0 };
            *own = count / mean;
        }
        for (weight, map) in maps.iter_mut() {
            *weight = dot(simd, map, slopes);
        }
        (sum + simd.reduce_sum_f64s(sums), maps)
    }
}

/// The sum of some values, or NaN if one is negative.
pub struct SumUnlessNegative<'a>(pub &'a [f64]);

impl WithSimd for SumUnlessNegative<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        let is_valid = self.0.iter().fold(true, |all, &value| all & (value >= 0.0));
        if is_valid { sum(simd, self.0) } else { f64::NAN }
    }
}
