//! Whole count distributions p_0..p_k, for checking a model against the data.

use super::pixel::{recursion_terms, sources};
use super::{Engine, Likelihood, MAX_COUNT, Parameters};
use crate::error::{Error, check_length};
use crate::recursion::plain;
use crate::source_table::Source;
use crate::special::gamma::ln_poisson;
use crate::special::wide::{Magnitude, Wide};
use crate::threads;

/// The pixels that one thread takes at a time.
const PIXELS_PER_TASK: usize = 64;

/// One pixel's Poissonian mean and source templates.
type Expectation = (f64, Vec<f64>);

impl Likelihood {
    /// ln p_0..=ln p_`max_count` of one pixel.
    pub fn log_probabilities(
        &self,
        values: &[f64],
        pixel: usize,
        max_count: usize,
    ) -> Result<Vec<f64>, Error> {
        if pixel >= self.pixels {
            return Err(Error::Invalid(format!("there is no pixel {pixel} among {}", self.pixels)));
        }
        let (parameters, expectations) = self.expectations(values, pixel..pixel + 1, max_count)?;
        Ok(self.distribution(&parameters, pixel, &expectations[0], max_count))
    }

    /// The expected number of pixels with 0..=`max_count` counts.
    pub fn count_histogram(
        &self,
        values: &[f64],
        max_count: usize,
        threads: usize,
    ) -> Result<Vec<f64>, Error> {
        let (parameters, expectations) = self.expectations(values, 0..self.pixels, max_count)?;
        let add = |mut sums: Vec<f64>, part: Vec<f64>| {
            sums.iter_mut().zip(part).for_each(|(sum, value)| *sum += value);
            sums
        };
        let probabilities = |pixel: usize| {
            let logs = self.distribution(&parameters, pixel, &expectations[pixel], max_count);
            logs.into_iter().map(f64::exp).collect()
        };
        let parts = self.by_task(threads, |pixels| {
            pixels.map(probabilities).fold(vec![0.0; max_count + 1], add)
        });
        Ok(parts.fold(vec![0.0; max_count + 1], add))
    }

    /// For each pixel, the probabilities of fewer than and of exactly its entry of `counts`.
    pub fn cumulative(
        &self,
        values: &[f64],
        counts: &[usize],
        threads: usize,
    ) -> Result<Vec<[f64; 2]>, Error> {
        check_length("the counts", counts.len(), self.pixels)?;
        let largest = counts.iter().copied().max().unwrap_or(0);
        let (parameters, expectations) = self.expectations(values, 0..self.pixels, largest)?;
        let one = |pixel: usize| {
            let logs = self.distribution(&parameters, pixel, &expectations[pixel], counts[pixel]);
            [logs[..counts[pixel]].iter().map(|ln| ln.exp()).sum(), logs[counts[pixel]].exp()]
        };
        Ok(self.by_task(threads, |pixels| pixels.map(one).collect::<Vec<_>>()).flatten().collect())
    }

    fn by_task<T: Send + Sync>(
        &self,
        threads: usize,
        compute: impl Fn(std::ops::Range<usize>) -> T + Sync,
    ) -> impl Iterator<Item = T> {
        let pixels = self.pixels;
        threads::map(threads, pixels.div_ceil(PIXELS_PER_TASK), move |task| {
            compute(task * PIXELS_PER_TASK..pixels.min((task + 1) * PIXELS_PER_TASK))
        })
    }

    fn expectations<'a>(
        &self,
        values: &'a [f64],
        pixels: std::ops::Range<usize>,
        max_count: usize,
    ) -> Result<(Parameters<'a>, Vec<Expectation>), Error> {
        if max_count > MAX_COUNT {
            return Err(Error::Invalid(format!(
                "{max_count} counts are above the limit of a million"
            )));
        }
        let parameters = self.parse(values, self.options.poissonian)?;
        let mut expectations: Vec<Expectation> = vec![(0.0, vec![]); pixels.len()];
        match &self.engine {
            Engine::Poisson(maps) => {
                for (expectation, pixel) in expectations.iter_mut().zip(pixels) {
                    expectation.0 = maps.mean(pixel, parameters.norms);
                }
            }
            Engine::Recursion(layout, columns) => {
                let slots = layout.pixels.iter().map(|&pixel| pixel as usize).enumerate();
                for (slot, pixel) in slots.filter(|(_, pixel)| pixels.contains(pixel)) {
                    let mut entries = columns.at(slot, layout.lanes);
                    let mean =
                        parameters.norms.iter().zip(entries.by_ref()).map(|(n, t)| n * t).sum();
                    expectations[pixel - pixels.start] =
                        (mean, entries.take(columns.populations).collect());
                }
            }
        }
        if !parameters.is_in_domain() || expectations.iter().any(|(mean, _)| *mean < 0.0) {
            return Err(Error::Invalid("these parameters are outside the model's domain".into()));
        }
        Ok((parameters, expectations))
    }

    fn distribution(
        &self,
        parameters: &Parameters,
        pixel: usize,
        expectation: &Expectation,
        max_count: usize,
    ) -> Vec<f64> {
        if parameters.populations.is_empty() {
            let mean = expectation.0;
            return (0..=max_count)
                .map(|count| ln_poisson(count as f64, mean, mean.ln()))
                .collect();
        }
        self.distribution_in::<f64>(parameters, pixel, expectation, max_count)
            .or_else(|| self.distribution_in::<Wide>(parameters, pixel, expectation, max_count))
            .expect("wide numbers have no range to leave")
    }

    fn distribution_in<M: Magnitude>(
        &self,
        parameters: &Parameters,
        pixel: usize,
        (mean, templates): &Expectation,
        max_count: usize,
    ) -> Option<Vec<f64>> {
        let populations = &parameters.populations;
        let sources =
            sources(populations, &self.options.psf, self.options.exposures[pixel], max_count);
        let tables: Vec<_> = sources.map(Source::table::<M>).collect::<Option<_>>()?;
        let a = recursion_terms(*mean, populations, templates, &tables, max_count);
        let log = |q: M| q.is_reliable(1e-200, 1e300).then(|| q.ln() - a[0].to_f64());
        plain::ratios(&a).into_iter().map(log).collect()
    }
}
