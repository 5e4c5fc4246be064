//! RealFFT for `f64`. In a crate of its own, its generic code compiles once and beside the core.

use std::cell::RefCell;

use realfft::RealFftPlanner;
pub use realfft::num_complex::Complex64;

/// The plans of longer transforms are too large to keep.
const KEPT_LENGTH: usize = 1 << 22;

thread_local! {
    static PLANNER: RefCell<RealFftPlanner<f64>> = RefCell::new(RealFftPlanner::new());
}

fn with_planner<T>(length: usize, plan: impl FnOnce(&mut RealFftPlanner<f64>) -> T) -> T {
    if length > KEPT_LENGTH {
        plan(&mut RealFftPlanner::new())
    } else {
        PLANNER.with_borrow_mut(plan)
    }
}

/// The shortest fast length of at least `least`.
pub fn fast_length(least: usize) -> usize {
    let doubled = |odd: usize| odd * least.div_ceil(odd).max(16).next_power_of_two();
    [1, 3, 9].map(doubled).into_iter().min().expect("there are three")
}

/// Σ signal[n] e^(-2πi j n / N), for j up to N / 2. The signal is spoilt.
pub fn forward(signal: &mut [f64]) -> Vec<Complex64> {
    let plan = with_planner(signal.len(), |planner| planner.plan_fft_forward(signal.len()));
    let mut spectrum = plan.make_output_vec();
    plan.process(signal, &mut spectrum).expect("the plan made its own output");
    spectrum
}

/// N times the signal that has this spectrum, which is spoilt.
pub fn inverse(spectrum: &mut [Complex64], signal: &mut [f64]) {
    let plan = with_planner(signal.len(), |planner| planner.plan_fft_inverse(signal.len()));
    (spectrum[0].im, spectrum[signal.len() / 2].im) = (0.0, 0.0);
    plan.process(spectrum, signal).expect("the spectrum is that of a real signal of this length");
}
