//! Running a chain. Its whole state is a point and a list of sources.

use std::ops::Range;
use std::sync::Arc;

use nptf_core::graph::{Graph, Trace};
use nptf_core::simd::add_scaled;
use nptf_core::{Error, interrupt};
use rand::SeedableRng;

use crate::conditional::Conditional;
use crate::hamiltonian::Block;
use crate::image::Image;
use crate::nursery::Nursery;
use crate::scene::{Intensities, Scene, Source};
use crate::shifts::{Scaling, Shifts};
use crate::sky::{Effort, Sky};
use crate::surface::Place;
use crate::{Random, births, carry};

/// A source as its scene, its population there, its pixel, its place in that, and its flux.
pub type Row = [f64; 6];

/// So many are averaged, after as many more.
const TRIAL_SWEEPS: usize = 30;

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
fn nurseries(
    scene: &Scene,
    mut trial: Option<(Image, Intensities)>,
) -> Result<Vec<Nursery>, Error> {
    let streams = (0..scene.populations.len())
        .flat_map(|k| scene.cells.streams.iter().map(move |own| (k, own)));
    let nursery = |(k, cells): (usize, &Range<usize>)| {
        Nursery::new(scene, k, cells.clone(), trial.as_mut().map(|(image, at)| (image, &*at)))
    };
    streams.map(nursery).collect()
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
        for mut sky in trial.skies(&[], &trace)? {
            let mut mean = Image::new(sky.scene, &[], trial.graph.instructions());
            sky.start(&trace, random);
            for sweep in 0..2 * TRIAL_SWEEPS {
                interrupt::check();
                sky.sweep(&trace, effort, random)?;
                let weight = 1.0 / TRIAL_SWEEPS as f64;
                let counted = sky.sources.iter().filter(|_| sweep >= TRIAL_SWEEPS);
                counted.for_each(|source| mean.apply(&[(weight, source)]));
            }
            mean.set_theta(&trace);
            learnt.push(nurseries(sky.scene, Some((mean, Intensities::new(sky.scene, &trace))))?);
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

    fn skies(&self, rows: &[Row], trace: &Trace) -> Result<Vec<Sky<'_>>, Error> {
        let at: Vec<_> = self.scenes.iter().map(|own| Intensities::new(own, trace)).collect();
        let mut sources = vec![vec![]; self.scenes.len()];
        for row in rows {
            let (scene, cell) = (row[0] as usize, self.cell_of(row)?);
            let source = at[scene].source(row[1] as usize, place_in(row), cell, row[5]);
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
    /// Without blocks or sources, it is the start of a chain.
    pub fn advance(
        &self,
        (mut point, rows): (Vec<f64>, &[Row]),
        (blocks, shifts, scalings, effort): (&[Block], &Shifts, &[Scaling], Effort),
        [count, stride, listed]: [usize; 3],
        seed: u64,
    ) -> Result<Draws, Error> {
        let mut trace = self.graph.evaluate(&point)?;
        let (mut skies, random) = (self.skies(rows, &trace)?, &mut Random::seed_from_u64(seed));
        if blocks.is_empty() && rows.is_empty() {
            skies.iter_mut().for_each(|sky| sky.start(&trace, random));
        }
        // An entry that no block moves is one whose gradient is wanted, so the first one follows it.
        let follows = |number: usize, entry: usize| {
            let moves = |block: &Block| block.scales[entry] != 0.0;
            blocks.get(number).is_some_and(moves) || (number == 0 && !blocks.iter().any(moves))
        };
        let entries = |number| (0..point.len()).map(|i| follows(number, i)).collect::<Vec<_>>();
        let moving: Vec<_> =
            (0..blocks.len().max(1)).map(|i| self.graph.moving_with(&entries(i))).collect();
        let (mut draws, mut acceptances) = (Draws::default(), vec![[0.0; 2]; blocks.len()]);
        for draw in 0..count {
            let mut score = vec![0.0; point.len()];
            for iteration in draw * stride..(draw + 1) * stride {
                interrupt::check();
                skies.iter_mut().try_for_each(|sky| sky.sweep(&trace, effort, random))?;
                for scaling in std::iter::once(None).chain(scalings.iter().map(Some)) {
                    let end = match scaling {
                        Some(own) => own.end(&point, &skies, random),
                        None => blocks.first().and_then(|own| shifts.end(&point, own, random)),
                    };
                    let Some(end) = end else { continue };
                    let (graph, points) = ((&mut trace, &moving[0], self.rest), (&mut point, end));
                    carry::step(&mut skies, graph, points, self.graph.instructions(), random)?;
                }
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
        let (first, mut results) = (&points[0], vec![]);
        let mut trace = self.graph.evaluate(first)?;
        let skies = self.skies(rows, &trace)?;
        let mut conditional = self.conditional(&skies);
        let differs = |entry: usize| points.iter().any(|point| point[entry] != first[entry]);
        let moving = self.graph.moving_with(&(0..first.len()).map(differs).collect::<Vec<_>>());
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
        width: f64,
    ) -> Result<Vec<f64>, Error> {
        let (surface, band) = (&self.scenes[scene].surface, &self.scenes[scene].bands[band]);
        let mut map = vec![0.0; band.fitted.exposures.len()];
        for (row, &counts) in rows.iter().zip(counts) {
            band.render(surface, (place_in(row), counts), (self.cell_of(row)?, width), &mut map);
        }
        Ok(map)
    }
}
