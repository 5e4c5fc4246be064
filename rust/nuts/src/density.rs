//! A fit as the density that nuts-rs samples.

use std::cell::RefCell;
use std::collections::HashMap;

use nptf_core::{Error, Fit};
use nuts_rs::rand::Rng;
use nuts_rs::{CpuLogpFunc, CpuMathError, HasDims, LogpError};

/// What the density saw during one draw, which the sampler does not pass on.
#[derive(Default)]
pub struct Log {
    pub calls: u64,
    /// Whether the last call was outside the model's domain.
    pub is_outside: bool,
    pub error: Option<Error>,
}

pub struct Density<'a> {
    pub fit: &'a Fit,
    pub dimensions: usize,
    pub threads: usize,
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
            self.fit.value_and_gradient(position, self.threads).map_err(|error| {
                log.error = Some(error);
                Stop::Failed
            })?;
        log.is_outside = !value.is_finite();
        if log.is_outside || !slopes.iter().all(|slope| slope.is_finite()) {
            return Err(Stop::Outside);
        }
        gradient.copy_from_slice(&slopes);
        Ok(value)
    }

    fn expand_vector<R: Rng + ?Sized>(
        &mut self,
        _rng: &mut R,
        position: &[f64],
    ) -> Result<Vec<f64>, CpuMathError> {
        Ok(position.to_vec())
    }

    // The rest tells the sampler that its coordinates are the fit's own.

    fn new_transformation<R: Rng + ?Sized>(
        &mut self,
        _: &mut R,
        _: usize,
        _: u64,
    ) -> Result<(), Stop> {
        Ok(())
    }

    fn init_transformation<R: Rng + ?Sized>(
        &mut self,
        _: &mut R,
        _: &[f64],
        _: &[f64],
        _: u64,
    ) -> Result<(), Stop> {
        Ok(())
    }

    fn transformation_id(&self, _: &()) -> Result<i64, Stop> {
        Ok(0)
    }

    fn inv_transform_normalize(
        &mut self,
        _: &(),
        position: &[f64],
        gradient: &[f64],
        same_position: &mut [f64],
        same_gradient: &mut [f64],
    ) -> Result<f64, Stop> {
        same_position.copy_from_slice(position);
        same_gradient.copy_from_slice(gradient);
        Ok(0.0)
    }

    fn init_from_untransformed_position(
        &mut self,
        _: &(),
        position: &[f64],
        gradient: &mut [f64],
        same_position: &mut [f64],
        same_gradient: &mut [f64],
        _clip: Option<f64>,
    ) -> Result<(f64, f64), Stop> {
        let value = self.logp(position, gradient)?;
        Ok((
            value,
            self.inv_transform_normalize(&(), position, gradient, same_position, same_gradient)?,
        ))
    }

    fn init_from_transformed_position(
        &mut self,
        _: &(),
        same_position: &mut [f64],
        same_gradient: &mut [f64],
        position: &[f64],
        gradient: &mut [f64],
        clip: Option<f64>,
    ) -> Result<(f64, f64), Stop> {
        self.init_from_untransformed_position(
            &(),
            position,
            gradient,
            same_position,
            same_gradient,
            clip,
        )
    }
}
