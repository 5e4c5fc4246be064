//! Where a stream's births are proposed: where its sources lie, and the counts ask for one.
//!
//! The counts are judged against the mean image of a short trial. That choice changes only how many
//! births and deaths are accepted.

use std::ops::Range;

use nptf_core::Error;
use rand::RngExt;
use rand_distr::weighted::WeightedAliasIndex;

use crate::Random;
use crate::image::Image;
use crate::prefetch::prefetch;
use crate::scene::{Intensities, Scene};
use crate::surface::Place;

/// The trial's image may be wrong, so no place is favoured or shunned by more than this.
const MAX_FAVOUR: f64 = 30.0;

pub struct Nursery {
    pixels: WeightedAliasIndex<f64>,
    sites: usize,
    /// By pixel and site, the chance that it is proposed for each unit of area.
    densities: Vec<f32>,
}

/// One of some weights, in proportion. They sum to `total`.
#[inline(always)]
pub fn pick(weights: impl Iterator<Item = f64>, total: f64, random: &mut Random) -> Option<usize> {
    let (mut left, mut passed) = (total * random.random::<f64>(), 0);
    // Without a branch, which would be mispredicted.
    for weight in weights {
        left -= weight;
        passed += usize::from(left >= 0.0);
    }
    (left < 0.0).then_some(passed)
}

impl Nursery {
    pub fn new(
        scene: &Scene,
        population: usize,
        cells: Range<usize>,
        mut trial: Option<(&mut Image, &Intensities)>,
    ) -> Result<Self, Error> {
        let (edges, cell) = (&scene.cells.edges, cells.start);
        let (table, flux) = (scene.cells.tables.get(cell), (edges[cell] * edges[cells.end]).sqrt());
        let sites = table.filter(|_| trial.is_some()).map_or(1, |&[_, sites]| sites);
        let typical = &scene.populations[population].typical[..scene.cells.reach[cell]];
        let mut weights = Vec::with_capacity(typical.len() * sites * sites);
        for (pixel, number) in (0..).zip(typical) {
            weights.extend((0..sites * sites).map(|site| {
                let Some((image, at)) = trial.as_mut().filter(|_| table.is_some()) else {
                    return *number;
                };
                let place = Place::in_site(pixel, site, sites, [0.5; 2]);
                let gain =
                    image.log_gain(&[(1.0, &at.source(population, place, cell, flux))]).exp();
                number * if gain.is_nan() { 1.0 } else { gain.clamp(1.0 / MAX_FAVOUR, MAX_FAVOUR) }
            }));
        }
        let mean = weights.iter().sum::<f64>() / (sites * sites) as f64;
        let densities: Vec<_> = weights.iter().map(|weight| (weight / mean) as f32).collect();
        let pixels = densities
            .chunks(sites * sites)
            .map(|own| own.iter().map(|&d| f64::from(d)).sum())
            .collect();
        let pixels = WeightedAliasIndex::new(pixels)
            .map_err(|error| Error::Invalid(format!("births have no place: {error}")))?;
        Ok(Self { pixels, sites, densities })
    }

    fn densities_in(&self, pixel: usize) -> &[f32] {
        &self.densities[pixel * self.sites * self.sites..][..self.sites * self.sites]
    }

    /// Some at once, so that their memory is fetched side by side.
    pub fn places(&self, count: usize, random: &mut Random) -> Vec<Place> {
        let pixels: Vec<_> = (0..count).map(|_| random.sample(&self.pixels)).collect();
        pixels.iter().for_each(|&pixel| prefetch(self.densities_in(pixel)));
        let place = |pixel| {
            let weights = self.densities_in(pixel).iter().map(|&own| f64::from(own));
            let site = pick(weights.clone(), weights.sum(), random).unwrap_or(0);
            Place::in_site(pixel as u32, site, self.sites, [random.random(), random.random()])
        };
        pixels.into_iter().map(place).collect()
    }

    pub fn density(&self, place: Place) -> &f32 {
        &self.densities_in(place.pixel as usize)[place.site(self.sites)]
    }
}
