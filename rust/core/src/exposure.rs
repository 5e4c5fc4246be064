//! Source tables for a cell of pixels with like exposure.
//!
//! Across a cell, each x_m is a Chebyshev series in ln(exposure). A pixel's m x_m is then a sum of
//! *terms*: a weight that belongs to the pixel (template × polynomial) times a row over m. A cell
//! with one exposure has one exact term for each population.

use crate::layout::MAX_LANE_COUNT;
use crate::population::{Population, Psf};
use crate::source_table::{Source, Table};
use crate::special::wide::Magnitude;

/// The largest half-width of a cell, in ln(exposure).
pub const MAX_HALF_WIDTH: f64 = 0.06;
/// The most count × half-width: the series amplifies rounding errors by e to twice this.
pub const MAX_REACH: f64 = 5.0;
pub const MAX_DEGREES: usize = 28;
/// The orders in a chunk of [`CellTables::chunks`].
pub const CHUNK: usize = 8;
/// The size, relative to x_m, of the largest term that is left out of its series.
const TOLERANCE: f64 = 2e-8;
/// Smaller entries cannot reach a probability that is accepted in `f64`, and would be slow.
const NEGLIGIBLE: f64 = 1e-285;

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

pub struct Term {
    pub population: usize,
    pub degree: usize,
    /// Where this term's weight stands in a list by population and then by degree.
    pub weight: usize,
    /// Below this m the term is within the tolerance of zero.
    pub first_order: usize,
    /// A m x_m, with A Σx_m in entry 0.
    pub values: Vec<f64>,
    /// The derivatives of `values` by the amplitude, the indices and ln(breaks), if asked for.
    pub derivatives: Table<f64>,
}

pub struct CellTables {
    /// By rising `first_order`.
    pub terms: Vec<Term>,
    /// How many terms each population has.
    pub degrees: Vec<usize>,
    /// The terms meet the tolerance only below this m.
    pub reliable_orders: usize,
    /// The terms' values again, as blocks of faint pixels read them: by chunk of orders from m = 1,
    /// then by population, then by degree.
    pub chunks: Vec<[f64; CHUNK]>,
    /// How many degrees each population has in each chunk.
    pub chunk_degrees: Vec<usize>,
}

impl CellTables {
    #[inline(always)]
    pub fn new(
        populations: &[Population],
        psf: &Psf,
        span: Span,
        max_order: usize,
        derivatives: bool,
    ) -> Self {
        let (mut terms, mut degrees, mut reliable_orders) = (vec![], vec![], usize::MAX);
        for (which, &population) in populations.iter().enumerate() {
            let source = Source { population, psf, exposure: span.center, max_order, derivatives };
            let series = Series::new(source, span);
            reliable_orders = reliable_orders.min(series.reliable);
            degrees.push(series.rows.len());
            for (degree, mut rows) in series.rows.into_iter().enumerate() {
                terms.push(Term {
                    population: which,
                    degree,
                    weight: terms.len(),
                    first_order: series.first_orders[degree],
                    values: rows.remove(0),
                    derivatives: rows,
                });
            }
        }
        let firsts = (1..max_order.min(MAX_LANE_COUNT) + 1).step_by(CHUNK);
        let mut chunks = Vec::with_capacity(firsts.len() * terms.len());
        let mut chunk_degrees = vec![0; firsts.len() * populations.len()];
        for (first, counts) in firsts.zip(chunk_degrees.chunks_mut(populations.len())) {
            for term in terms.iter().filter(|term| term.first_order < first + CHUNK) {
                let values = &term.values[first..];
                chunks.push(values.first_chunk().copied().unwrap_or_else(|| {
                    std::array::from_fn(|i| values.get(i).copied().unwrap_or(0.0))
                }));
                counts[term.population] += 1;
            }
        }
        terms.sort_by_key(|term| term.first_order);
        Self { terms, degrees, reliable_orders, chunks, chunk_degrees }
    }
}

/// The rows of a [`Term`] at one exposure: the values, then any derivatives.
#[inline(always)]
fn weighted_rows(source: Source) -> Table<f64> {
    #[inline(always)]
    fn weighted<M: Magnitude>(row: &[M], factor: f64) -> Vec<f64> {
        let mut values = vec![0.0; row.len()];
        for (m, (value, x)) in values.iter_mut().zip(row).enumerate() {
            let product = x.times(factor).to_f64() * f64::from((m as i32).max(1));
            *value = if product.abs() < NEGLIGIBLE { 0.0 } else { product };
        }
        values
    }
    #[inline(always)]
    fn weigh<M: Magnitude>(table: Table<M>, source: Source) -> Table<f64> {
        let mut rows = Vec::with_capacity(table.len() + 1);
        for row in &table {
            rows.push(weighted(row, source.population.amplitude));
        }
        if source.derivatives {
            rows.insert(1, weighted(&table[0], 1.0));
        }
        rows
    }
    match source.table::<f64>() {
        Some(table) => weigh(table, source),
        None => weigh(source.wide_table(), source),
    }
}

/// One population's Chebyshev coefficients, by degree.
struct Series {
    rows: Vec<Table<f64>>,
    /// Rising with the degree.
    first_orders: Vec<usize>,
    reliable: usize,
}

impl Series {
    /// A change of exposure only thins the photons, so the table at the center holds its own
    /// derivatives: d(m x_m) / d ln(exposure) = (m + 1) m x_m - m (m + 1) x_(m+1). This sums that
    /// Taylor series until its terms are within the tolerance, as Chebyshev polynomials.
    #[inline(always)]
    fn new(source: Source, span: Span) -> Self {
        if span.is_exact() {
            return Self {
                rows: vec![weighted_rows(source)],
                first_orders: vec![1],
                reliable: usize::MAX,
            };
        }
        let length = source.max_order.max(1) + 1;
        let mut taylor = weighted_rows(Source { max_order: length + MAX_DEGREES, ..source });
        let mut rows: Vec<Table<f64>> = vec![];
        // The power of the position in hand, as a sum of Chebyshev polynomials.
        let mut power = [0.0; MAX_DEGREES + 2];
        power[0] = 1.0;
        let (mut allowed, mut reliable) = (vec![], [0; 2]);
        for order in 0..MAX_DEGREES {
            rows.push(vec![vec![0.0; length]; taylor.len()]);
            for degree in (order % 2..order + 1).step_by(2) {
                for (sums, terms) in rows[degree].iter_mut().zip(&taylor) {
                    for (sum, term) in sums.iter_mut().zip(terms) {
                        *sum += power[degree] * term;
                    }
                }
            }
            for row in &mut taylor {
                differentiate(row, span.half_width / (order + 1) as f64);
            }
            power = times_position(power);
            if order == 0 {
                allowed = allowed_errors(&rows[0][0], &taylor[0]);
            }
            // One term alone can pass through zero, so two in a row must be small.
            reliable = [reliable[1], first_above(&taylor[0], &allowed, 0)];
            if reliable == [length; 2] {
                break;
            }
        }
        let mut first_orders = vec![1; rows.len()];
        let mut first = length;
        for (degree, row) in rows.iter().enumerate().skip(1).rev() {
            first = first_above(&row[0][..first], &allowed, 1);
            first_orders[degree] = first;
        }
        Self { rows, first_orders, reliable: reliable[0].min(reliable[1]) }
    }
}

/// Replaces a row by `factor` times its derivative, which is one entry shorter.
#[inline(always)]
fn differentiate(row: &mut Vec<f64>, factor: f64) {
    let sum = row[0] + row[1];
    for m in 0..row.len() - 1 {
        row[m] = factor * (row[m] + f64::from(m as i32) * (row[m] - row[m + 1]));
    }
    row[0] = factor * sum;
    row.pop();
}

/// s T_j = (T_(j+1) + T_|j-1|) / 2.
fn times_position<const N: usize>(series: [f64; N]) -> [f64; N] {
    let mut product = [0.0; N];
    for (degree, coefficient) in series[..N - 1].iter().enumerate() {
        product[degree + 1] += 0.5 * coefficient;
        product[degree.abs_diff(1)] += 0.5 * coefficient;
    }
    product
}

/// The tolerance, taken of about the smallest value in the cell.
#[inline(always)]
fn allowed_errors(values: &[f64], slopes: &[f64]) -> Vec<f64> {
    let mut allowed = values.to_vec();
    for (value, slope) in allowed.iter_mut().zip(slopes) {
        let fall = *value / (*value + slope.abs() + NEGLIGIBLE);
        *value = TOLERANCE * *value * fall * fall + 1e10 * NEGLIGIBLE;
    }
    allowed
}

/// The first m from `start` on at which `row` is not within `allowed`, or where either ends.
#[inline(always)]
fn first_above(row: &[f64], allowed: &[f64], start: usize) -> usize {
    let end = row.len().min(allowed.len());
    (start..end).find(|&m| !row[m].abs().le(&allowed[m])).unwrap_or(end)
}
