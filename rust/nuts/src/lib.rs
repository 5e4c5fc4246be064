//! Draws of the No-U-Turn sampler, from nuts-rs.
//!
//! The density must be close to the standard normal one. Paths follow that density exactly, so the
//! step depends on how far the two differ, and not on the number of dimensions. Nothing adapts, so
//! a chain is no more than its last position.

mod density;

use std::cell::RefCell;

use density::{Density, Log};
use nptf_core::{Error, Fit};
use nuts_rs::rand::SeedableRng;
use nuts_rs::rand::rngs::ChaCha8Rng;
use nuts_rs::{
    Chain, CpuMath, FlowNutsSettings, KineticEnergyKind, Settings, StepSizeAdaptMethod,
    WalnutsOptions,
};

#[derive(Clone, Copy)]
pub struct Options {
    pub seed: u64,
    pub step: f64,
    /// A draw takes at most 2^this steps.
    pub max_depth: u64,
    /// A step that changes the energy by more than this is halved (Bou-Rabee et al. 2025).
    pub max_error: f64,
    pub max_halvings: u64,
    pub threads: usize,
}

pub struct Draw {
    pub position: Vec<f64>,
    pub log_density: f64,
    pub energy: f64,
    /// The mean chance of accepting a whole step.
    pub acceptance: f64,
    /// A path that only met the edge of the model's domain does not count.
    pub is_divergent: bool,
    pub calls: u64,
}

pub fn draws(fit: &Fit, start: &[f64], count: usize, options: Options) -> Result<Vec<Draw>, Error> {
    let walnuts = WalnutsOptions {
        max_error: options.max_error,
        max_step_halvings: options.max_halvings,
        ..Default::default()
    };
    let mut settings = FlowNutsSettings {
        num_tune: 0,
        maxdepth: options.max_depth,
        trajectory_kind: KineticEnergyKind::ExactNormal,
        walnuts: (options.max_halvings > 0).then_some(walnuts),
        gradient_clipping: None,
        ..Default::default()
    };
    let steps = &mut settings.adapt_options.step_size_settings;
    steps.adapt_options.method = StepSizeAdaptMethod::Fixed(options.step);
    let log = RefCell::new(Log::default());
    let failure = |cause| log.borrow_mut().error.take().unwrap_or(Error::Foreign(cause));
    let density = Density { fit, dimensions: start.len(), threads: options.threads, log: &log };
    let mut chain = settings
        .new_chain(0, CpuMath::new(density), &mut ChaCha8Rng::seed_from_u64(options.seed))
        .map_err(|error| failure(error.into()))?;
    chain.set_position(start).map_err(|error| failure(error.into()))?;
    let mut draws = Vec::with_capacity(count);
    for _ in 0..count {
        let (position, _, stats, progress) =
            chain.expanded_draw().map_err(|error| failure(error.into()))?;
        let log = &mut *log.borrow_mut();
        draws.push(Draw {
            position: position.into(),
            log_density: stats.point.logp,
            energy: stats.point.energy,
            acceptance: stats.adapt.step_size.mean_tree_accept,
            is_divergent: progress.diverging && !log.is_outside,
            calls: std::mem::take(&mut log.calls),
        });
    }
    Ok(draws)
}
