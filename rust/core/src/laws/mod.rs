//! Source-count laws, and their tables of x_m: the mean number of a population's sources that put
//! m photons in a pixel.

mod broken;
mod nodes;
mod table;

use broken::BrokenPowerLaw;
use nodes::FluxNodes;
pub use table::{Table, View, sum_rows};

use crate::error::Error;
use crate::psf::Psf;
use crate::simd::InstructionSet;
use crate::special::wide::{Magnitude, Wide};

/// The recursion is quadratic in the count: a pixel at this limit takes many seconds.
pub const MAX_COUNT: usize = 1_000_000;

/// How a population's parameters are to be read. The first is always its amplitude.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    /// A broken power law: `[amplitude, indices..., breaks...]`.
    Breaks(usize),
    /// Any law, as a quadrature rule: `[amplitude, n, n values of ln S, n values of ln(dN)]`.
    Nodes,
}

#[derive(Clone, Copy, Debug)]
enum Law<'a> {
    Broken(BrokenPowerLaw<'a>),
    Nodes(FluxNodes<'a>),
}

#[derive(Clone, Copy, Debug)]
pub struct Population<'a> {
    pub amplitude: f64,
    law: Law<'a>,
}

impl<'a> Population<'a> {
    /// Reads the first of `parameters`, and says how many it took.
    pub fn read(form: Form, parameters: &'a [f64]) -> Result<(Self, usize), Error> {
        let length = match form {
            Form::Breaks(0) => {
                return Err(Error::Invalid("a population needs at least one break".into()));
            }
            Form::Breaks(breaks) => breaks,
            Form::Nodes => parameters.get(1).map_or(0, |&nodes| nodes as usize),
        };
        let length = length.saturating_mul(2).saturating_add(2);
        let what = "a population's list of parameters";
        let short = Error::Length { what, found: parameters.len(), expected: length };
        let own = parameters.get(..length).ok_or(short)?;
        let (first, second) = own.split_at(length / 2 + 1);
        let law = match form {
            Form::Breaks(_) => Law::Broken(BrokenPowerLaw { indices: &first[1..], breaks: second }),
            Form::Nodes => Law::Nodes(FluxNodes { ln_counts: &first[2..], ln_numbers: second }),
        };
        Ok((Self { amplitude: own[0], law }, length))
    }

    pub fn is_in_domain(&self) -> bool {
        self.amplitude.is_finite()
            && self.amplitude >= 0.0
            && match self.law {
                Law::Broken(law) => law.is_in_domain(),
                Law::Nodes(law) => law.is_in_domain(),
            }
    }

    /// The table, if the law has a way to it in `f64` that stays in range.
    pub(crate) fn plain_table(self, view: View) -> Option<Table<f64>> {
        match self.law {
            Law::Broken(law) => law.table(view),
            Law::Nodes(_) => None,
        }
    }

    pub(crate) fn wide_table(self, view: View) -> Table<Wide> {
        match self.law {
            Law::Broken(law) => law.table(view).expect("wide numbers have no range to leave"),
            Law::Nodes(law) => vec![law.log_table(view).into_iter().map(Wide::from_ln).collect()],
        }
    }

    /// Adds to the gradient by the law's parameters, which follow the amplitude. A law takes what
    /// it can use: the slopes of ln L along its table's derivative rows, or by each ln x_m.
    pub(crate) fn pull_back(
        self,
        view: View,
        by_rows: impl Iterator<Item = f64>,
        by_logs: impl Iterator<Item = f64>,
        gradient: &mut [f64],
    ) {
        match self.law {
            Law::Broken(law) => {
                let divisors = law.indices.iter().map(|_| &1.0).chain(law.breaks);
                for ((sum, slope), divisor) in gradient.iter_mut().zip(by_rows).zip(divisors) {
                    *sum += slope / divisor;
                }
            }
            Law::Nodes(law) => {
                law.pull_back(view, &by_logs.collect::<Vec<_>>(), &mut gradient[1..])
            }
        }
    }
}

/// ln x_m for m = 1..=`max_order`, with ln Σx_m in entry 0.
pub fn log_source_table(
    population: Population,
    psf: &Psf,
    max_order: usize,
) -> Result<Vec<f64>, Error> {
    if !population.is_in_domain() {
        return Err(Error::Invalid("the source-count law is outside the model's domain".into()));
    }
    if max_order > MAX_COUNT {
        return Err(Error::Invalid(format!("order {max_order} is above the limit of a million")));
    }
    let instructions = InstructionSet::best();
    let view = View { psf, exposure: 1.0, max_order, derivatives: false, instructions };
    let logs: Vec<f64> = match population.plain_table(view) {
        Some(table) => table[0].iter().map(|x| x.ln()).collect(),
        None => population.wide_table(view)[0].iter().map(|x| x.ln()).collect(),
    };
    Ok(logs[..=max_order].iter().map(|ln| ln + population.amplitude.ln()).collect())
}
