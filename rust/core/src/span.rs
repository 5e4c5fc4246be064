//! A range of exposures, across which tables are Chebyshev series.

/// The largest half-width of a cell, in ln(exposure).
pub const MAX_HALF_WIDTH: f64 = 0.06;
/// The most half-width × |d ln x_m / d ln(exposure)|, which is at most the count for a law without
/// gaps. The series amplifies rounding errors by e to twice this.
pub const MAX_REACH: f64 = 5.0;
pub const MAX_DEGREES: usize = 28;

/// The largest half-width of a cell, where ln x_m falls by up to `steepness` for a unit of it.
pub fn widest_cell(steepness: f64) -> f64 {
    (0.8 * MAX_REACH / steepness.max(1.0)).min(MAX_HALF_WIDTH)
}

/// A range of exposures, as factors on the breaks.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub center: f64,
    /// In ln(exposure).
    pub half_width: f64,
}

impl Span {
    pub fn between(lowest: f64, highest: f64) -> Self {
        let half_width = 0.5 * (highest / lowest).ln();
        Self { center: lowest * half_width.exp(), half_width }
    }

    pub fn is_exact(self) -> bool {
        self.half_width == 0.0
    }

    /// The argument of the Chebyshev polynomials, in [-1, 1].
    pub fn position(self, exposure: f64) -> f64 {
        if self.is_exact() { 0.0 } else { (exposure / self.center).ln() / self.half_width }
    }
}

/// T_0, T_1, ... at `position`.
pub fn chebyshev(position: f64) -> impl Iterator<Item = f64> {
    let next = move |&(now, before): &(f64, f64)| Some((2.0 * position * now - before, now));
    std::iter::successors(Some((1.0, position)), next).map(|(now, _)| now)
}
