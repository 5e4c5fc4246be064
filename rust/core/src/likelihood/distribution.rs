//! Whole count distributions p_0..p_k, for checking a model against the data.

use std::ops::Range;

use super::parameters::{Options, Parameters};
use crate::laws::{Table, recursion_terms};
use crate::recursion::plain;
use crate::special::gamma::ln_poisson;
use crate::special::wide::Magnitude;
use crate::threads;

/// The pixels that one thread takes at a time.
const PIXELS_PER_TASK: usize = 64;

pub(super) struct Distributions<'a> {
    pub options: &'a Options,
    pub parameters: Parameters<'a>,
    /// The Poissonian mean and the source templates of each pixel from `first` on.
    pub expectations: Vec<(f64, Vec<f64>)>,
    pub first: usize,
}

impl Distributions<'_> {
    pub fn logs(&self, pixel: usize, max_count: usize) -> Vec<f64> {
        crate::interrupt::check();
        let (mean, _) = self.expectations[pixel - self.first];
        let populations = self.parameters.populations.iter();
        if populations.len() == 0 {
            return (0..=max_count).map(|k| ln_poisson(k as f64, mean, mean.ln())).collect();
        }
        let view = self.options.view(self.options.exposures[pixel], max_count, false);
        let plain: Option<Vec<_>> = populations.clone().map(|p| p.plain_table(view)).collect();
        if let Some(logs) = plain.and_then(|tables| self.logs_from(&tables, pixel, max_count)) {
            return logs;
        }
        let tables: Vec<_> = populations.map(|population| population.wide_table(view)).collect();
        self.logs_from(&tables, pixel, max_count).expect("wide numbers have no range to leave")
    }

    fn logs_from<M: Magnitude>(
        &self,
        tables: &[Table<M>],
        pixel: usize,
        max_count: usize,
    ) -> Option<Vec<f64>> {
        let (mean, templates) = &self.expectations[pixel - self.first];
        let a = recursion_terms(*mean, &self.parameters.populations, templates, tables, max_count);
        let log = |q: M| q.is_reliable(1e-200, 1e300).then(|| q.ln() - a[0].to_f64());
        plain::ratios(&a).into_iter().map(log).collect()
    }

    pub fn histogram(&self, max_count: usize, threads: usize) -> Vec<f64> {
        let add = |mut sums: Vec<f64>, part: Vec<f64>| {
            sums.iter_mut().zip(part).for_each(|(sum, value)| *sum += value);
            sums
        };
        let probabilities = |pixel| self.logs(pixel, max_count).into_iter().map(f64::exp).collect();
        let parts = self.by_task(threads, |pixels| {
            pixels.map(probabilities).fold(vec![0.0; max_count + 1], add)
        });
        parts.fold(vec![0.0; max_count + 1], add)
    }

    pub fn cumulative(&self, counts: &[usize], threads: usize) -> Vec<[f64; 2]> {
        let one = |pixel: usize| {
            let logs = self.logs(pixel, counts[pixel]);
            [logs[..counts[pixel]].iter().map(|ln| ln.exp()).sum(), logs[counts[pixel]].exp()]
        };
        self.by_task(threads, |pixels| pixels.map(one).collect::<Vec<_>>()).flatten().collect()
    }

    fn by_task<T: Send + Sync>(
        &self,
        threads: usize,
        compute: impl Fn(Range<usize>) -> T + Sync,
    ) -> impl Iterator<Item = T> {
        let pixels = self.expectations.len();
        threads::map(threads, pixels.div_ceil(PIXELS_PER_TASK), move |task| {
            compute(task * PIXELS_PER_TASK..pixels.min((task + 1) * PIXELS_PER_TASK))
        })
    }
}
