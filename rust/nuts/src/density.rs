//! A fit as the density that nuts-rs samples.

use std::cell::RefCell;
use std::collections::HashMap;

use nptf_core::{Error, Fit};
use nuts_rs::{CpuLogpFunc, CpuMathError, HasDims, LogpError};

/// What the density saw during one draw, which the sampler does not pass on.
#[derive(Default)]
pub struct Log {
    pub threads: usize,
    /// Each position, with ln of the density there.
    pub visited: Vec<(Vec<f64>, f64)>,
    pub calls: u64,
    /// Whether the last call was outside the model's domain.
    pub is_outside: bool,
    pub error: Option<Error>,
}

pub struct Density<'a> {
    pub fit: &'a Fit,
    pub dimensions: usize,
    pub log: &'a RefCell<Log>,
}

#[derive(Debug, thiserror::Error)]
pub enum Stop {
    #[error("the point is outside the model's domain")]
    Outside,
    #[error("the likelihood failed")]
    Failed,
}

impl LogpError for Stop {
    fn is_recoverable(&self) -> bool {
        matches!(self, Self::Outside)
    }
}

impl HasDims for Density<'_> {
    fn dim_sizes(&self) -> HashMap<String, u64> {
        ["unconstrained_parameter", "dim"].map(|name| (name.into(), self.dimensions as u64)).into()
    }
}

impl CpuLogpFunc for Density<'_> {
    type LogpError = Stop;
    type FlowParameters = ();
    type ExpandedVector = Vec<f64>;

    fn dim(&self) -> usize {
        self.dimensions
    }

    fn logp(&mut self, position: &[f64], gradient: &mut [f64]) -> Result<f64, Stop> {
        let log = &mut *self.log.borrow_mut();
        log.calls += 1;
        let (value, slopes) =
            self.fit.value_and_gradient(position, log.threads).map_err(|error| {
                log.error = Some(error);
                Stop::Failed
            })?;
        log.is_outside = !value.is_finite();
        if log.is_outside || !slopes.iter().all(|slope| slope.is_finite()) {
            return Err(Stop::Outside);
        }
        gradient.copy_from_slice(&slopes);
        log.visited.push((position.to_vec(), value));
        Ok(value)
    }

    fn expand_vector<R: nuts_rs::rand::Rng + ?Sized>(
        &mut self,
        _rng: &mut R,
        position: &[f64],
    ) -> Result<Vec<f64>, CpuMathError> {
        Ok(position.to_vec())
    }
}
