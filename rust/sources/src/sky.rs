//! A scene's sources, and a sweep of all the moves on them.

use nptf_core::Error;
use nptf_core::graph::Trace;
use rand::RngExt;

use crate::image::Image;
use crate::nursery::Nursery;
use crate::scene::{Intensities, Scene, Source};
use crate::start::place_bright_sources;
use crate::{Random, births, local};

/// A sweep of the local moves first lists every source, which so many moves for each repay.
const WORTHWHILE_MOVES: f64 = 0.3;

/// The work on the sources in one iteration.
#[derive(Clone, Copy)]
pub struct Effort {
    /// Births and deaths for each source.
    pub births: f64,
    /// Local moves for each visible source.
    pub moves: f64,
    /// Local moves beside those.
    pub least_moves: f64,
    /// A chain that expects more sources than this stops with an error.
    pub max_sources: f64,
}

pub struct Sky<'a> {
    pub scene: &'a Scene,
    pub nurseries: &'a [Nursery],
    pub image: Image<'a>,
    pub sources: Vec<Source>,
}

impl Sky<'_> {
    pub fn sweep(
        &mut self,
        trace: &Trace,
        effort: Effort,
        random: &mut Random,
    ) -> Result<(), Error> {
        let Self { scene, nurseries, image, sources } = self;
        if scene.populations.is_empty() {
            return Ok(());
        }
        let (at, cells) = (Intensities::new(scene, trace), scene.cells.reach.len());
        let expected = at.total(0..cells);
        if expected > effort.max_sources {
            return Err(Error::Invalid(format!(
                "the exact fit came to need {expected:.0} sources, which is past its limit"
            )));
        }
        image.set_theta(trace);
        births::relabel(scene, &at, sources, random);
        births::sweep((scene, nurseries), &at, (image, sources), effort.births, random);
        // How much work is done may follow θ, but not the sources that it is done on.
        let moves = effort.least_moves + effort.moves * at.total(scene.cells.first_visible..cells);
        let chance = (moves / (WORTHWHILE_MOVES * expected)).min(1.0);
        if random.random::<f64>() < chance {
            let moves = births::rounded(moves / chance, random);
            local::sweep(scene, &at, (image, sources), moves, random);
        }
        Ok(())
    }

    /// For a sky without sources. It is no move of the chain's.
    pub fn start(&mut self, trace: &Trace, random: &mut Random) {
        let Self { scene, image, sources, .. } = self;
        if !scene.populations.is_empty() {
            image.set_theta(trace);
            place_bright_sources(scene, &Intensities::new(scene, trace), (image, sources), random);
        }
    }

    /// About the sum of the sources' squared signal to noise.
    pub fn clear_photons(&self) -> f64 {
        let noise = self.scene.cells.edges[self.scene.cells.first_visible].powi(2) / 2.0;
        self.sources.iter().map(|own| own.flux * own.flux / (own.flux + noise)).sum()
    }

    pub fn numbers(&self) -> Vec<f64> {
        let mut numbers = vec![0.0; 2 * self.scene.populations.len()];
        for source in &self.sources {
            let own = &mut numbers[2 * usize::from(source.population)..];
            own[0] += 1.0;
            own[1] += f64::from(usize::from(source.cell) >= self.scene.cells.first_visible);
        }
        numbers
    }
}
