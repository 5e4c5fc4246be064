//! The instruction set, chosen at run time, and the vector helpers that `pulp` lacks.

use std::f64::consts::{FRAC_1_PI, FRAC_1_SQRT_2, LN_2, LOG2_E};

use aligned_vec::{AVec, ConstAlign};
use bytemuck::Pod;
use pulp::{Arch, Simd, WithSimd};

use crate::error::Error;
use crate::special::gamma::INVERSE_FACTORIALS;

/// Vector instructions that this processor has.
#[derive(Clone, Copy, Debug)]
pub struct InstructionSet {
    name: &'static str,
    arch: Arch,
}

impl InstructionSet {
    /// Every set that can run here, fastest first.
    pub fn available() -> Vec<Self> {
        let candidates = [
            #[cfg(target_arch = "x86_64")]
            ("avx512", pulp::x86::V4::try_new().map(Arch::V4)),
            #[cfg(target_arch = "x86_64")]
            ("avx2", pulp::x86::V3::try_new().map(Arch::V3)),
            #[cfg(target_arch = "aarch64")]
            ("neon", pulp::aarch64::Neon::try_new().map(Arch::Neon)),
            ("baseline", Some(Arch::Scalar)),
        ];
        candidates.into_iter().filter_map(|(name, arch)| Some(Self { name, arch: arch? })).collect()
    }

    pub fn best() -> Self {
        Self::available()[0]
    }

    pub fn named(name: &str) -> Result<Self, Error> {
        let available = Self::available();
        available.iter().copied().find(|set| set.name == name).ok_or_else(|| {
            let names: Vec<_> = available.iter().map(|set| set.name).collect();
            Error::Invalid(format!("this processor has no '{name}', only {}", names.join(", ")))
        })
    }

    pub fn name(self) -> &'static str {
        self.name
    }

    pub(crate) fn lanes(self) -> usize {
        struct Lanes;
        impl WithSimd for Lanes {
            type Output = usize;
            fn with_simd<S: Simd>(self, _simd: S) -> usize {
                S::F64_LANES
            }
        }
        self.run(Lanes)
    }

    /// Everything that `kernel` calls must be inlined to be compiled with these instructions.
    pub fn run<K: WithSimd>(self, kernel: K) -> K::Output {
        self.arch.dispatch(kernel)
    }
}

pub const MAX_LANES: usize = 8;
/// The last bit of this number is worth 1.
const MAGIC: f64 = (1u64 << 52) as f64;

/// `pulp`'s vectors ask only for the alignment of an `f64`, and one that straddles two cache lines
/// is slow to load and slower to store.
pub type AlignedVec<T> = AVec<T, ConstAlign<64>>;

/// Numbers that can be read as vectors of any width.
pub struct Aligned(AlignedVec<f64>);

impl Clone for Aligned {
    fn clone(&self) -> Self {
        let mut copy = Self::with_room_of(self);
        copy.0.extend_from_slice(&self.0);
        copy
    }
}

impl Aligned {
    pub fn zeros(length: usize) -> Self {
        Self(AVec::from_iter(64, std::iter::repeat_n(0.0, length.next_multiple_of(MAX_LANES))))
    }

    /// Empty, with room for as many numbers as `other`.
    pub fn with_room_of(other: &Self) -> Self {
        Self(AVec::with_capacity(64, other.0.len()))
    }

    #[inline(always)]
    pub fn push<V: Pod>(&mut self, vector: V) {
        self.0.extend_from_slice(lanes_of(&vector));
    }

    /// Fills up the last of the widest vectors.
    pub fn pad(&mut self) {
        self.0.resize(self.0.len().next_multiple_of(MAX_LANES), 0.0);
    }

    #[inline(always)]
    pub fn view<V: Pod>(&self) -> &[V] {
        bytemuck::cast_slice(&self.0)
    }

    #[inline(always)]
    pub fn view_mut<V: Pod>(&mut self) -> &mut [V] {
        bytemuck::cast_slice_mut(&mut self.0)
    }

    pub fn numbers_mut(&mut self) -> &mut [f64] {
        &mut self.0
    }
}

#[inline(always)]
pub fn lanes_of<V: Pod>(vector: &V) -> &[f64] {
    bytemuck::cast_slice(std::slice::from_ref(vector))
}

#[inline(always)]
pub fn lanes_of_mut<V: Pod>(vector: &mut V) -> &mut [f64] {
    bytemuck::cast_slice_mut(std::slice::from_mut(vector))
}

/// The first vector of `numbers`, which need not be aligned.
#[inline(always)]
pub fn load<S: Simd>(numbers: &[f64]) -> S::f64s {
    bytemuck::pod_read_unaligned(bytemuck::cast_slice(&numbers[..S::F64_LANES]))
}

/// Σ `factors[i]` × `columns[i]`.
#[inline(always)]
pub fn combine<S: Simd>(simd: S, factors: &[f64], columns: &[S::f64s]) -> S::f64s {
    let mut sum = simd.splat_f64s(0.0);
    for (&factor, &column) in factors.iter().zip(columns) {
        sum = simd.mul_add_e_f64s(simd.splat_f64s(factor), column, sum);
    }
    sum
}

#[inline(always)]
pub fn dot<S: Simd>(simd: S, left: &[f64], right: &[f64]) -> f64 {
    let length = left.len().min(right.len());
    let (left, left_rest) = S::as_simd_f64s(&left[..length]);
    let (right, right_rest) = S::as_simd_f64s(&right[..length]);
    let ((left, left_odd), (right, right_odd)) = (left.as_chunks::<4>(), right.as_chunks::<4>());
    let mut sums = [simd.splat_f64s(0.0); 4];
    for (a, b) in left.iter().zip(right) {
        for i in 0..4 {
            sums[i] = simd.mul_add_e_f64s(a[i], b[i], sums[i]);
        }
    }
    let mut sum = simd.add_f64s(simd.add_f64s(sums[0], sums[1]), simd.add_f64s(sums[2], sums[3]));
    for (&a, &b) in left_odd.iter().zip(right_odd) {
        sum = simd.mul_add_e_f64s(a, b, sum);
    }
    simd.reduce_sum_f64s(sum) + left_rest.iter().zip(right_rest).map(|(a, b)| a * b).sum::<f64>()
}

/// Whether every lane lies in `low..=high`. NaN does not.
#[inline(always)]
pub fn all_within<S: Simd>(simd: S, vector: S::f64s, low: f64, high: f64) -> bool {
    let inside = simd.and_m64s(
        simd.greater_than_or_equal_f64s(vector, simd.splat_f64s(low)),
        simd.less_than_or_equal_f64s(vector, simd.splat_f64s(high)),
    );
    simd.first_true_m64s(simd.not_m64s(inside)) >= S::F64_LANES
}

/// The mantissa in [1, 2) and the exponent of positive normal numbers.
#[inline(always)]
pub fn split<S: Simd>(simd: S, vector: S::f64s) -> (S::f64s, S::f64s) {
    let fraction = simd.and_f64s(vector, simd.splat_f64s(f64::from_bits((1 << 52) - 1)));
    let mut biased = vector;
    for lane in lanes_of_mut(&mut biased) {
        *lane = f64::from_bits(lane.to_bits() >> 52 | MAGIC.to_bits());
    }
    (
        simd.or_f64s(fraction, simd.splat_f64s(1.0)),
        simd.sub_f64s(biased, simd.splat_f64s(MAGIC + 1023.0)),
    )
}

/// The natural logarithm of positive normal numbers, through the series of artanh.
#[inline(always)]
pub fn ln<S: Simd>(simd: S, vector: S::f64s) -> S::f64s {
    let (mantissa, exponent) = split(simd, vector);
    let center = simd.splat_f64s(1.0 / FRAC_1_SQRT_2);
    let s = simd.div_f64s(simd.sub_f64s(mantissa, center), simd.add_f64s(mantissa, center));
    let square = simd.mul_f64s(s, s);
    let mut series = simd.splat_f64s(2.0 / 21.0);
    for odd in [19.0, 17.0, 15.0, 13.0, 11.0, 9.0, 7.0, 5.0, 3.0, 1.0] {
        series = simd.mul_add_e_f64s(series, square, simd.splat_f64s(2.0 / odd));
    }
    let octaves = simd.add_f64s(exponent, simd.splat_f64s(0.5));
    simd.mul_add_e_f64s(octaves, simd.splat_f64s(LN_2), simd.mul_f64s(series, s))
}

/// e^x. It is zero below -708 and infinite above 709.
#[inline(always)]
pub fn exp<S: Simd>(simd: S, x: S::f64s) -> S::f64s {
    // ln 2 less its nearest `f64`.
    const LN_2_REST: f64 = 2.3190468138462996e-17;
    let splat = |value| simd.splat_f64s(value);
    let is_low = simd.less_than_f64s(x, splat(-708.0));
    let is_high = simd.greater_than_f64s(x, splat(709.0));
    let x = simd.select_f64s(simd.or_m64s(is_low, is_high), splat(0.0), x);
    let mut scale = simd.mul_add_e_f64s(x, splat(LOG2_E), splat(MAGIC + 1023.0));
    let octaves = simd.sub_f64s(scale, splat(MAGIC + 1023.0));
    for lane in lanes_of_mut(&mut scale) {
        *lane = f64::from_bits(lane.to_bits() << 52);
    }
    let rest = simd.mul_add_e_f64s(octaves, splat(-LN_2), x);
    let rest = simd.mul_add_e_f64s(octaves, splat(-LN_2_REST), rest);
    let (mut series, mut factorial) = (splat(1.0 / 479_001_600.0), 479_001_600.0);
    for order in (1..13).rev() {
        factorial /= f64::from(order);
        series = simd.mul_add_e_f64s(series, rest, splat(1.0 / factorial));
    }
    let power = simd.select_f64s(is_low, splat(0.0), simd.mul_f64s(series, scale));
    simd.select_f64s(is_high, splat(f64::INFINITY), power)
}

/// The sine and the cosine, of angles up to 1e9.
#[inline(always)]
pub fn sin_cos<S: Simd>(simd: S, angle: S::f64s) -> (S::f64s, S::f64s) {
    // π in three parts, of which the first two have few enough bits to multiply exactly.
    const PI_PARTS: [f64; 3] = [3.141592502593994, 1.5099578831723193e-7, 1.0780605716316238e-14];
    let shifted =
        simd.mul_add_e_f64s(angle, simd.splat_f64s(FRAC_1_PI), simd.splat_f64s(1.5 * MAGIC));
    let (half_turns, mut rest) = (simd.sub_f64s(shifted, simd.splat_f64s(1.5 * MAGIC)), angle);
    for part in PI_PARTS {
        rest = simd.mul_add_e_f64s(half_turns, simd.splat_f64s(-part), rest);
    }
    let mut sign = shifted;
    for lane in lanes_of_mut(&mut sign) {
        *lane = f64::from_bits(lane.to_bits() << 63);
    }
    let (zero, square) = (simd.splat_f64s(0.0), simd.neg_f64s(simd.mul_f64s(rest, rest)));
    let (mut sine, mut cosine) = (zero, zero);
    for &[even, odd] in INVERSE_FACTORIALS[..22].as_chunks::<2>().0.iter().rev() {
        sine = simd.mul_add_e_f64s(square, sine, simd.splat_f64s(odd));
        cosine = simd.mul_add_e_f64s(square, cosine, simd.splat_f64s(even));
    }
    (simd.xor_f64s(simd.mul_f64s(sine, rest), sign), simd.xor_f64s(cosine, sign))
}

/// `factor` × T_0, `factor` × T_1, ...
#[inline(always)]
pub fn fill_chebyshev<'a, S: Simd>(
    simd: S,
    places: impl Iterator<Item = &'a mut S::f64s>,
    factor: S::f64s,
    position: S::f64s,
) {
    let doubled = simd.add_f64s(position, position);
    let (mut now, mut before) = (factor, simd.mul_f64s(factor, position));
    for place in places {
        *place = now;
        (now, before) = (simd.mul_add_e_f64s(doubled, now, simd.neg_f64s(before)), now);
    }
}

/// Gives `$body` a constant `$name` of at least `$degrees`, so that a short series is unrolled.
macro_rules! with_degrees {
    ($name:ident >= $degrees:expr, $body:expr) => {
        with_degrees!($name, $degrees, $body, 1 8 12 { $crate::span::MAX_DEGREES })
    };
    ($name:ident, $degrees:expr, $body:expr, $($length:tt)*) => {
        match $degrees {
            $(degrees if degrees <= $length => {
                const $name: usize = $length;
                $body
            })*
            _ => unreachable!(),
        }
    };
}
pub(crate) use with_degrees;

#[inline(always)]
pub fn sum<S: Simd>(simd: S, values: &[f64]) -> f64 {
    let (vectors, rest) = S::as_simd_f64s(values);
    let mut sum = simd.splat_f64s(0.0);
    for &vector in vectors {
        sum = simd.add_f64s(sum, vector);
    }
    simd.reduce_sum_f64s(sum) + rest.iter().sum::<f64>()
}

#[inline(always)]
pub fn add_scaled(sums: &mut [f64], factor: f64, terms: &[f64]) {
    for (sum, term) in sums.iter_mut().zip(terms) {
        *sum += factor * term;
    }
}

/// A product of up to a thousand positive numbers in each lane, so that one logarithm serves all.
#[derive(Clone, Copy)]
pub struct Product<S: Simd> {
    mantissas: S::f64s,
    pub exponents: S::f64s,
}

impl<S: Simd> Product<S> {
    #[inline(always)]
    pub fn one(simd: S) -> Self {
        Self { mantissas: simd.splat_f64s(1.0), exponents: simd.splat_f64s(0.0) }
    }

    #[inline(always)]
    pub fn multiply(&mut self, simd: S, factor: S::f64s) {
        let (mantissa, exponent) = split(simd, factor);
        self.mantissas = simd.mul_f64s(self.mantissas, mantissa);
        self.exponents = simd.add_f64s(self.exponents, exponent);
    }

    /// Of the product over all lanes.
    #[inline(always)]
    pub fn ln(self, simd: S) -> f64 {
        simd.reduce_sum_f64s(ln(simd, self.mantissas)) + simd.reduce_sum_f64s(self.exponents) * LN_2
    }
}
