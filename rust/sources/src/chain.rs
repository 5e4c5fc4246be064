//! Running a chain. Its whole state is a point and a list of sources.

use std::sync::Arc;

use nptf_core::graph::{Graph, Trace};
use nptf_core::simd::add_scaled;
use nptf_core::{Error, interrupt};
use rand::{RngExt, SeedableRng};

use crate::conditional::Conditional;
use crate::hamiltonian::Block;
use crate::image::Image;
use crate::nursery::Nursery;
use crate::scene::{Intensities, Scene, Source};
use crate::surface::Place;
use crate::{Random, births, local};

/// A source as its scene, its population there, its pixel, its place in that, and its flux.
pub type Row = [f64; 6];

/// A sweep of the local moves first lists every source, which so many moves for each repay.
const WORTHWHILE_MOVES: f64 = 0.3;
/// So many are averaged, after as many more.
const TRIAL_SWEEPS: usize = 30;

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

/// Each list but the last two has an entry for each draw.
#[derive(Default)]
pub struct Draws {
    pub points: Vec<Vec<f64>>,
    /// Their means since the draw before, over the steps of the first block.
    pub scores: Vec<Vec<f64>>,
    /// For each population, its sources and then its visible ones.
    pub numbers: Vec<Vec<f64>>,
    /// At one draw in so many, and at the last.
    pub sources: Vec<Vec<Row>>,
    /// For each block.
    pub acceptances: Vec<f64>,
}

pub struct Process {
    graph: Arc<Graph>,
    scenes: Vec<Scene>,
    /// By scene.
    nurseries: Vec<Vec<Nursery>>,
    /// The step that gives ln of the point's prior, less the mean number of sources.
    rest: usize,
}

/// A scene's sources, with their light.
struct Sky<'a> {
    scene: &'a Scene,
    nurseries: &'a [Nursery],
    image: Image<'a>,
    sources: Vec<Source>,
}

impl Sky<'_> {
    fn sweep(&mut self, trace: &Trace, effort: Effort, random: &mut Random) -> Result<(), Error> {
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

    fn numbers(&self) -> Vec<f64> {
        let mut numbers = vec![0.0; 2 * self.scene.populations.len()];
        for source in &self.sources {
            let own = &mut numbers[2 * usize::from(source.population)..];
            own[0] += 1.0;
            own[1] += f64::from(usize::from(source.cell) >= self.scene.cells.first_visible);
        }
        numbers
    }
}

fn place_in(row: &Row) -> Place {
    Place { pixel: row[2] as u32, within: [row[3] as f32, row[4] as f32] }
}

fn rows_of(skies: &[Sky]) -> Vec<Row> {
    let row = |scene: usize, own: &Source| {
        let [x, y] = own.place.within.map(f64::from);
        [scene as f64, own.population.into(), own.place.pixel.into(), x, y, own.flux]
    };
    let skies = skies.iter().enumerate();
    skies.flat_map(|(scene, sky)| sky.sources.iter().map(move |own| row(scene, own))).collect()
}

/// By population and range of cells.
fn nurseries(scene: &Scene, mut image: Option<Image>) -> Result<Vec<Nursery>, Error> {
    let streams = (0..scene.populations.len())
        .flat_map(|k| scene.cells.streams.iter().map(move |own| (k, own)));
    streams.map(|(k, cells)| Nursery::new(scene, k, cells.clone(), image.as_mut())).collect()
}

impl Process {
    /// It learns where to propose births from a trial at a `typical` point.
    pub fn new(
        graph: Arc<Graph>,
        scenes: Vec<Scene>,
        rest: usize,
        (typical, effort): (&[f64], Effort),
    ) -> Result<Self, Error> {
        let plain = scenes.iter().map(|scene| nurseries(scene, None)).collect::<Result<_, _>>()?;
        let trial = Self { graph, scenes, nurseries: plain, rest };
        let (trace, random) = (trial.graph.evaluate(typical)?, &mut Random::seed_from_u64(0));
        let mut learnt = vec![];
        for mut sky in trial.skies(&[])? {
            let mut mean = Image::new(sky.scene, &[], trial.graph.instructions());
            for sweep in 0..2 * TRIAL_SWEEPS {
                interrupt::check();
                sky.sweep(&trace, effort, random)?;
                let weight = 1.0 / TRIAL_SWEEPS as f64;
                let counted = sky.sources.iter().filter(|_| sweep >= TRIAL_SWEEPS);
                counted.for_each(|source| mean.apply(&[(weight, source)]));
            }
            mean.set_theta(&trace);
            learnt.push(nurseries(sky.scene, Some(mean))?);
        }
        drop(trace);
        Ok(Self { nurseries: learnt, ..trial })
    }

    fn cell_of(&self, row: &Row) -> Result<usize, Error> {
        let cells = &self.scenes[row[0] as usize].cells;
        let cell = cells.of(row[5]).filter(|&cell| (row[2] as usize) < cells.reach[cell]);
        cell.ok_or_else(|| {
            Error::Invalid("a source lies outside the chain's pixels or fluxes".into())
        })
    }

    fn skies(&self, rows: &[Row]) -> Result<Vec<Sky<'_>>, Error> {
        let mut sources = vec![vec![]; self.scenes.len()];
        for row in rows {
            let (scene, cell) = (row[0] as usize, self.cell_of(row)?);
            let source = self.scenes[scene].source(row[1] as usize, place_in(row), cell, row[5]);
            sources[scene].push(source);
        }
        let skies = self.scenes.iter().zip(&self.nurseries).zip(sources).map(
            |((scene, nurseries), sources)| Sky {
                scene,
                nurseries,
                image: Image::new(scene, &sources, self.graph.instructions()),
                sources,
            },
        );
        Ok(skies.collect())
    }

    fn conditional<'a>(&self, skies: &'a [Sky]) -> Conditional<'a> {
        let scenes = skies.iter().map(|sky| (sky.scene, &sky.image, &sky.sources[..]));
        Conditional::new(scenes, self.rest, self.graph.instructions())
    }

    /// Makes `count` draws, `stride` iterations apart, and lists the sources of one in `listed`.
    pub fn advance(
        &self,
        (mut point, rows): (Vec<f64>, &[Row]),
        (blocks, effort): (&[Block], Effort),
        [count, stride, listed]: [usize; 3],
        seed: u64,
    ) -> Result<Draws, Error> {
        let (mut skies, random) = (self.skies(rows)?, &mut Random::seed_from_u64(seed));
        let mut trace = self.graph.evaluate(&point)?;
        // An entry that no block moves is one whose gradient is wanted, so the first one follows it.
        let follows = |number: usize, entry: usize| {
            let moves = |block: &Block| block.scales[entry] != 0.0;
            moves(&blocks[number]) || (number == 0 && !blocks.iter().any(moves))
        };
        let entries = |number| (0..point.len()).map(|i| follows(number, i)).collect::<Vec<_>>();
        let moving: Vec<_> =
            (0..blocks.len()).map(|i| self.graph.moving_with(&entries(i))).collect();
        let (mut draws, mut acceptances) = (Draws::default(), vec![[0.0; 2]; blocks.len()]);
        for draw in 0..count {
            let mut score = vec![0.0; point.len()];
            for iteration in draw * stride..(draw + 1) * stride {
                interrupt::check();
                skies.iter_mut().try_for_each(|sky| sky.sweep(&trace, effort, random))?;
                let mut conditional = self.conditional(&skies);
                for (number, block) in blocks.iter().enumerate() {
                    if iteration % block.period == 0 {
                        let graph = (&mut trace, &moving[number]);
                        let outcome = block.step(&mut conditional, graph, &mut point, random)?;
                        acceptances[number][0] += outcome.acceptance;
                        acceptances[number][1] += 1.0;
                        let weight = f64::from(number == 0) / stride as f64;
                        add_scaled(&mut score, weight, &outcome.scores);
                    }
                }
            }
            // The steps on θ summed over the labels, so those are out of date.
            for Sky { scene, sources, .. } in &mut skies {
                births::relabel(scene, &Intensities::new(scene, &trace), sources, random);
            }
            draws.points.push(point.clone());
            draws.scores.push(score);
            draws.numbers.push(skies.iter().flat_map(Sky::numbers).collect());
            if (count - 1 - draw) % listed == 0 {
                draws.sources.push(rows_of(&skies));
            }
        }
        draws.acceptances = acceptances.into_iter().map(|[sum, steps]| sum / steps).collect();
        Ok(draws)
    }

    /// Given some sources, the gradient of the density at each point and then its logarithm.
    /// It is by the entries in which the points differ.
    pub fn gradients(&self, rows: &[Row], points: &[Vec<f64>]) -> Result<Vec<Vec<f64>>, Error> {
        let (skies, mut results) = (self.skies(rows)?, vec![]);
        let (mut conditional, first) = (self.conditional(&skies), &points[0]);
        let differs = |entry: usize| points.iter().any(|point| point[entry] != first[entry]);
        let moving = self.graph.moving_with(&(0..first.len()).map(differs).collect::<Vec<_>>());
        let mut trace = self.graph.evaluate(first)?;
        for point in points {
            interrupt::check();
            trace.update(point, &moving)?;
            let (value, mut gradient) = conditional.evaluate(&mut trace, &moving, true)?;
            gradient.push(value);
            results.push(gradient);
        }
        Ok(results)
    }

    /// The counts in a band's fitted pixels, from sources that give it these `counts`.
    pub fn render(
        &self,
        [scene, band]: [usize; 2],
        rows: &[Row],
        counts: &[f64],
    ) -> Result<Vec<f64>, Error> {
        let (surface, band) = (&self.scenes[scene].surface, &self.scenes[scene].bands[band]);
        let mut map = vec![0.0; band.fitted.exposures.len()];
        for (row, &counts) in rows.iter().zip(counts) {
            band.render(surface, place_in(row), self.cell_of(row)?, counts, &mut map);
        }
        Ok(map)
    }
}
