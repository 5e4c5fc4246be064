//! The processor's peak rate of multiply-adds, which sets the arithmetic floor of a call.

use std::hint::black_box;
use std::time::Instant;

use pulp::{Simd, WithSimd};

use crate::simd::InstructionSet;

/// Enough independent sums to hide the latency of two units, and few enough for 16 registers.
const SUMS: usize = 12;
const ROUNDS: usize = 200_000;

struct Burst;

impl WithSimd for Burst {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        let factor = black_box(simd.splat_f64s(0.5));
        let offset = black_box(simd.splat_f64s(1.0));
        let start = Instant::now();
        let mut sums = black_box([offset; SUMS]);
        for _ in 0..ROUNDS {
            for sum in &mut sums {
                *sum = simd.mul_add_e_f64s(*sum, factor, offset);
            }
        }
        let mut total = offset;
        for sum in sums {
            total = simd.add_f64s(total, sum);
        }
        black_box(total);
        (ROUNDS * SUMS * S::F64_LANES) as f64 / start.elapsed().as_secs_f64()
    }
}

/// The best of several bursts of independent multiply-adds in registers, on one core.
pub fn peak_multiply_adds_per_second(instructions: InstructionSet) -> f64 {
    (0..50).map(|_| instructions.run(Burst)).fold(0.0, f64::max)
}
