//! What a fit asks of the likelihood of a map or of bands, and what it gets back.

use crate::error::Error;

/// A likelihood in terms of norms, laws and maps.
pub trait Kernel: Send + Sync {
    /// The pixels, in the order in which they are visited.
    fn order(&self) -> Vec<usize>;

    /// A rough number of clock cycles for one call.
    fn cost(&self) -> f64;

    /// `maps` are in the [`order`](Self::order) of the visit, and a negative value gives -inf.
    fn evaluate_with_maps(
        &self,
        values: &[f64],
        maps: &[&[f64]],
        request: Request,
        threads: usize,
    ) -> Result<Evaluation, Error>;
}

/// What to compute beside the total.
#[derive(Clone, Copy, Default)]
pub struct Request {
    pub gradient: bool,
    pub pixels: bool,
    /// With the gradient, the derivatives by each pixel's mean and templates.
    pub slopes: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Evaluation {
    pub log_like: f64,
    /// By each parameter. Zero where ln L is -inf.
    pub gradient: Vec<f64>,
    /// ln p for each pixel.
    pub pixels: Vec<f64>,
    /// By the Poissonian mean, then by each source template, in the order of the visit.
    pub slopes: Vec<Vec<f64>>,
}

impl Evaluation {
    /// Turns whatever is impossible into -inf.
    pub(crate) fn tidied(mut self) -> Self {
        // This is a slope too steep for an f64 that met a template of zero.
        self.gradient.iter_mut().filter(|slope| slope.is_nan()).for_each(|slope| *slope = 0.0);
        // NaN arises only as inf - inf, when more photons are expected than an f64 can hold.
        if !self.log_like.is_finite() {
            self.log_like = f64::NEG_INFINITY;
            self.gradient.fill(0.0);
            self.slopes.iter_mut().for_each(|map| map.fill(0.0));
            for value in self.pixels.iter_mut().filter(|value| !value.is_finite()) {
                *value = f64::NEG_INFINITY;
            }
        }
        self
    }

    pub(crate) fn add_totals(&mut self, log_like: f64, gradient: &[f64]) {
        self.log_like += log_like;
        for (sum, value) in self.gradient.iter_mut().zip(gradient) {
            *sum += value;
        }
    }
}
