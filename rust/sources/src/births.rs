//! Births and deaths, lifted (Turitsyn, Chertkov and Vucelja 2011).
//!
//! A *stream* is one population in one range of flux. It keeps giving birth until a birth is
//! refused, and then keeps taking lives. Most faint sources are accepted, so their number moves
//! several times as far as it would if each move tossed a coin.

use std::ops::Range;

use rand::RngExt;

use crate::Random;
use crate::image::Image;
use crate::nursery::{Nursery, pick};
use crate::prefetch::prefetch;
use crate::scene::{Intensities, Scene, Source};
use crate::surface::Place;

/// So that a stream that should be empty can lose a source, or gain one that the data demand.
const LEAST_MOVES: f64 = 0.3;
/// Of the usual moves. A source that no table has takes long to try, and is seldom accepted.
const SHARE_IF_BRIGHT: f64 = 0.15;
const MAX_AHEAD: usize = 24;
const BATCH: usize = 128;

/// Rounds up as often as keeps the mean.
pub fn rounded(mean: f64, random: &mut Random) -> usize {
    (mean + random.random::<f64>()) as usize
}

/// Draws each source's population anew, among those with its spectrum. The light stays as it is.
pub fn relabel(scene: &Scene, at: &Intensities, sources: &mut [Source], random: &mut Random) {
    let alike = |spectrum| {
        (0..scene.populations.len())
            .filter(|&k| scene.populations[k].spectrum == spectrum)
            .collect()
    };
    let families: Vec<Vec<usize>> = (0..scene.spectra.len()).map(alike).collect();
    for (spectrum, family) in families.iter().enumerate().filter(|own| own.1.len() > 1) {
        let is_own =
            |source: &&mut Source| families.len() == 1 || scene.spectrum_of(source) == spectrum;
        for batch in sources.iter_mut().filter(is_own).collect::<Vec<_>>().chunks_mut(BATCH) {
            // Each population in turn takes a source with its share of the sum so far.
            let mut totals = [0.0; BATCH];
            for &population in family {
                let mut numbers = [0.0; BATCH];
                for [map, table] in at.terms(population) {
                    for (number, source) in numbers.iter_mut().zip(&*batch) {
                        *number +=
                            map[source.place.pixel as usize] * table[usize::from(source.cell)];
                    }
                }
                for ((source, total), number) in batch.iter_mut().zip(&mut totals).zip(numbers) {
                    *total += number.max(0.0);
                    let mark =
                        if population == family[0] { 0.0 } else { *total * random.random::<f64>() };
                    source.population = std::hint::select_unpredictable(
                        mark < number,
                        population as u16,
                        source.population,
                    );
                }
            }
        }
    }
}

/// Each stream gets `rate` moves for each source that it is expected to have. The `nurseries` are
/// by population and range of cells.
pub fn sweep(
    (scene, nurseries): (&Scene, &[Nursery]),
    at: &Intensities,
    (image, sources): (&mut Image, &mut Vec<Source>),
    rate: f64,
    random: &mut Random,
) {
    let ranges = &scene.cells.streams;
    let by_cell: Vec<_> =
        ranges.iter().zip(0..).flat_map(|(own, i)| own.clone().map(move |_| i)).collect();
    let mut members = vec![vec![]; ranges.len() * scene.populations.len()];
    for (place, source) in sources.iter().enumerate() {
        let range: usize = by_cell[usize::from(source.cell)];
        members[usize::from(source.population) * ranges.len() + range].push(place);
    }
    let mut vacant = vec![];
    for (number, members) in members.into_iter().enumerate() {
        let (population, cells) = (number / ranges.len(), ranges[number % ranges.len()].clone());
        let total = at.totals[population][cells.clone()].iter().map(|own| own.max(0.0)).sum();
        let is_bright = cells.start >= scene.cells.tables.len().max(scene.cells.first_visible);
        let share = if is_bright { SHARE_IF_BRIGHT } else { 1.0 };
        let moves = rounded(LEAST_MOVES + share * rate * total, random);
        let mut stream = Stream {
            scene,
            nursery: &nurseries[number],
            at,
            population,
            cells,
            total,
            members,
            birthplaces: vec![],
            doomed: vec![],
            room: 0,
            ahead: (1 + moves / 8).min(MAX_AHEAD),
        };
        let mut is_growing: bool = random.random();
        for _ in 0..moves {
            let is_accepted = if is_growing {
                stream.birth(image, (sources, &mut vacant), random)
            } else {
                stream.death(image, (sources, &mut vacant), random)
            };
            is_growing ^= !is_accepted;
        }
    }
    vacant.sort_unstable();
    vacant.into_iter().rev().for_each(|place| drop(sources.swap_remove(place)));
}

/// The sources, and the places among them of those that have died.
type Storage<'a> = (&'a mut Vec<Source>, &'a mut Vec<usize>);

struct Stream<'a> {
    scene: &'a Scene,
    nursery: &'a Nursery,
    at: &'a Intensities<'a>,
    population: usize,
    cells: Range<usize>,
    total: f64,
    members: Vec<usize>,
    /// The next to be proposed, drawn ahead so that their footprints can be fetched.
    birthplaces: Vec<Place>,
    /// Likewise, places among the members. They are below `room`, and any past the last is void.
    doomed: Vec<usize>,
    room: usize,
    ahead: usize,
}

impl Stream<'_> {
    /// The intensity at a source, over the density with which it is proposed.
    fn weight(&self, source: &Source) -> f64 {
        let (pixel, cell) = (source.place.pixel, usize::from(source.cell));
        let chance = f64::from(*self.nursery.density(source.place));
        let of_cell = self.at.totals[self.population][cell];
        self.at.number(self.population, pixel, cell) * self.total / (chance * of_cell)
    }

    fn birth(&mut self, image: &mut Image, storage: Storage, random: &mut Random) -> bool {
        let totals = self.at.totals[self.population][self.cells.clone()].iter();
        let Some(within) = pick(totals.map(|own| own.max(0.0)), self.total, random) else {
            return false;
        };
        let (cell, cells) = (self.cells.start + within, &self.scene.cells);
        if self.birthplaces.is_empty() {
            self.birthplaces = self.nursery.places(self.ahead, random);
            self.birthplaces.iter().for_each(|&place| self.scene.prefetch(place, cell));
        }
        let place = self.birthplaces.pop().expect("some were just drawn");
        let flux = cells.edges[cell] + cells.width(cell) * random.random::<f64>();
        let source = self.at.source(self.population, place, cell, flux);
        let odds =
            self.weight(&source) / ((self.members.len() + 1) as f64 * random.random::<f64>());
        let is_accepted = image.accepts(&[(1.0, &source)], odds);
        if is_accepted {
            let (sources, vacant) = storage;
            self.members.push(vacant.last().copied().unwrap_or(sources.len()));
            match vacant.pop() {
                Some(place) => sources[place] = source,
                None => sources.push(source),
            }
        }
        is_accepted
    }

    /// One of the members, evenly. There is one.
    fn victim(&mut self, sources: &[Source], random: &mut Random) -> usize {
        loop {
            if self.doomed.is_empty() || self.members.len() > self.room {
                self.room = self.members.len() + self.ahead;
                self.doomed.clear();
                self.doomed.extend(
                    (0..self.ahead).map(|_| random.random_range(0..self.room as u32) as usize),
                );
                for &member in self.doomed.iter().filter_map(|&own| self.members.get(own)) {
                    let Source { place, cell, .. } = sources[member];
                    self.scene.prefetch(place, cell.into());
                    prefetch(std::slice::from_ref(self.nursery.density(place)));
                }
            }
            if let Some(chosen) = self.doomed.pop().filter(|&own| own < self.members.len()) {
                return chosen;
            }
        }
    }

    fn death(&mut self, image: &mut Image, storage: Storage, random: &mut Random) -> bool {
        if self.members.is_empty() {
            return false;
        }
        let (sources, vacant) = storage;
        let chosen = self.victim(sources, random);
        let source = &sources[self.members[chosen]];
        let odds = self.members.len() as f64 / (self.weight(source) * random.random::<f64>());
        let is_accepted = image.accepts(&[(-1.0, source)], odds);
        if is_accepted {
            vacant.push(self.members.swap_remove(chosen));
        }
        is_accepted
    }
}
