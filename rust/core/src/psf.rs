//! The point-spread function, as a source table sees it.

use crate::error::{Error, check_entries, check_length};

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
