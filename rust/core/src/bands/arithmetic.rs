//! Sums and products of a vector of pixels, or of one pixel in numbers of any range.

use std::marker::PhantomData;

use pulp::Simd;

use crate::simd::AlignedVec;
use crate::special::wide::Magnitude;

/// The side of the squares in which a correlation is computed.
pub const TILE: usize = 4;

pub trait Arithmetic: Copy {
    type Number: Copy;
    const IS_VECTOR: bool;
    /// How many rows of a tile the registers hold.
    const TILE_ROWS: usize;
    fn of(self, value: f64) -> Self::Number;
    fn mul(self, a: Self::Number, b: Self::Number) -> Self::Number;
    fn mul_add(self, a: Self::Number, b: Self::Number, c: Self::Number) -> Self::Number;

    #[inline(always)]
    fn dot(self, left: &[Self::Number], right: &[Self::Number]) -> Self::Number {
        let (pairs, last) = left.as_chunks::<2>();
        let (mut even, mut odd) = (self.of(0.0), self.of(0.0));
        for (a, b) in pairs.iter().zip(right.as_chunks::<2>().0) {
            (even, odd) = (self.mul_add(a[0], b[0], even), self.mul_add(a[1], b[1], odd));
        }
        if let [a] = last {
            even = self.mul_add(*a, right[left.len() - 1], even);
        }
        self.mul_add(self.of(1.0), even, odd)
    }

    /// A tile of a correlation. With `taps(row, i)` = `taps[row × down + i × across]`, it puts
    /// Σ taps(row, i) signal[i + k], over `length` values of i, in `sums[row × width + k]`.
    #[inline(always)]
    fn correlate(
        self,
        (taps, down, across): (&[Self::Number], usize, usize),
        (signal, length): (&[Self::Number], usize),
        (sums, width): (&mut [Self::Number], usize),
    ) {
        let signal = &signal[..length + TILE - 1];
        assert!((TILE - 1) * down + (length - 1) * across < taps.len());
        for first in (0..TILE).step_by(Self::TILE_ROWS) {
            let mut tile = [[self.of(0.0); TILE]; TILE];
            for (i, window) in signal.windows(TILE).enumerate() {
                for (row, sums) in tile[..Self::TILE_ROWS].iter_mut().enumerate() {
                    // SAFETY: first + row < TILE and i < length, which the assertion covers.
                    let tap = unsafe { *taps.get_unchecked((first + row) * down + i * across) };
                    for (sum, &value) in sums.iter_mut().zip(window) {
                        *sum = self.mul_add(tap, value, *sum);
                    }
                }
            }
            for (row, own) in tile[..Self::TILE_ROWS].iter().enumerate() {
                sums[(first + row) * width..][..TILE].copy_from_slice(own);
            }
        }
    }

    /// `sums[i + k] += taps[i] signal[k]`, where `padded` is the signal between three zeros a side.
    #[inline(always)]
    fn convolve(self, taps: &[Self::Number], padded: &[Self::Number], sums: &mut [Self::Number]) {
        let ((fours, rest), length) = (taps.as_chunks::<4>(), padded.len() - 6);
        for (group, &[a, b, c, d]) in fours.iter().enumerate() {
            self.filter([d, c, b, a], padded, &mut sums[4 * group..][..length + 3]);
        }
        for (place, &tap) in rest.iter().enumerate() {
            self.filter([tap], &padded[3..], &mut sums[4 * fours.len() + place..][..length]);
        }
    }

    #[inline(always)]
    fn filter<const N: usize>(
        self,
        taps: [Self::Number; N],
        signal: &[Self::Number],
        sums: &mut [Self::Number],
    ) {
        let signal = &signal[..sums.len() + N - 1];
        for (sum, window) in sums.iter_mut().zip(signal.windows(N)) {
            for i in 0..N {
                *sum = self.mul_add(taps[i], window[i], *sum);
            }
        }
    }

    /// The first `length` entries of working space, set to zero.
    #[inline(always)]
    fn zeros(self, space: &mut AlignedVec<Self::Number>, length: usize) -> &mut [Self::Number] {
        self.room(space, length).fill(self.of(0.0));
        &mut space[..length]
    }

    /// The same, as they were left.
    #[inline(always)]
    fn room(self, space: &mut AlignedVec<Self::Number>, length: usize) -> &mut [Self::Number] {
        if space.len() < length {
            space.resize(length, self.of(0.0));
        }
        &mut space[..length]
    }
}

#[derive(Clone, Copy)]
pub struct Lanes<S>(pub S);

impl<S: Simd> Arithmetic for Lanes<S> {
    type Number = S::f64s;
    const IS_VECTOR: bool = true;
    const TILE_ROWS: usize = if S::REGISTER_COUNT >= 32 { TILE } else { TILE / 2 };
    #[inline(always)]
    fn of(self, value: f64) -> S::f64s {
        self.0.splat_f64s(value)
    }
    #[inline(always)]
    fn mul(self, a: S::f64s, b: S::f64s) -> S::f64s {
        self.0.mul_f64s(a, b)
    }
    #[inline(always)]
    fn mul_add(self, a: S::f64s, b: S::f64s, c: S::f64s) -> S::f64s {
        self.0.mul_add_e_f64s(a, b, c)
    }
}

#[derive(Clone, Copy)]
pub struct Scalars<M>(pub PhantomData<M>);

impl<M: Magnitude> Arithmetic for Scalars<M> {
    type Number = M;
    const IS_VECTOR: bool = false;
    const TILE_ROWS: usize = TILE;
    #[inline(always)]
    fn of(self, value: f64) -> M {
        M::from(value)
    }
    #[inline(always)]
    fn mul(self, a: M, b: M) -> M {
        a * b
    }
    #[inline(always)]
    fn mul_add(self, a: M, b: M, c: M) -> M {
        a * b + c
    }
}
