//! The non-Poissonian template likelihood of Mishra-Sharma, Rodd and Safdi (arXiv:1612.03173).
//!
//! In a call of a [`Fit`], a [`graph`] turns θ into norms, laws and shapes. A [`Likelihood`] then
//! builds each population's table of x_m, and runs the recursion for p_k in every pixel.
//! `docs/method.md` derives the formulas.

mod bands;
mod columns;
mod error;
mod exposure;
mod fit;
pub mod graph;
pub mod interrupt;
mod kernel;
mod laws;
mod layout;
mod likelihood;
mod peak;
mod psf;
mod recursion;
mod series;
pub mod simd;
mod span;
mod special;
mod terms;
pub mod threads;

pub use bands::{Bands, MAX_BAND_COUNTS, Spectrum};
pub use error::Error;
pub use fit::{Factor, Fit, tabulate};
pub use kernel::{Evaluation, Kernel, Request};
pub use laws::{Form, MAX_COUNT, MAX_ORDER, Population, log_source_table};
pub use likelihood::{Likelihood, Options};
pub use peak::peak_multiply_adds_per_second;
pub use psf::Psf;
pub use simd::InstructionSet;
