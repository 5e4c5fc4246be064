//! The recursion for one bright pixel, with consecutive orders in the lanes.
//!
//! Orders are computed a tile at a time. Nearly all of a tile's work is a sum over earlier tiles.

use std::f64::consts::LN_2;

use pulp::Simd;

use super::{MAX_ORDERS, halvings, orders_per_pass, slide};
use crate::interrupt;
use crate::simd::{MAX_LANES, lanes_of, lanes_of_mut, load};
use crate::special::wide::{Wide, power_of_two};

const MAX_TILE: usize = MAX_ORDERS * MAX_LANES;
/// The history is read in stretches of this many tiles, which fit the first-level cache.
const STRETCH: usize = 16;
/// When a ratio passes this, all are scaled down so that it is near 1.
const RESCALE_ABOVE: f64 = 1e30;
/// Scaled ratios below this are dropped...
const NEGLIGIBLE: f64 = 1e-280;
/// ...so a result is trusted only down to this fraction of the largest.
const TRUSTED: f64 = 1e-240;

fn tile_length<S: Simd>() -> usize {
    orders_per_pass::<S>() * S::F64_LANES
}

/// The ratios so far, times 2^-(exponent + n × halvings).
pub struct Ratios {
    q: Vec<f64>,
    exponent: i64,
    halvings: i64,
    /// Earlier entries are all zero.
    first_kept: usize,
    count: usize,
}

impl Ratios {
    /// ln q_k, or `None` if the recursion left the range in which it can be trusted.
    pub fn ln_last(&self) -> Option<f64> {
        let last = self.q[self.count];
        let in_range =
            self.q[..=self.count].iter().fold(true, |all, &q| all & (q * TRUSTED < last));
        let octaves = self.exponent + self.halvings * self.count as i64;
        (in_range && last.is_normal()).then(|| last.ln() + octaves as f64 * LN_2)
    }

    /// q_0..=q_k, or `None` if some cannot be trusted.
    pub fn all(&self) -> Option<Vec<Wide>> {
        let q = &self.q[..=self.count];
        let floor = TRUSTED * q.iter().copied().fold(0.0, f64::max);
        let whole = |(&ratio, n)| Wide::new(ratio, self.exponent + self.halvings * n);
        q.iter().all(|&ratio| ratio > floor).then(|| q.iter().zip(0i64..).map(whole).collect())
    }

    /// q_(k-m) / (m q_k) for m = 1..=k: the derivative of ln q_k by a_m.
    #[inline(always)]
    pub fn sensitivities(&self) -> Vec<f64> {
        let inverse = 1.0 / self.q[self.count];
        let earlier = self.q[..self.count].iter().rev().zip(1i32..);
        let untilt = |m: i32| power_of_two(-self.halvings * i64::from(m));
        earlier.map(|(q, m)| q * inverse * untilt(m) / f64::from(m)).collect()
    }

    /// Moves to a larger `exponent`, along with the unfinished `sums`.
    #[cold]
    fn rescale(&mut self, exponent: i64, sums: &mut [f64]) {
        let factor = power_of_two(self.exponent - exponent);
        let smallest = NEGLIGIBLE / factor;
        for value in self.q[self.first_kept..].iter_mut().chain(sums) {
            *value = if *value < smallest { 0.0 } else { *value * factor };
        }
        self.first_kept += self.q[self.first_kept..].iter().take_while(|&&q| q == 0.0).count();
        self.exponent = exponent;
    }

    /// Computes the tile that begins at order `first`.
    #[inline(always)]
    fn add_tile<S: Simd>(&mut self, simd: S, a: &[f64], first: usize) {
        let (lanes, tile) = (S::F64_LANES, tile_length::<S>());
        let mut sums = [simd.splat_f64s(0.0); MAX_ORDERS];
        let mut from = 0;
        while from < first {
            let to = (from + STRETCH * tile).min(first);
            if to > self.first_kept {
                sums = add_history(
                    simd,
                    sums,
                    &a[first - to + 1..first - from + tile],
                    &self.q[from..to],
                );
            }
            from = to;
        }
        if first == 0 {
            lanes_of_mut(&mut sums[0])[0] = 1.0;
        }
        for vector in 0..orders_per_pass::<S>() {
            let order = first + vector * lanes;
            if order > self.count {
                self.q.resize(first + tile, 0.0);
                break;
            }
            let fresh = finish_vector::<S>(lanes_of(&sums[vector]), a, order);
            self.q.extend_from_slice(&fresh[..lanes]);
            for later in vector + 1..orders_per_pass::<S>() {
                let a = &a[(later - vector - 1) * lanes + 1..][..2 * lanes - 1];
                let mut sum = sums[later];
                for (lane, &ratio) in fresh[..lanes].iter().enumerate() {
                    let terms = load::<S>(&a[lanes - 1 - lane..]);
                    sum = simd.mul_add_e_f64s(terms, simd.splat_f64s(ratio), sum);
                }
                sums[later] = sum;
            }
            let newest = fresh[lanes - 1];
            if newest > RESCALE_ABOVE && newest.is_finite() {
                let octaves = i64::from(libm::ilogb(newest)).min(1000);
                self.rescale(self.exponent + octaves, bytemuck::cast_slice_mut(&mut sums));
            }
        }
    }
}

/// Adds what `history` gives a tile. `a` begins at the distance from its last entry to the tile.
#[inline(always)]
fn add_history<S: Simd>(
    simd: S,
    mut sums: [S::f64s; MAX_ORDERS],
    a: &[f64],
    history: &[f64],
) -> [S::f64s; MAX_ORDERS] {
    let lanes = S::F64_LANES;
    assert!(
        history.len().is_multiple_of(tile_length::<S>())
            && a.len() == history.len() + tile_length::<S>() - 1
    );
    // Orders a whole vector apart see the same vectors of `a`, so each remainder is one slide.
    for remainder in 0..lanes {
        let center = (history.len() - 1 - remainder) as isize;
        slide(
            simd,
            &mut sums,
            (history.len() / tile_length::<S>(), 0),
            // SAFETY: `slide` asks for offsets from 1 - history.len() / lanes to orders - 1. The
            // first read begins at lanes - 1 - remainder >= 0, and the last ends within
            // history.len() - 1 + tile, the length asserted above. Any bits are a valid vector.
            #[inline(always)]
            |offset| unsafe {
                a.as_ptr()
                    .offset(center + offset * lanes as isize)
                    .cast::<S::f64s>()
                    .read_unaligned()
            },
            // SAFETY: j < history.len() / lanes and remainder < lanes.
            #[inline(always)]
            |j| simd.splat_f64s(unsafe { *history.get_unchecked(j * lanes + remainder) }),
        );
    }
    sums
}

/// The ratios of one vector of orders, each of which feeds the later ones.
#[inline(always)]
fn finish_vector<S: Simd>(sums: &[f64], a: &[f64], first: usize) -> [f64; MAX_LANES] {
    let lanes = S::F64_LANES;
    let (mut q, a) = ([0.0; MAX_LANES], &a[..lanes]);
    q[..lanes].copy_from_slice(sums);
    macro_rules! orders {
        ($($i:literal)*) => {$(
            if $i < lanes {
                q[$i] *= 1.0 / ((first + $i) as i32).max(1) as f64;
                // Every instruction set with lanes also has a fused multiply-add.
                for later in $i + 1..lanes {
                    q[later] = a[later - $i].mul_add(q[$i], q[later]);
                }
            }
        )*};
    }
    orders!(0 1 2 3 4 5 6 7);
    q
}

/// The length to give `a`, so that it need not grow.
pub fn padded_length(count: usize) -> usize {
    count + 1 + MAX_TILE
}

/// The ratios up to `count` from a_1..=a_count.
#[inline(always)]
pub fn ratios<S: Simd>(simd: S, mut a: Vec<f64>, count: usize) -> Ratios {
    a.resize(padded_length(count), 0.0);
    let halvings = halvings(a[1], count.max(1));
    if halvings > 0 {
        for (term, m) in a.iter_mut().zip(0..) {
            *term =
                if m > 1 && halvings * m > 400 { 0.0 } else { *term * power_of_two(-halvings * m) };
        }
    }
    let q = Vec::with_capacity(a.len());
    let mut ratios = Ratios { q, exponent: 0, halvings, first_kept: 0, count };
    while ratios.q.len() <= count {
        if ratios.q.len() > 4000 {
            interrupt::check();
        }
        ratios.add_tile(simd, &a, ratios.q.len());
    }
    ratios
}
