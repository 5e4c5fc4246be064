//! A Markov chain over single sources and the parameters θ of their populations.
//!
//! An iteration moves the sources at fixed θ, and then θ at fixed sources. A graph of `nptf-core`
//! gives all that depends on θ as maps and tables, so no law or shape is known here.
//! `docs/method.md` has the model and the moves.

mod band;
mod beam;
mod births;
mod carry;
mod chain;
mod conditional;
mod hamiltonian;
mod image;
mod local;
mod logs;
mod nursery;
mod prefetch;
mod scene;
mod shifts;
mod sky;
mod start;
mod surface;

pub use band::{Band, Fitted};
pub use beam::Beam;
pub use chain::{Draws, Process, Row};
pub use hamiltonian::Block;
pub use scene::{Cells, Population, Scene};
pub use shifts::{Scaling, Shifts};
pub use sky::Effort;
pub use surface::{Place, Quad, Surface};

type Random = rand::rngs::Xoshiro256PlusPlus;
