//! What a source table depends on: the source-count law and the PSF.

use crate::error::{Error, check_entries, check_length};

/// dN/dS as a broken power law that equals `amplitude` at its highest break.
#[derive(Clone, Copy, Debug)]
pub struct Population<'a> {
    pub amplitude: f64,
    /// From the brightest segment to the faintest.
    pub indices: &'a [f64],
    /// In counts, from the highest to the lowest.
    pub breaks: &'a [f64],
}

impl<'a> Population<'a> {
    pub fn parameter_count(breaks: usize) -> usize {
        2 * breaks + 2
    }

    /// Reads `[amplitude, indices..., breaks...]`.
    pub fn from_parameters(parameters: &'a [f64]) -> Result<Self, Error> {
        if parameters.len() < 4 || parameters.len() % 2 == 1 {
            return Err(Error::Invalid(format!(
                "a population with k breaks has 2k + 2 parameters and k >= 1, not {} parameters",
                parameters.len()
            )));
        }
        let (indices, breaks) = parameters[1..].split_at(parameters.len() / 2);
        Ok(Self { amplitude: parameters[0], indices, breaks })
    }

    /// Whether the breaks are in order and finitely many sources give a photon.
    pub fn is_in_domain(&self) -> bool {
        self.amplitude.is_finite()
            && self.amplitude >= 0.0
            && self.indices.iter().chain(self.breaks).all(|value| value.is_finite())
            && self.indices[0] > 1.0
            && self.indices[self.breaks.len()] < 2.0
            && self.breaks.is_sorted_by(|higher, lower| higher >= lower)
            && self.breaks[self.breaks.len() - 1] > 0.0
    }

    pub(crate) fn index_range(&self) -> (f64, f64) {
        let extreme = |pick: fn(f64, f64) -> f64| self.indices.iter().copied().fold(f64::NAN, pick);
        (extreme(f64::min), extreme(f64::max))
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct PsfNode {
    pub fraction: f64,
    pub ln_fraction: f64,
    pub ln_weight: f64,
}

/// The PSF as flux fractions f with weights df ρ(f) / f.
#[derive(Clone, Debug)]
pub struct Psf {
    pub(crate) nodes: Vec<PsfNode>,
}

impl Psf {
    pub fn new(fractions: &[f64], weights: &[f64]) -> Result<Self, Error> {
        check_length("the list of PSF weights", weights.len(), fractions.len())?;
        check_entries("PSF fractions", "zero or more", fractions, |f| f >= 0.0)?;
        check_entries("PSF weights", "zero or more", weights, |w| w >= 0.0)?;
        let nodes: Vec<_> = std::iter::zip(fractions, weights)
            .filter(|&(&fraction, &weight)| fraction > 0.0 && weight > 0.0)
            .map(|(&fraction, weight)| PsfNode {
                fraction,
                ln_fraction: fraction.ln(),
                ln_weight: weight.ln(),
            })
            .collect();
        if nodes.is_empty() {
            return Err(Error::Invalid("the PSF table has no positive weight".into()));
        }
        Ok(Self { nodes })
    }
}
