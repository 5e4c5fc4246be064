//! ln L of several energy bands that hold the same sources.
//!
//! With q_n the recursion's ratios for the sources alone, and φ_b their share of photons in band b,
//!
//! ```text
//! p = exp(-Σ μ_b - Σ x_m) Σ_n q_n n! [t^n] Π_b (μ_b + φ_b t)^k_b / k_b!
//! ```
//!
//! A second spectrum adds a second variable, and a second recursion.

mod arithmetic;
mod binomials;
mod blocks;
mod call;
mod job;
mod layout;
mod pixel;
mod polynomial;
mod summation;

use job::Call;
use layout::{Data, Layout};

use crate::columns::pairwise_sum;
use crate::error::{Error, check_entries, check_length};
use crate::kernel::{Evaluation, Kernel, Request};
use crate::laws::{Form, Population};
use crate::psf::Psf;
use crate::simd::InstructionSet;
use crate::span::widest_cell;
use crate::special::gamma::ln_factorial;
use crate::threads;

/// The most photons in a pixel, over all bands, with one spectrum and with two. The cost grows as
/// their square and as their cube.
pub const MAX_BAND_COUNTS: [usize; 2] = [100_000, 600];

/// The populations that have one spectrum.
pub struct Spectrum {
    pub laws: Vec<Form>,
    pub psf: Psf,
}

/// Its parameters are, for each spectrum, a share for each band and then its populations'. A source
/// of S counts gives a band S × share × exposure. Its maps are each band's smooth mean, and then
/// each population's factor on the number of its sources.
pub struct Bands {
    data: Data,
    spectra: Vec<Spectrum>,
    layout: Layout,
    /// Σ ln k! over the bands, in each pixel and in all.
    ln_factorials: Vec<f64>,
    all_ln_factorials: f64,
    instructions: InstructionSet,
}

/// A spectrum's part of a parameter vector.
struct Sources<'a> {
    shares: &'a [f64],
    populations: Vec<Population<'a>>,
    psf: &'a Psf,
    /// Where its shares begin, and then each population's parameters.
    offsets: Vec<usize>,
    /// The number of its first map.
    first_map: usize,
}

impl Bands {
    /// `counts` and `exposures` are by band and then by pixel. `steepness` is as in [`Options`].
    ///
    /// [`Options`]: crate::Options
    pub fn new(
        (counts, exposures): (Vec<Vec<f64>>, Vec<Vec<f64>>),
        spectra: Vec<Spectrum>,
        steepness: f64,
        instructions: InstructionSet,
    ) -> Result<Self, Error> {
        let pixels = counts.first().map_or(0, Vec::len);
        let limit = MAX_BAND_COUNTS.get(spectra.len().wrapping_sub(1));
        let (Some(&limit), true) = (limit, spectra.iter().all(|one| !one.laws.is_empty())) else {
            return Err(Error::Invalid("bands need sources, of one spectrum or two".into()));
        };
        if pixels == 0 {
            return Err(Error::Invalid("bands need at least one pixel".into()));
        }
        check_length("the list of exposures", exposures.len(), counts.len())?;
        let mut totals = vec![0.0; pixels];
        for (counts, exposures) in counts.iter().zip(&exposures) {
            check_length("a band's counts", counts.len(), pixels)?;
            check_length("a band's exposure", exposures.len(), pixels)?;
            check_entries("counts", "whole and not negative", counts, |k| {
                k >= 0.0 && k.fract() == 0.0
            })?;
            check_entries("the exposure", "positive", exposures, |value| value > 0.0)?;
            totals.iter_mut().zip(counts).for_each(|(total, count)| *total += count);
        }
        check_entries("the counts of all bands", "within the limit", &totals, |k| {
            k <= limit as f64
        })?;
        let of_pixel = |p: usize| counts.iter().map(|band| ln_factorial(band[p])).sum();
        let ln_factorials: Vec<f64> = (0..pixels).map(of_pixel).collect();
        let all_ln_factorials = pairwise_sum(&ln_factorials);
        let whole = |band: &Vec<f64>| band.iter().map(|&count| count as u32).collect();
        let data = Data { counts: counts.iter().map(whole).collect(), exposures };
        let layout =
            Layout::new(&data, spectra.len(), widest_cell(steepness), instructions.lanes());
        Ok(Self { data, spectra, layout, ln_factorials, all_ln_factorials, instructions })
    }

    fn bands(&self) -> usize {
        self.data.counts.len()
    }

    fn read<'a>(&'a self, values: &'a [f64]) -> Result<Vec<Sources<'a>>, Error> {
        let (mut all, mut length, mut first_map) = (vec![], 0, self.bands());
        for Spectrum { laws, psf } in &self.spectra {
            let (mut populations, mut offsets) = (vec![], vec![length]);
            length += self.bands();
            for &form in laws {
                let rest = values.get(length..).unwrap_or(&[]);
                let (population, taken) = Population::read(form, rest)?;
                populations.push(population);
                offsets.push(length);
                length += taken;
            }
            let shares = &values[offsets[0]..offsets[1]];
            all.push(Sources { shares, populations, psf, offsets, first_map });
            first_map += laws.len();
        }
        check_length("the parameter vector", values.len(), length)?;
        Ok(all)
    }
}

impl Sources<'_> {
    fn is_in_domain(&self) -> bool {
        self.shares.iter().all(|&share| share >= 0.0)
            && self.shares.iter().sum::<f64>().is_normal()
            && self.populations.iter().all(Population::is_in_domain)
    }

    /// The factor on a source's counts in all bands together.
    fn exposure(&self, by_band: impl Iterator<Item = f64>) -> f64 {
        self.shares.iter().zip(by_band).map(|(share, exposure)| share * exposure).sum()
    }
}

impl Kernel for Bands {
    fn order(&self) -> Vec<usize> {
        self.layout.order.clone()
    }

    fn cost(&self) -> f64 {
        self.layout.cost
    }

    fn evaluate_with_maps(
        &self,
        values: &[f64],
        maps: &[&[f64]],
        request: Request,
        threads: usize,
    ) -> Result<Evaluation, Error> {
        let populations: usize = self.spectra.iter().map(|one| one.laws.len()).sum();
        let pixels = self.layout.order.len();
        check_length("the list of maps", maps.len(), self.bands() + populations)?;
        maps.iter().try_for_each(|map| check_length("a map", map.len(), pixels))?;
        let spectra = &self.read(values)?[..];
        let call = Call {
            bands: self,
            spectra,
            maps,
            parameters: values.len(),
            gradient: request.gradient,
            pixels: request.pixels,
        };
        let result = if spectra.iter().all(Sources::is_in_domain) {
            call.evaluate(threads::worthwhile(threads, self.cost()))
        } else {
            Evaluation { log_like: f64::NEG_INFINITY, ..call.zeros(pixels) }
        };
        Ok(result.tidied())
    }
}
