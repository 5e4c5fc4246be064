//! The recursion as it is written down: slow, and of any range.

use crate::special::wide::Magnitude;

/// q_0..=q_k from a_1..=a_k. Entry 0 of `a` is not read.
pub fn ratios<M: Magnitude>(a: &[M]) -> Vec<M> {
    let mut q = Vec::with_capacity(a.len());
    q.push(M::from(1.0));
    for n in 1..a.len() {
        if n % 256 == 0 {
            crate::interrupt::check();
        }
        q.push(M::convolve(&a[1..=n], &q).times(1.0 / n as f64));
    }
    q
}
