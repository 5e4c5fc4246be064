//! n q_n = Σ a_m q_(n-m), with q_n = p_n / p_0, a_m = m x_m, and the Poissonian mean added to a_1.
//!
//! Every term is positive, so only range is a danger. The fast forms say when they left it.

pub mod any_range;
pub mod bright;
pub mod contour;
pub mod faint;
pub mod plain;

use pulp::Simd;

/// The most orders that one pass over the history can compute.
const MAX_ORDERS: usize = 8;

/// Orders a pass: each takes two registers, its sum and a place in the window.
const fn orders_per_pass<S: Simd>() -> usize {
    if S::REGISTER_COUNT >= 32 { MAX_ORDERS } else { 7 }
}

/// `sums[i] += Σ_j a(i - j) q(j)` for `j < odd_steps + turns × orders`: the inner loop of both fast
/// forms. `odd_steps` is a constant below the number of orders.
///
/// The `a` that a step needs are those of the step before and one more, so they stay in a ring of
/// registers, and a step costs two loads.
#[inline(always)]
fn slide<S: Simd>(
    simd: S,
    sums: &mut [S::f64s; MAX_ORDERS],
    (turns, odd_steps): (usize, usize),
    a: impl Fn(isize) -> S::f64s,
    q: impl Fn(usize) -> S::f64s,
) {
    let orders = orders_per_pass::<S>();
    let mut ring = [simd.splat_f64s(0.0); MAX_ORDERS];
    macro_rules! fill {
        ($($i:literal)*) => {$(if $i < orders { ring[$i] = a($i) })*};
    }
    fill!(1 2 3 4 5 6 7);
    // Unrolled by hand, so that the ring turns without moving a register.
    macro_rules! turn {
        ($j:expr, $steps:expr) => { turn!($j, $steps, 0 1 2 3 4 5 6 7) };
        ($j:expr, $steps:expr, $($phase:literal)*) => {$(
            if $phase < $steps {
                ring[(orders - $phase) % orders] = a(-(($j + $phase) as isize));
                let history = q($j + $phase);
                for i in 0..orders {
                    let factor = ring[(i + orders - $phase) % orders];
                    sums[i] = simd.mul_add_e_f64s(factor, history, sums[i]);
                }
            }
        )*};
    }
    for turn in 0..turns {
        turn!(turn * orders, orders);
    }
    turn!(turns * orders, odd_steps);
}

/// How often to halve t, in the generating function, to bring a_1 below twice the count.
///
/// q_n then becomes q_n / 2^(n × halvings), which keeps a large mean from overflowing.
fn halvings(first_term: f64, count: usize) -> i64 {
    let excess = first_term / count as f64;
    if excess >= 2.0 { (excess.to_bits() >> 52) as i64 - 1023 } else { 0 }
}
