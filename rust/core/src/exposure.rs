//! Source tables for a cell of pixels with like exposure.
//!
//! Across a cell, each x_m is a Chebyshev series in ln(exposure). A pixel's m x_m is then a sum of
//! *terms*: a weight that belongs to the pixel (template × polynomial) times a row over m. A cell
//! with one exposure has one exact term for each population.

use pulp::Simd;

use crate::laws::{Population, Table, View};
use crate::layout::MAX_LANE_COUNT;
use crate::series::{self, NEGLIGIBLE, Series};
use crate::simd::dot;
use crate::span::Span;
use crate::special::wide::Magnitude;

/// The orders in a chunk of [`CellTables::chunks`].
pub const CHUNK: usize = 8;

pub struct Term {
    pub population: usize,
    pub degree: usize,
    /// Where this term stands in a list by population and then by degree.
    pub weight: usize,
    /// Below this m the term is within the tolerance of zero.
    pub first_order: usize,
    /// A m x_m, with A Σx_m in entry 0.
    pub values: Vec<f64>,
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
    /// Each population's A Σx_m, as a series without the terms that are rounding errors.
    pub detected: Vec<Vec<f64>>,
    pub span: Span,
    /// Each population's rows at the center: A m x_m, and for a gradient its derivatives by the
    /// amplitude and along the law's own rows.
    centers: Vec<Table<f64>>,
}

impl CellTables {
    /// `view` is at the center of `span`.
    #[inline(always)]
    pub fn new(populations: &[Population], view: View, span: Span) -> Self {
        let (mut terms, mut degrees, mut reliable_orders) = (vec![], vec![], usize::MAX);
        let mut detected = Vec::with_capacity(populations.len());
        let mut centers = Vec::with_capacity(populations.len());
        let max_order = view.max_order.max(1) + series::extra_orders(span);
        for (which, &population) in populations.iter().enumerate() {
            let center = weighted_rows(population, View { max_order, ..view });
            let series = Series::new(&center[0], span);
            centers.push(center);
            reliable_orders = reliable_orders.min(series.reliable);
            degrees.push(series.rows.len());
            let is_felt = |row: &Vec<f64>| row[0].abs() > 1e-15 * series.rows[0][0];
            let last = series.rows.iter().rposition(is_felt).unwrap_or(0);
            detected.push(series.rows[..=last].iter().map(|row| row[0]).collect());
            for (degree, values) in series.rows.into_iter().enumerate() {
                let (weight, first_order) = (terms.len(), series.first_orders[degree]);
                terms.push(Term { population: which, degree, weight, first_order, values });
            }
        }
        let firsts = (1..view.max_order.min(MAX_LANE_COUNT) + 1).step_by(CHUNK);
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
        Self { terms, degrees, reliable_orders, chunks, chunk_degrees, detected, span, centers }
    }

    /// Adds to the gradient by one population's parameters, from that by its terms' first `length`
    /// values.
    #[inline(always)]
    pub fn pull_back<S: Simd>(
        &self,
        simd: S,
        (which, population): (usize, Population),
        view: View,
        (by_terms, length): (&[f64], usize),
        gradient: &mut [f64],
    ) {
        let first: usize = self.degrees[..which].iter().sum();
        let by_terms = &by_terms[first * length..][..self.degrees[which] * length];
        let (by_center, rows) =
            (series::pull_back(by_terms, length, self.span), &self.centers[which]);
        let mut by_rows = Vec::with_capacity(rows.len());
        for row in &rows[1..] {
            by_rows.push(dot(simd, row, &by_center));
        }
        gradient[0] += by_rows[0];
        let by_logs = rows[0].iter().zip(&by_center).map(|(value, slope)| value * slope);
        population.pull_back(view, by_rows.into_iter().skip(1), by_logs, &mut gradient[1..]);
    }
}

#[inline(always)]
fn weighted_rows(population: Population, view: View) -> Table<f64> {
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
    fn weigh<M: Magnitude>(table: Table<M>, amplitude: f64, view: View) -> Table<f64> {
        let mut rows = Vec::with_capacity(table.len() + 1);
        for row in &table {
            rows.push(weighted(row, amplitude));
        }
        if view.derivatives {
            rows.insert(1, weighted(&table[0], 1.0));
        }
        rows
    }
    match population.plain_table(view) {
        Some(table) => weigh(table, population.amplitude, view),
        None => weigh(population.wide_table(view), population.amplitude, view),
    }
}
