//! Moves for sources that the data hold on to: shifts, changes of flux, and trades with a neighbour.
//!
//! Most of the moves go to the visible sources, however few those are.

use rand::RngExt;
use rand_distr::StandardNormal;

use crate::Random;
use crate::image::{Change, Image};
use crate::scene::{Intensities, Scene, Source};
use crate::surface::Place;

const NONE: u32 = u32::MAX;
/// The chance that a move starts from a faint source, and from a visible one.
const POOL_CHANCES: [f64; 2] = [0.25, 0.75];

pub fn sweep(
    scene: &Scene,
    at: &Intensities,
    (image, sources): (&mut Image, &mut Vec<Source>),
    moves: usize,
    random: &mut Random,
) {
    let mut local = Local {
        scene,
        at,
        image,
        sources: Vec::with_capacity(sources.len() + moves),
        pools: [vec![], vec![]],
        sizes: [0.0; 2],
        last_in_pixel: vec![NONE; scene.surface.corners.len()],
        before_in_pixel: vec![],
        random,
    };
    sources.drain(..).for_each(|source| local.add(source));
    for _ in 0..moves {
        local.attempt();
    }
    sources.extend(local.sources.into_iter().filter(|source| source.is_alive));
}

/// A source that changes is marked dead, and added anew.
struct Local<'a, 'b> {
    scene: &'a Scene,
    at: &'a Intensities<'a>,
    image: &'a mut Image<'b>,
    sources: Vec<Source>,
    pools: [Vec<u32>; 2],
    /// How many of each pool are alive.
    sizes: [f64; 2],
    /// With the next, a linked list of each pixel's sources.
    last_in_pixel: Vec<u32>,
    before_in_pixel: Vec<u32>,
    random: &'a mut Random,
}

impl Local<'_, '_> {
    fn pool_of(&self, source: &Source) -> usize {
        usize::from(usize::from(source.cell) >= self.scene.cells.first_visible)
    }

    fn add(&mut self, source: Source) {
        let (pool, number) = (self.pool_of(&source), self.sources.len() as u32);
        self.pools[pool].push(number);
        self.sizes[pool] += 1.0;
        let last = &mut self.last_in_pixel[source.place.pixel as usize];
        self.before_in_pixel.push(std::mem::replace(last, number));
        self.sources.push(source);
    }

    fn choose(&mut self) -> Option<usize> {
        let pool = &mut self.pools[usize::from(self.random.random_bool(POOL_CHANCES[1]))];
        while !pool.is_empty() {
            let place = self.random.random_range(0..pool.len());
            if self.sources[pool[place] as usize].is_alive {
                return Some(pool[place] as usize);
            }
            pool.swap_remove(place);
        }
        None
    }

    /// The living sources in a pixel, but for one.
    fn others_in(&self, pixel: u32, but: usize) -> impl Iterator<Item = usize> {
        let known = |number: u32| (number != NONE).then_some(number as usize);
        let last = known(self.last_in_pixel[pixel as usize]);
        std::iter::successors(last, move |&own| known(self.before_in_pixel[own]))
            .filter(move |&own| own != but && self.sources[own].is_alive)
    }

    fn attempt(&mut self) -> Option<()> {
        let chosen = self.choose()?;
        match self.random.random_range(0..10) {
            0..4 => self.shift(chosen),
            4..7 => self.brighten(chosen),
            7 => self.split(chosen),
            8 => self.merge(chosen),
            _ => self.trade(chosen),
        }
    }

    /// A factor on a step's usual size, from 1/6 to 2.
    fn scale(&mut self) -> f64 {
        self.random.random_range(-1.8..0.7f64).exp()
    }

    fn flux_step(&mut self) -> f64 {
        let noise = self.scene.cells.edges[0].max(1.0).sqrt();
        1.5 * noise * self.scale() * self.random.sample::<f64, _>(StandardNormal)
    }

    /// A source with `flux` at `place`, if there can be one.
    fn made(&self, like: usize, population: usize, place: Place, flux: f64) -> Option<Source> {
        let (cell, _) = self.at.density(population, place.pixel, flux)?;
        Some(match &self.sources[like] {
            old if old.place == place => self.at.in_place_of(old, population, cell, flux),
            _ => self.at.source(population, place, cell, flux),
        })
    }

    fn with_flux(&self, old: usize, flux: f64) -> Option<Source> {
        self.made(old, self.sources[old].population.into(), self.sources[old].place, flux)
    }

    fn shift(&mut self, chosen: usize) -> Option<()> {
        let Source { place, flux, population, .. } = self.sources[chosen];
        let photons = flux / self.scene.cells.edges[0].max(1.0);
        let sigma = 3.0 * self.scale() * self.scene.width.max(0.3) / (1.0 + photons).sqrt();
        let place = self.scene.surface.jittered(place, sigma, self.random)?;
        self.replace([chosen], [self.made(chosen, population.into(), place, flux)?], 1.0)
    }

    /// A step in √S, whose noise hardly depends on S. The source may change its population too.
    fn brighten(&mut self, chosen: usize) -> Option<()> {
        let Source { place, flux, population, .. } = self.sources[chosen];
        let population = match self.random.random_bool(0.25) {
            true => self.random.random_range(0..self.scene.populations.len()),
            false => population.into(),
        };
        let root = Some(flux.sqrt() + self.flux_step()).filter(|&root| root > 0.0)?;
        let new = self.made(chosen, population, place, root * root)?;
        self.replace([chosen], [new], root / flux.sqrt())
    }

    /// A point near a source. A split and its merger draw it alike, so its density drops out.
    fn beside(&mut self, chosen: usize) -> Option<Place> {
        let sigma = 1.5 * self.scale() * self.scene.width.max(0.3);
        self.scene.surface.jittered(self.sources[chosen].place, sigma, self.random)
    }

    /// A source near another, and how many it was drawn from.
    fn neighbour(&mut self, chosen: usize) -> Option<(usize, f64)> {
        let pixel = self.beside(chosen)?.pixel;
        let count = Some(self.others_in(pixel, chosen).count()).filter(|&count| count > 0)?;
        let place = self.random.random_range(0..count);
        Some((self.others_in(pixel, chosen).nth(place)?, count as f64))
    }

    fn split(&mut self, chosen: usize) -> Option<()> {
        let (flux, pixel) = (self.sources[chosen].flux, self.beside(chosen)?.pixel);
        let (place, populations) =
            (Place::anywhere_in(pixel, self.random), self.scene.populations.len());
        let part = flux * self.random.random::<f64>();
        let population = self.random.random_range(0..populations);
        let new =
            [self.with_flux(chosen, flux - part)?, self.made(chosen, population, place, part)?];
        let rivals = 1 + self.others_in(pixel, chosen).count();
        self.replace([chosen], new, flux * populations as f64 / rivals as f64)
    }

    fn merge(&mut self, chosen: usize) -> Option<()> {
        let (other, rivals) = self.neighbour(chosen)?;
        let flux = self.sources[chosen].flux + self.sources[other].flux;
        let ratio = rivals / (flux * self.scene.populations.len() as f64);
        self.replace([chosen, other], [self.with_flux(chosen, flux)?], ratio)
    }

    /// Passes flux from one source to another.
    fn trade(&mut self, chosen: usize) -> Option<()> {
        let (other, _) = self.neighbour(chosen)?;
        let [own, theirs] = [chosen, other].map(|number| self.sources[number].flux);
        let part = (own + theirs).sqrt() * self.flux_step();
        let new = [self.with_flux(chosen, own + part)?, self.with_flux(other, theirs - part)?];
        self.replace([chosen, other], new, 1.0)
    }

    /// The move began with the first of `old`, and its reverse would with the first of `new`.
    /// `ratio` holds the rest of the proposals' ratio.
    fn replace<const OLD: usize, const NEW: usize>(
        &mut self,
        old: [usize; OLD],
        new: [Source; NEW],
        ratio: f64,
    ) -> Option<()> {
        let mut changes: [Change; 4] = [(1.0, &new[0]); 4];
        let given = old
            .iter()
            .map(|&own| (-1.0, &self.sources[own]))
            .chain(new.iter().map(|own| (1.0, own)));
        let (mut odds, mut sizes) = (ratio / self.random.random::<f64>(), self.sizes);
        for (change, (sign, source)) in changes.iter_mut().zip(given) {
            *change = (sign, source);
            sizes[self.pool_of(source)] += sign;
            odds *= self.at.density_of(source).powi(sign as i32);
        }
        let (from, to) = (self.pool_of(&self.sources[old[0]]), self.pool_of(&new[0]));
        odds *= POOL_CHANCES[to] / sizes[to] * self.sizes[from] / POOL_CHANCES[from];
        self.image.accepts(&changes[..OLD + NEW], odds).then_some(())?;
        for number in old {
            self.sources[number].is_alive = false;
            self.sizes[self.pool_of(&self.sources[number])] -= 1.0;
        }
        new.into_iter().for_each(|source| self.add(source));
        Some(())
    }
}
