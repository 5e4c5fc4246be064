//! The recursion for a block of faint pixels, one in each lane.

use pulp::Simd;

use super::{MAX_ORDERS, halvings, orders_per_pass, slide};
use crate::layout::MAX_LANE_COUNT;
use crate::simd::{lanes_of, lanes_of_mut};
use crate::special::wide::power_of_two;

/// Orders 0..=MAX_LANE_COUNT, with room for a last chunk of terms.
pub const ROWS: usize = MAX_LANE_COUNT + 1 + MAX_ORDERS;
pub type Rows<S> = [<S as Simd>::f64s; ROWS];

pub const INVERSES: [f64; ROWS] = {
    let mut inverses = [0.0; ROWS];
    let mut n = 1;
    while n < ROWS {
        inverses[n] = 1.0 / n as f64;
        n += 1;
    }
    inverses
};

/// Turns `length` sums over the history into q_first and the orders after it, each of which feeds
/// the later ones. `a[i]` is a_(i+1). With constant sizes this is straight-line code.
#[inline(always)]
pub fn finish<S: Simd, const N: usize>(
    simd: S,
    sums: &mut [S::f64s; N],
    (first, length): (usize, usize),
    a: &[S::f64s],
) {
    let inverses = &INVERSES[first..][..length];
    macro_rules! orders {
        ($($i:literal)*) => {$(
            if $i < length {
                let i = $i % N;
                sums[i] = simd.mul_f64s(sums[i], simd.splat_f64s(inverses[i]));
                for later in i + 1..length {
                    sums[later] = simd.mul_add_e_f64s(a[later - i - 1], sums[i], sums[later]);
                }
            }
        )*};
    }
    orders!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
}

/// One block's a_m and q_n. q_0 stays 1.
pub type History<S> = [Rows<S>; 2];

/// Fills `q[1..=count]` from `a[1..=count]` in each block.
///
/// The blocks take turns, so that one's long chain of new orders overlaps the next one's sums.
#[inline(always)]
pub fn ratios<S: Simd>(simd: S, blocks: &mut [History<S>], count: usize) {
    assert!(0 < count && count <= MAX_LANE_COUNT);
    let orders = orders_per_pass::<S>();
    let passes = (count - 1) / orders;
    // The odd orders come first, where the history is shortest.
    macro_rules! with_head {
        ($($length:literal)*) => {
            match count - passes * orders {
                $($length if $length <= orders => head_and_passes::<S, $length>(simd, blocks, passes),)*
                _ => unreachable!(),
            }
        };
    }
    with_head!(1 2 3 4 5 6 7 8);
}

#[inline(always)]
fn head_and_passes<S: Simd, const HEAD: usize>(simd: S, blocks: &mut [History<S>], passes: usize) {
    let orders = orders_per_pass::<S>();
    for [a, q] in blocks.iter_mut() {
        let mut head = [a[0]; HEAD];
        head.copy_from_slice(&a[1..HEAD + 1]);
        finish(simd, &mut head, (1, HEAD), &a[1..]);
        q[1..HEAD + 1].copy_from_slice(&head);
    }
    for pass in 0..passes {
        let first = HEAD + 1 + pass * orders;
        for [a, q] in blocks.iter_mut() {
            // q_0 is 1, so its terms are the a themselves.
            let mut sums = [a[0]; MAX_ORDERS];
            sums.copy_from_slice(&a[first..][..MAX_ORDERS]);
            slide(
                simd,
                &mut sums,
                (pass + HEAD / orders, HEAD % orders),
                // SAFETY: `slide` takes first - 1 steps, so it asks for offsets from 2 - first to
                // orders - 1. The index is at least 1, and within the sums' slice just above.
                #[inline(always)]
                |offset| unsafe { *a.as_ptr().add(first - 1).offset(offset) },
                // SAFETY: j + 1 < first, which is within `a`, and `q` is as long.
                #[inline(always)]
                |j| unsafe { *q.get_unchecked(j + 1) },
            );
            finish(simd, &mut sums, (first, orders), &a[1..]);
            q[first..][..orders].copy_from_slice(&sums[..orders]);
        }
    }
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
    scale_by_powers(simd, &mut a[1..count + 1], factor);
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
