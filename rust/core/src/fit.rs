//! ln L as a function of θ: a graph that feeds the likelihoods of one or more maps.

use std::sync::Arc;

use crate::error::Error;
use crate::graph::Graph;
use crate::likelihood::{Likelihood, Request};
use crate::threads;

/// A map's likelihood, with the steps of the graph that give its parameters and, if its templates
/// move, its whole Poissonian mean and each population's template.
pub struct Factor {
    pub likelihood: Arc<Likelihood>,
    pub parameters: usize,
    pub maps: Vec<usize>,
}

pub struct Fit {
    graph: Arc<Graph>,
    factors: Vec<Factor>,
    /// Steps whose entries are added to ln L, such as a prior's logarithm.
    addends: Vec<usize>,
    cost: f64,
}

impl Fit {
    pub fn new(
        graph: Arc<Graph>,
        factors: Vec<Factor>,
        addends: Vec<usize>,
    ) -> Result<Self, Error> {
        graph.check_steps(&addends)?;
        for factor in &factors {
            graph.check_steps(&[&[factor.parameters], &factor.maps[..]].concat())?;
        }
        let cost = graph.cost() + factors.iter().map(|f| f.likelihood.cost()).sum::<f64>();
        Ok(Self { graph, factors, addends, cost })
    }

    /// A rough number of clock cycles for one call.
    pub fn cost(&self) -> f64 {
        self.cost
    }

    pub fn value(&self, theta: &[f64], threads: usize) -> Result<f64, Error> {
        Ok(self.evaluate(theta, false, threads)?.0)
    }

    /// Where ln L is -inf, the gradient is zero.
    pub fn value_and_gradient(
        &self,
        theta: &[f64],
        threads: usize,
    ) -> Result<(f64, Vec<f64>), Error> {
        self.evaluate(theta, true, threads)
    }

    fn evaluate(
        &self,
        theta: &[f64],
        gradient: bool,
        threads: usize,
    ) -> Result<(f64, Vec<f64>), Error> {
        let mut trace = self.graph.evaluate(theta)?;
        let (mut total, mut seeds) = (0.0, vec![]);
        for &step in &self.addends {
            total += trace.value(step).iter().sum::<f64>();
            seeds.push((step, vec![1.0; trace.value(step).len()]));
        }
        for Factor { likelihood, parameters, maps } in &self.factors {
            let request = Request { gradient, pixels: false, slopes: !maps.is_empty() };
            let given: Vec<_> = maps.iter().map(|&step| trace.value(step)).collect();
            let result = likelihood.evaluate_with_maps(
                trace.value(*parameters),
                &given,
                request,
                threads,
            )?;
            total += result.log_like;
            if gradient {
                seeds.push((*parameters, result.gradient));
                seeds.extend(maps.iter().copied().zip(result.slopes));
            }
        }
        if !total.is_finite() {
            return Ok((f64::NEG_INFINITY, vec![0.0; if gradient { theta.len() } else { 0 }]));
        }
        Ok((total, if gradient { trace.pull_back(&seeds)? } else { vec![] }))
    }

    /// ln L for each of `rows`.
    pub fn values(&self, rows: &[&[f64]], threads: usize) -> Result<Vec<f64>, Error> {
        let worthwhile = threads::worthwhile(threads, self.cost * rows.len() as f64);
        let shares_rows = rows.len() >= threads && self.graph.useful_threads(threads) == threads;
        let (across, within) = if shares_rows { (worthwhile, 1) } else { (1, threads) };
        threads::map(across, rows.len(), |row| self.value(rows[row], within)).collect()
    }
}

/// The values of some steps, end to end, for each of `rows`.
pub fn tabulate(
    graph: &Graph,
    steps: &[usize],
    rows: &[&[f64]],
    threads: usize,
) -> Result<Vec<Vec<f64>>, Error> {
    graph.check_steps(steps)?;
    let row = |row: usize| {
        let trace = graph.evaluate(rows[row])?;
        Ok(steps.iter().flat_map(|&step| trace.value(step)).copied().collect())
    };
    let threads =
        threads::worthwhile(graph.useful_threads(threads), graph.cost() * rows.len() as f64);
    threads::map(threads, rows.len(), row).collect()
}
