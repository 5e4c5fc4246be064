//! A Markov chain of the No-U-Turn sampler. nuts-rs integrates it and adapts its step and its
//! low-rank mass matrix.
//!
//! Its chains cannot move between threads, so each lives on one of its own and waits for orders.

mod density;

use std::cell::RefCell;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};

use density::{Density, Log};
use nptf_core::{Error, Fit};
use nuts_rs::rand::SeedableRng;
use nuts_rs::rand::rngs::ChaCha8Rng;
use nuts_rs::{Chain as _, CpuMath, LowRankNutsSettings, Settings};

#[derive(Clone, Copy)]
pub struct Options {
    pub seed: u64,
    /// The number of first draws during which the chain adapts.
    pub tune: u64,
    pub target_accept: f64,
    /// A draw takes at most 2^this steps.
    pub max_depth: u64,
}

pub struct Draw {
    pub position: Vec<f64>,
    pub log_density: f64,
    /// A path that only met the edge of the model's domain does not count.
    pub is_divergent: bool,
    pub calls: u64,
    pub step_size: f64,
}

/// How many draws to make, and on how many threads to evaluate each step.
type Order = (usize, usize);
type Reply = Result<Vec<Draw>, Error>;

pub struct Chain(Mutex<(Sender<Order>, Receiver<Reply>)>);

impl Chain {
    /// The chain's thread ends when it is dropped.
    pub fn start(fit: Arc<Fit>, position: Vec<f64>, options: Options) -> Result<Self, Error> {
        let ((orders, inbox), (outbox, replies)) = (channel(), channel());
        let work = move || {
            if let Err(error) = serve(&fit, &position, options, &inbox, &outbox) {
                // No one may be listening any more.
                let _ = outbox.send(Err(error));
            }
        };
        // A user's function may recurse as deeply as on Python's own threads.
        let thread = std::thread::Builder::new().stack_size(8 << 20).spawn(work);
        thread.map_err(|error| Error::Foreign(error.into()))?;
        Ok(Self(Mutex::new((orders, replies))))
    }

    pub fn advance(&self, draws: usize, threads: usize) -> Reply {
        let ended = || Error::Foreign("a chain of the sampler has failed".into());
        let channels = self.0.lock().map_err(|_| ended())?;
        // If the thread has ended, its reason may still be waiting among the replies.
        let _ = channels.0.send((draws, threads));
        channels.1.recv().map_err(|_| ended())?
    }
}

fn serve(
    fit: &Fit,
    start: &[f64],
    options: Options,
    orders: &Receiver<Order>,
    replies: &Sender<Reply>,
) -> Result<(), Error> {
    let mut settings = LowRankNutsSettings {
        num_tune: options.tune,
        maxdepth: options.max_depth,
        ..Default::default()
    };
    settings.adapt_options.step_size_settings.target_accept = options.target_accept;
    settings.adapt_options.mass_matrix_options.eigval_cutoff = 1.2;
    let log = RefCell::new(Log::default());
    let failure = |cause| log.borrow_mut().error.take().unwrap_or(Error::Foreign(cause));
    let density = Density { fit, dimensions: start.len(), log: &log };
    let mut chain = settings
        .new_chain(0, CpuMath::new(density), &mut ChaCha8Rng::seed_from_u64(options.seed))
        .map_err(|error| failure(error.into()))?;
    let mut start = Some(start);
    for (count, threads) in orders {
        log.borrow_mut().threads = threads;
        if let Some(position) = start.take() {
            chain.set_position(position).map_err(|error| failure(error.into()))?;
        }
        let mut draws = Vec::with_capacity(count);
        for _ in 0..count {
            let (position, progress) = chain.draw().map_err(|error| failure(error.into()))?;
            let log = &mut *log.borrow_mut();
            // The sampler's change of coordinates may round the point that it stays at.
            let distance = |point: &[f64]| {
                point.iter().zip(&position).map(|(a, b)| (a - b).abs()).sum::<f64>()
            };
            let nearest =
                log.visited.drain(..).min_by(|a, b| distance(&a.0).total_cmp(&distance(&b.0)));
            let (_, log_density) = nearest.expect("a chain has been at its own position");
            log.visited.push((position.to_vec(), log_density));
            draws.push(Draw {
                position: position.into(),
                log_density,
                is_divergent: progress.diverging && !log.is_outside,
                calls: std::mem::take(&mut log.calls),
                step_size: progress.step_size,
            });
        }
        if replies.send(Ok(draws)).is_err() {
            break;
        }
    }
    Ok(())
}
