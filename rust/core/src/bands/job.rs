//! What every task of a call reads, and the share of the result that it gives.

use super::layout::Cell;
use super::{Bands, Sources};
use crate::kernel::Evaluation;
use crate::laws::View;

#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub bands: &'a Bands,
    pub spectra: &'a [Sources<'a>],
    pub maps: &'a [&'a [f64]],
    pub parameters: usize,
    pub gradient: bool,
    pub pixels: bool,
}

/// A task's share of the result. Its maps are for its own pixels, from the place `first` on.
pub(super) struct Share {
    pub first: usize,
    pub result: Evaluation,
    /// For each spectrum, by each term's first `orders` values.
    pub by_terms: Vec<Vec<f64>>,
    pub orders: usize,
}

impl Call<'_> {
    pub fn zeros(self, pixels: usize) -> Evaluation {
        let maps = if self.gradient { self.maps.len() } else { 0 };
        Evaluation {
            log_like: 0.0,
            gradient: vec![0.0; if self.gradient { self.parameters } else { 0 }],
            pixels: vec![0.0; if self.pixels { pixels } else { 0 }],
            slopes: vec![vec![0.0; pixels]; maps],
        }
    }

    /// The gradient by the shares takes the sources' weights one order past the count.
    pub fn view<'a>(self, sources: &Sources<'a>, exposure: f64, count: usize) -> View<'a> {
        let (max_order, instructions) = (count + 1, self.bands.instructions);
        View { psf: sources.psf, exposure, max_order, derivatives: self.gradient, instructions }
    }

    pub fn cell_view<'a>(self, sources: &Sources<'a>, cell: &Cell) -> View<'a> {
        self.view(sources, sources.exposure(cell.centers.iter().copied()), cell.max_count)
    }
}
