//! ln L as a function of θ: a graph that feeds the likelihoods of one or more maps.

use std::borrow::Cow;
use std::sync::Arc;

use crate::error::{Error, check_length};
use crate::graph::Graph;
use crate::kernel::{Evaluation, Kernel, Request};
use crate::threads;

/// A kernel, with the steps of the graph that give its parameters and any maps that it takes.
pub struct Factor {
    pub likelihood: Arc<dyn Kernel>,
    pub parameters: usize,
    pub maps: Vec<usize>,
}

pub struct Fit {
    graph: Arc<Graph>,
    factors: Vec<Factor>,
    /// For each factor, where its pixels stand in the graph's maps. Empty if they are in order.
    places: Vec<Vec<usize>>,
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
        Ok(Self { graph, places: vec![vec![]; factors.len()], factors, addends, cost })
    }

    /// The same graph, feeding kernels of the same pixels that visit them in another order.
    pub fn with_kernels(&self, kernels: Vec<Arc<dyn Kernel>>) -> Result<Self, Error> {
        check_length("the list of kernels", kernels.len(), self.factors.len())?;
        let (mut factors, mut all_places) = (vec![], vec![]);
        for ((old, old_places), likelihood) in self.factors.iter().zip(&self.places).zip(kernels) {
            let mut places = vec![];
            if !old.maps.is_empty() {
                let (before, after) = (old.likelihood.order(), likelihood.order());
                check_length("a kernel's list of pixels", after.len(), before.len())?;
                let mut by_pixel = vec![0; before.len()];
                for (place, pixel) in before.into_iter().enumerate() {
                    by_pixel[pixel] = *old_places.get(place).unwrap_or(&place);
                }
                places = after.into_iter().map(|pixel| by_pixel[pixel]).collect();
            }
            factors.push(Factor { likelihood, parameters: old.parameters, maps: old.maps.clone() });
            all_places.push(places);
        }
        let fit = Self::new(self.graph.clone(), factors, self.addends.clone())?;
        Ok(Self { places: all_places, ..fit })
    }

    /// A rough number of clock cycles for one call.
    pub fn cost(&self) -> f64 {
        self.cost
    }

    pub fn value(&self, theta: &[f64], threads: usize) -> Result<f64, Error> {
        Ok(self.evaluate(theta, Request::default(), threads)?.log_like)
    }

    /// ln p of each pixel, kernel after kernel. They mean nothing where ln L is -inf.
    pub fn pixel_values(&self, theta: &[f64], threads: usize) -> Result<Evaluation, Error> {
        self.evaluate(theta, Request { pixels: true, ..Request::default() }, threads)
    }

    /// Where ln L is -inf, the gradient is zero.
    pub fn value_and_gradient(
        &self,
        theta: &[f64],
        threads: usize,
    ) -> Result<(f64, Vec<f64>), Error> {
        let result =
            self.evaluate(theta, Request { gradient: true, ..Request::default() }, threads)?;
        Ok((result.log_like, result.gradient))
    }

    fn evaluate(
        &self,
        theta: &[f64],
        request: Request,
        threads: usize,
    ) -> Result<Evaluation, Error> {
        let (gradient, mut pixels) = (request.gradient, vec![]);
        let mut trace = self.graph.evaluate(theta)?;
        let (mut total, mut seeds) = (0.0, vec![]);
        for &step in &self.addends {
            total += trace.value(step).iter().sum::<f64>();
            seeds.push((step, vec![1.0; trace.value(step).len()]));
        }
        for (Factor { likelihood, parameters, maps }, places) in
            self.factors.iter().zip(&self.places)
        {
            let request = Request { slopes: !maps.is_empty(), ..request };
            let given = maps.iter().map(|&step| gathered(trace.value(step), places));
            let given = given.collect::<Result<Vec<_>, _>>()?;
            let given: Vec<&[f64]> = given.iter().map(|map| &map[..]).collect();
            let result = likelihood.evaluate_with_maps(
                trace.value(*parameters),
                &given,
                request,
                threads,
            )?;
            total += result.log_like;
            pixels.extend(result.pixels);
            if gradient {
                seeds.push((*parameters, result.gradient));
                let slopes = result.slopes.into_iter().map(|map| scattered(map, places));
                seeds.extend(maps.iter().copied().zip(slopes));
            }
        }
        let gradient = match (gradient, total.is_finite()) {
            (false, _) => vec![],
            (true, false) => vec![0.0; theta.len()],
            (true, true) => trace.pull_back(&seeds)?,
        };
        let log_like = if total.is_finite() { total } else { f64::NEG_INFINITY };
        Ok(Evaluation { log_like, gradient, pixels, slopes: vec![] })
    }

    /// ln L for each of `rows`.
    pub fn values(&self, rows: &[&[f64]], threads: usize) -> Result<Vec<f64>, Error> {
        self.for_rows(rows, threads, |row, threads| self.value(row, threads))
    }

    /// For each of `rows`, the gradient and then ln L.
    pub fn gradients(&self, rows: &[&[f64]], threads: usize) -> Result<Vec<Vec<f64>>, Error> {
        self.for_rows(rows, threads, |row, threads| {
            let (value, mut gradient) = self.value_and_gradient(row, threads)?;
            gradient.push(value);
            Ok(gradient)
        })
    }

    fn for_rows<T: Send + Sync>(
        &self,
        rows: &[&[f64]],
        threads: usize,
        work: impl Fn(&[f64], usize) -> Result<T, Error> + Sync,
    ) -> Result<Vec<T>, Error> {
        let worthwhile = threads::worthwhile(threads, self.cost * rows.len() as f64);
        let shares_rows = rows.len() >= threads && self.graph.useful_threads(threads) == threads;
        let (across, within) = if shares_rows { (worthwhile, 1) } else { (1, threads) };
        threads::map(across, rows.len(), |row| work(rows[row], within)).collect()
    }
}

fn gathered<'a>(map: &'a [f64], places: &[usize]) -> Result<Cow<'a, [f64]>, Error> {
    if places.is_empty() {
        return Ok(map.into());
    }
    check_length("a map", map.len(), places.len())?;
    Ok(places.iter().map(|&place| map[place]).collect())
}

fn scattered(map: Vec<f64>, places: &[usize]) -> Vec<f64> {
    if places.is_empty() {
        return map;
    }
    let mut moved = vec![0.0; map.len()];
    places.iter().zip(map).for_each(|(&place, value)| moved[place] = value);
    moved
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
