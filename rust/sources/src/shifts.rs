//! Where the steps that carry the sources go.

use rand::RngExt;
use rand_distr::StandardNormal;

use crate::Random;
use crate::hamiltonian::Block;
use crate::sky::Sky;

/// Along the difference of two draws of θ.
pub struct Shifts {
    pub draws: Vec<Vec<f64>>,
    /// Of such a step in an iteration.
    pub chance: f64,
}

impl Shifts {
    /// Only the block's entries move.
    pub fn end(&self, point: &[f64], block: &Block, random: &mut Random) -> Option<Vec<f64>> {
        (random.random::<f64>() < self.chance).then_some(())?;
        let [from, to] = [(); 2].map(|_| &self.draws[random.random_range(0..self.draws.len())]);
        let scale = random.random_range(-2.5..0.3f64).exp();
        let end =
            |i: usize| point[i] + scale * (to[i] - from[i]) * f64::from(block.scales[i] != 0.0);
        (0..point.len()).map(|i| Some(end(i)).filter(|own| own.abs() < block.walls[i])).collect()
    }
}

/// Along the entry of the point that is a PSF's scale.
pub struct Scaling {
    pub entry: usize,
    /// Its change for one of ln(scale).
    pub unit: f64,
    pub wall: f64,
    /// Of such a step in an iteration.
    pub chance: f64,
}

impl Scaling {
    /// The step leaves the sources' fluxes alone, so its size may follow them. A few are long, for
    /// a chain that starts far off.
    pub fn end(&self, point: &[f64], skies: &[Sky], random: &mut Random) -> Option<Vec<f64>> {
        (random.random::<f64>() < self.chance).then_some(())?;
        let photons: f64 = skies.iter().map(Sky::clear_photons).sum();
        let range = if random.random_bool(0.15) { 1.5..3.5f64 } else { -0.7..1.5 };
        let sigma = self.unit * random.random_range(range).exp() / (4.0 + photons).sqrt();
        let mut end = point.to_vec();
        end[self.entry] += sigma * random.sample::<f64, _>(StandardNormal);
        (end[self.entry].abs() < self.wall).then_some(end)
    }
}
