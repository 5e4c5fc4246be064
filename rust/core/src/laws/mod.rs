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

/// In a pixel. One at this limit takes a few gigabytes.
pub const MAX_COUNT: usize = 10_000_000;
/// Of a table or of a whole distribution, whose cost is quadratic in it.
pub const MAX_ORDER: usize = 1_000_000;

/// How a population's parameters are to be read. The first is always its amplitude.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    /// A broken power law: `[amplitude, indices..., breaks...]`.
    Breaks(usize),
    /// Any law, as a quadrature rule: `[amplitude, n, n values of ln S, n values of ln(dN)]`.
    Nodes,
    /// As `Nodes`, for one of several terms whose sum is a population. Its template may be negative.
    Layer,
}

impl Form {
    /// Whether a template may have this value.
    pub fn allows(self, template: f64) -> bool {
        template.is_finite() && (template >= 0.0 || self == Self::Layer)
    }

    /// The lowest value of a template, if the highest is `highest`.
    pub fn lowest(self, highest: f64) -> f64 {
        if self == Self::Layer { -highest } else { 0.0 }
    }
}

#[derive(Clone, Copy, Debug)]
enum Law<'a> {
    Broken(BrokenPowerLaw<'a>),
    Nodes(FluxNodes<'a>),
}

#[derive(Clone, Copy, Debug)]
pub struct Population<'a> {
    pub amplitude: f64,
    pub form: Form,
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
            Form::Nodes | Form::Layer => parameters.get(1).map_or(0, |&nodes| nodes as usize),
        };
        let length = length.saturating_mul(2).saturating_add(2);
        let what = "a population's list of parameters";
        let short = Error::Length { what, found: parameters.len(), expected: length };
        let own = parameters.get(..length).ok_or(short)?;
        let (first, second) = own.split_at(length / 2 + 1);
        let law = match form {
            Form::Breaks(_) => Law::Broken(BrokenPowerLaw { indices: &first[1..], breaks: second }),
            Form::Nodes | Form::Layer => {
                Law::Nodes(FluxNodes { ln_counts: &first[2..], ln_numbers: second })
            }
        };
        Ok((Self { amplitude: own[0], form, law }, length))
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

    /// `wide_table`, by the faster way if that is in range.
    pub(crate) fn any_table(self, view: View) -> Table<Wide> {
        let widened = |row: Vec<f64>| row.into_iter().map(Wide::from).collect();
        match self.plain_table(view) {
            Some(table) => table.into_iter().map(widened).collect(),
            None => self.wide_table(view),
        }
    }

    /// Adds to the gradient by all its parameters, from that by each x_m of one pixel. Gives the
    /// derivative by the pixel's template.
    pub(crate) fn pull_back_wide(
        self,
        view: View,
        (table, template): (&Table<Wide>, f64),
        by_entries: &[Wide],
        gradient: &mut [f64],
    ) -> f64 {
        let weigh = |row: &Vec<Wide>| {
            row.iter().zip(by_entries).fold(Wide::from(0.0), |sum, (&x, &by)| sum + x * by)
        };
        let (slope, factor) = (weigh(&table[0]), Wide::from(template).times(self.amplitude));
        gradient[0] += slope.times(template).to_f64();
        let by_rows = table[1..].iter().map(|row| (weigh(row) * factor).to_f64());
        let by_logs = table[0].iter().zip(by_entries).map(|(&x, &by)| (x * by * factor).to_f64());
        self.pull_back(view, by_rows, by_logs, &mut gradient[1..]);
        slope.times(self.amplitude).to_f64()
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

/// a_1..=a_count of one pixel, with -ln p_0 in entry 0.
pub fn recursion_terms<M: Magnitude>(
    mean: f64,
    populations: &[Population],
    templates: &[f64],
    tables: &[Table<M>],
    count: usize,
) -> Vec<M> {
    let mut a = vec![M::from(0.0); count + 1];
    for ((population, &template), table) in populations.iter().zip(templates).zip(tables) {
        let factor = M::from(template).times(population.amplitude);
        for (m, (sum, &x)) in a.iter_mut().zip(&table[0]).enumerate() {
            *sum = *sum + (factor * x).times(m.max(1) as f64);
        }
    }
    for sum in a.iter_mut().take(2) {
        *sum = *sum + M::from(mean);
    }
    a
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
    if max_order > MAX_ORDER {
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
