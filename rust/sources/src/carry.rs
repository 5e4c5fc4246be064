//! A step on θ that carries the sources along: each keeps its quantile in its population's law.
//!
//! A narrow law cannot move while its sources stay, nor can they while it does. A PSF's scale moves
//! by this step alone, since it changes every footprint.

use nptf_core::graph::{Moving, Trace};
use nptf_core::{Error, InstructionSet};
use rand::RngExt;
use rand_distr::Exp1;

use crate::Random;
use crate::conditional::log_like;
use crate::image::Image;
use crate::scene::{Intensities, Scene, Source};
use crate::sky::Sky;

/// The populations' laws at one θ.
struct Laws<'a> {
    scene: &'a Scene,
    at: Intensities<'a>,
    /// By population, the share of its sources above each cell, from the brightest down, and then 1.
    above: Vec<Vec<f64>>,
}

impl<'a> Laws<'a> {
    fn new(scene: &'a Scene, trace: &'a Trace) -> Self {
        let at = Intensities::new(scene, trace);
        let shares = |totals: &&[f64]| {
            let mut sums = vec![0.0];
            totals.iter().rev().for_each(|own| sums.push(sums[sums.len() - 1] + own.max(0.0)));
            sums.iter().map(|own| own / sums[totals.len()]).collect()
        };
        Self { scene, above: at.totals.iter().map(shares).collect(), at }
    }

    /// The shares above a source's cell and in it.
    fn shares(&self, source: &Source) -> (f64, f64) {
        let above = &self.above[usize::from(source.population)];
        let place = above.len() - 2 - usize::from(source.cell);
        (above[place], above[place + 1] - above[place])
    }

    fn quantile(&self, source: &Source) -> f64 {
        let ((above, within), cells, cell) =
            (self.shares(source), &self.scene.cells, source.cell.into());
        above + within * (cells.edges[cell + 1] - source.flux) / cells.width(cell)
    }

    fn at_quantile(&self, source: &Source, quantile: f64, has_widths: bool) -> Option<Source> {
        let (population, cells) = (usize::from(source.population), &self.scene.cells);
        let above = &self.above[population];
        let place = above.partition_point(|&share| share <= quantile).checked_sub(1)?;
        let cell = (above.len() - 2).checked_sub(place)?;
        let along = (quantile - above[place]) / (above[place + 1] - above[place]);
        let flux = cells.edges[cell + 1] - along * cells.width(cell);
        let (cell, _) = self.at.density(population, source.place.pixel, flux)?;
        Some(match has_widths {
            true => self.at.in_place_of(source, population, cell, flux),
            false => self.at.source(population, source.place, cell, flux),
        })
    }

    /// ln of the sources' density, by their quantiles.
    fn log_density(&self, sources: &[Source]) -> f64 {
        let density = |own: &Source| {
            self.at.number(own.population.into(), own.place.pixel, own.cell.into())
                / self.shares(own).1
        };
        sources.iter().map(|own| density(own).ln()).sum()
    }
}

/// Proposes `end` in place of `point`, at which `trace` is. `rest` is as in a `Conditional`.
pub fn step(
    skies: &mut [Sky],
    (trace, moving, rest): (&mut Trace, &Moving, usize),
    (point, end): (&mut Vec<f64>, Vec<f64>),
    instructions: InstructionSet,
    random: &mut Random,
) -> Result<(), Error> {
    let (mut gain, mut quantiles) = (-trace.value(rest)[0], vec![]);
    for Sky { scene, image, sources, .. } in skies.iter() {
        let laws = Laws::new(scene, trace);
        gain -= laws.log_density(sources) + log_like(scene, image, (trace, moving), instructions);
        let own: Vec<_> = sources.iter().map(|own| laws.quantile(own)).collect();
        quantiles.push((own, laws.at.widths));
    }
    trace.update(&end, moving)?;
    gain += trace.value(rest)[0];
    let carried = skies.iter().zip(quantiles).map(|(sky, (quantiles, widths))| {
        let laws = gain.is_finite().then(|| Laws::new(sky.scene, trace))?;
        let (pairs, has_widths) = (sky.sources.iter().zip(quantiles), widths == laws.at.widths);
        let moved = pairs.map(|(own, at)| laws.at_quantile(own, at, has_widths));
        let sources: Vec<_> = moved.collect::<Option<_>>()?;
        let image = Image::new(sky.scene, &sources, instructions);
        gain +=
            laws.log_density(&sources) + log_like(sky.scene, &image, (trace, moving), instructions);
        Some((sources, image))
    });
    let carried: Option<Vec<_>> = carried.collect();
    match carried.filter(|_| gain.is_finite() && gain > -random.sample::<f64, _>(Exp1)) {
        Some(carried) => {
            skies.iter_mut().zip(carried).for_each(|(sky, own)| (sky.sources, sky.image) = own);
            *point = end;
            Ok(())
        }
        None => trace.update(point, moving),
    }
}
