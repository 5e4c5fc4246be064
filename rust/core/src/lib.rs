//! The non-Poissonian template likelihood of Mishra-Sharma, Rodd and Safdi (arXiv:1612.03173).
//!
//! A call builds each population's table of x_m ([`source_table`]), then runs the recursion for
//! p_k in every pixel ([`Likelihood`]). `docs/method.md` derives the formulas.

mod columns;
mod error;
mod exposure;
mod layout;
mod likelihood;
mod peak;
mod population;
mod recursion;
mod simd;
mod source_table;
mod special;
mod threads;

pub use error::Error;
pub use likelihood::{Evaluation, Likelihood, MAX_COUNT, Options, Request};
pub use peak::peak_multiply_adds_per_second;
pub use population::{Population, Psf};
pub use simd::InstructionSet;
pub use source_table::log_source_table;
