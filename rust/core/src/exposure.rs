//! Source tables for a cell of pixels with like exposure.
//!
//! Across a cell, each x_m is a Chebyshev series in ln(exposure). A pixel's m x_m is then a sum of
//! *terms*: a weight that belongs to the pixel (template × polynomial) times a row over m. A cell
//! with one exposure has one exact term for each population.

use std::f64::consts::PI;

use crate::population::{Population, Psf};
use crate::source_table::{Source, Table, sum_rows};
use crate::special::wide::Magnitude;

/// The largest half-width of a cell, in ln(exposure).
pub const MAX_HALF_WIDTH: f64 = 0.06;
pub const MAX_NODES: usize = 24;
/// The relative error allowed in each interpolated x_m.
const TOLERANCE: f64 = 1e-7;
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

    pub fn exposure(self, position: f64) -> f64 {
        self.center * (position * self.half_width).exp()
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
    /// The derivatives of `values` by each of the population's parameters, if asked for.
    pub derivatives: Table<f64>,
}

pub struct CellTables {
    /// By rising `first_order`.
    pub terms: Vec<Term>,
    /// How many terms each population has.
    pub degrees: Vec<usize>,
    /// The terms meet the tolerance only below this m.
    pub reliable_orders: usize,
}

impl CellTables {
    pub fn new(
        populations: &[Population],
        psf: &Psf,
        span: Span,
        max_order: usize,
        derivatives: bool,
    ) -> Self {
        let mut tables = Self { terms: vec![], degrees: vec![], reliable_orders: usize::MAX };
        for (which, &population) in populations.iter().enumerate() {
            let source = Source { population, psf, exposure: span.center, max_order, derivatives };
            let series = if span.is_exact() {
                Series {
                    rows: vec![weighted_rows(source)],
                    first_orders: vec![1],
                    reliable: usize::MAX,
                }
            } else {
                Series::checked(source, span)
            };
            tables.reliable_orders = tables.reliable_orders.min(series.reliable);
            tables.degrees.push(series.rows.len());
            for (degree, mut rows) in series.rows.into_iter().enumerate() {
                tables.terms.push(Term {
                    population: which,
                    degree,
                    weight: tables.terms.len(),
                    first_order: series.first_orders[degree],
                    values: rows.remove(0),
                    derivatives: rows,
                });
            }
        }
        tables.terms.sort_by_key(|term| term.first_order);
        tables
    }
}

/// The rows of a [`Term`] at one exposure: the values, then any derivatives.
fn weighted_rows(source: Source) -> Table<f64> {
    fn weigh<M: Magnitude>(table: Table<M>, source: Source) -> Table<f64> {
        let weighted = |row: &[M], factor: f64| {
            let entry = |(x, m): (&M, i32)| x.times(factor).to_f64() * f64::from(m.max(1));
            let flush = |value: f64| if value.abs() < NEGLIGIBLE { 0.0 } else { value };
            row.iter().zip(0..i32::MAX).map(entry).map(flush).collect()
        };
        let amplitude = source.population.amplitude;
        let mut rows: Table<f64> = table.iter().map(|row| weighted(row, amplitude)).collect();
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
    first_orders: Vec<usize>,
    reliable: usize,
}

impl Series {
    /// Adds nodes until the series' own tail shows that it has converged.
    fn checked(source: Source, span: Span) -> Self {
        let mut nodes = Self::expected_nodes(source, span);
        loop {
            let series = Self::fit(source, span, nodes);
            if series.reliable > source.max_order || nodes == MAX_NODES {
                return series;
            }
            nodes = (nodes + nodes / 2).min(MAX_NODES);
        }
    }

    /// x_m follows exposure to the power of an index, and turns from one index to the next over a
    /// range of 1/√m. The series of e^(rate × u) is known.
    fn expected_nodes(source: Source, span: Span) -> usize {
        let (lowest, highest) = source.population.index_range();
        let orders = source.max_order as f64 + 1.0;
        let turn = (source.population.breaks[0] * span.center).min(orders).sqrt();
        let reach = span.half_width * highest.min(orders).max(-lowest).max(turn + 2.0);
        let mut coefficient = 2.0 * reach.exp();
        let converged = |&degree: &usize| {
            coefficient *= 0.5 * reach / degree as f64;
            coefficient < 0.5 * TOLERANCE
        };
        (1..MAX_NODES).find(converged).unwrap_or(MAX_NODES).max(5)
    }

    fn fit(source: Source, span: Span, nodes: usize) -> Self {
        let positions: Vec<f64> =
            (0..nodes).map(|node| (PI * (node as f64 + 0.5) / nodes as f64).cos()).collect();
        let at = |&position| weighted_rows(Source { exposure: span.exposure(position), ..source });
        let samples: Vec<Table<f64>> = positions.iter().map(at).collect();
        let length = samples[0][0].len();
        let mut polynomials: Vec<_> =
            positions.iter().map(|&position| chebyshev(position)).collect();
        let rows: Vec<Table<f64>> = (0..nodes)
            .map(|degree| {
                let scale = if degree == 0 { 1.0 } else { 2.0 } / nodes as f64;
                let factors: Vec<f64> =
                    polynomials.iter_mut().filter_map(|t| Some(scale * t.next()?)).collect();
                let transform = |row: usize| {
                    sum_rows(factors.iter().zip(&samples).map(|(&f, s)| (f, &s[row][..])), length)
                };
                (0..samples[0].len()).map(transform).collect()
            })
            .collect();

        let allowed: Vec<f64> = (0..length)
            .map(|m| TOLERANCE * samples[0][0][m].min(samples[nodes - 1][0][m]) + 10.0 * NEGLIGIBLE)
            .collect();
        let size = |degree: usize, m: usize| rows[degree][0][m].abs();
        // The first missing coefficient, if they go on falling as they do. One alone can pass
        // through zero, so the last two vouch for each other.
        let converged = |m: usize| {
            let fall = ((size(nodes - 1, m) + size(nodes - 2, m))
                / (size(nodes - 2, m) + size(nodes - 3, m)))
            .min(1.0);
            fall * size(nodes - 1, m).max(fall * size(nodes - 2, m)) <= allowed[m]
        };
        let reliable = (0..length).find(|&m| !converged(m)).unwrap_or(usize::MAX);
        let first_needed = |degree: usize| match degree {
            0 => 1,
            _ => (1..length).find(|&m| size(degree, m) > 0.1 * allowed[m]).unwrap_or(length),
        };
        Self { first_orders: (0..nodes).map(first_needed).collect(), reliable, rows }
    }
}
