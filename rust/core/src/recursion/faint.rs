//! The recursion for a block of faint pixels, one in each lane.

use pulp::Simd;

use super::{MAX_ORDERS, halvings, orders_per_pass, slide};
use crate::layout::MAX_LANE_COUNT;
use crate::simd::{lanes_of, lanes_of_mut};
use crate::special::wide::power_of_two;

pub const ROWS: usize = MAX_LANE_COUNT + 1;

static INVERSES: [f64; ROWS] = {
    let mut inverses = [0.0; ROWS];
    let mut n = 1;
    while n < ROWS {
        inverses[n] = 1.0 / n as f64;
        n += 1;
    }
    inverses
};

#[inline(always)]
pub fn inverse(n: usize) -> f64 {
    INVERSES[n]
}

/// Fills `q[1..=count]` from `a[1..=count]` and `q[0]`, which is 1.
#[inline(always)]
pub fn ratios<S: Simd>(simd: S, a: &[S::f64s], q: &mut [S::f64s], count: usize) {
    assert!(0 < count && count < a.len() && count < q.len() && count < ROWS);
    let orders = orders_per_pass::<S>();
    // The odd orders come first, where the history is shortest.
    let head = (count - 1) % orders + 1;
    macro_rules! start {
        ($($length:literal)*) => {
            match head {
                $($length => {
                    let mut sums = [q[0]; MAX_ORDERS];
                    sums[..$length].copy_from_slice(&a[1..=$length]);
                    finish(simd, sums, $length, 1, a, q);
                })*
                _ => unreachable!(),
            }
        };
    }
    start!(1 2 3 4 5 6 7 8);
    let mut first = head + 1;
    while first <= count {
        let mut sums = [simd.splat_f64s(0.0); MAX_ORDERS];
        slide(
            simd,
            &mut sums,
            first,
            // SAFETY: `slide` asks for offsets from 1 - first to orders - 1, and a whole number of
            // passes ends at `count`. So the index is in 1..=count, which the assertion covers.
            #[inline(always)]
            |offset| unsafe { *a.as_ptr().add(first).offset(offset) },
            // SAFETY: j < first <= count.
            #[inline(always)]
            |j| unsafe { *q.get_unchecked(j) },
        );
        finish(simd, sums, orders, first, a, q);
        first += orders;
    }
}

/// Turns the sums over the history into `length` new orders, each of which feeds the later ones.
#[inline(always)]
fn finish<S: Simd>(
    simd: S,
    mut sums: [S::f64s; MAX_ORDERS],
    length: usize,
    first: usize,
    a: &[S::f64s],
    q: &mut [S::f64s],
) {
    let (a, q, inverses) = (&a[..length], &mut q[first..][..length], &INVERSES[first..][..length]);
    macro_rules! orders {
        ($($i:literal)*) => {$(
            if $i < length {
                let ratio = simd.mul_f64s(sums[$i], simd.splat_f64s(inverses[$i]));
                q[$i] = ratio;
                for later in $i + 1..length {
                    sums[later] = simd.mul_add_e_f64s(a[later - $i], ratio, sums[later]);
                }
            }
        )*};
    }
    orders!(0 1 2 3 4 5 6 7);
}

/// Whether a_1^count / count! is near overflow in some lane.
#[inline(always)]
pub fn needs_tilt<S: Simd>(simd: S, first_term: S::f64s, count: usize) -> bool {
    // Up to this mean no count overflows, and it is rarely exceeded.
    let large = simd.greater_than_f64s(first_term, simd.splat_f64s(500.0));
    simd.first_true_m64s(large) < S::F64_LANES
        && (halvings(simd.reduce_max_f64s(first_term), count) + 3) * count as i64 > 900
}

/// Multiplies a_m by ρ^m, with ρ = 2^-halvings in each lane. Returns the halvings and ρ.
#[inline(always)]
pub fn tilt<S: Simd>(simd: S, a: &mut [S::f64s], count: usize) -> (S::f64s, S::f64s) {
    let (mut steps, mut factor) = (a[1], a[1]);
    for (lane, &first_term) in lanes_of(&a[1]).iter().enumerate() {
        let halvings = halvings(first_term, count);
        lanes_of_mut(&mut steps)[lane] = halvings as f64;
        lanes_of_mut(&mut factor)[lane] = power_of_two(-halvings);
    }
    scale_by_powers(simd, &mut a[1..=count], factor);
    (steps, factor)
}

/// Multiplies `rows[i]` by `factor`^(i + 1), or by zero where that is negligible.
#[inline(always)]
pub fn scale_by_powers<S: Simd>(simd: S, rows: &mut [S::f64s], factor: S::f64s) {
    let (zero, smallest) = (simd.splat_f64s(0.0), simd.splat_f64s(1e-120));
    let mut power = factor;
    for row in rows {
        *row = simd.mul_f64s(*row, power);
        power = simd.mul_f64s(power, factor);
        power = simd.select_f64s(simd.greater_than_f64s(power, smallest), power, zero);
    }
}
