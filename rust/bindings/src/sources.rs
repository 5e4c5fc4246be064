//! The chain over single sources, from the tuples that `nptf_rs.exact` writes.

use nptf_sources as core;
use numpy::{Element, PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray2, PyReadonlyArrayDyn};
use pyo3::prelude::*;

use crate::graph::Graph;
use crate::run::{Output, run};

type Table<'py> = Bound<'py, PyArray2<f64>>;

/// An array's entries, in the order of C.
struct Flat<T>(Vec<T>);

impl<'py, T: Element + Copy> FromPyObject<'_, 'py> for Flat<T> {
    type Error = PyErr;

    fn extract(array: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        Ok(Self(array.extract::<PyReadonlyArrayDyn<T>>()?.as_array().iter().copied().collect()))
    }
}

impl<T: Copy> Flat<T> {
    fn chunks<const N: usize>(&self) -> &[[T; N]] {
        self.0.as_chunks().0
    }
}

impl Flat<f64> {
    fn quads(&self) -> Vec<core::Quad> {
        self.chunks::<3>().as_chunks().0.to_vec()
    }
}

/// A matrix's rows.
struct Rows<T>(Vec<Vec<T>>);

impl<'py, T: Element + Copy> FromPyObject<'_, 'py> for Rows<T> {
    type Error = PyErr;

    fn extract(array: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let matrix = array.extract::<PyReadonlyArray2<T>>()?;
        Ok(Self(matrix.as_array().outer_iter().map(|row| row.to_vec()).collect()))
    }
}

#[derive(FromPyObject)]
struct Beam {
    beyond: Rows<f32>,
    longest_leg: f64,
    radial: Flat<f64>,
    farthest: f64,
}

#[derive(FromPyObject)]
struct Band {
    corners: Flat<f64>,
    exposures: Flat<f64>,
    counts: Flat<f64>,
    smooth: usize,
    width: Option<usize>,
    beams: Vec<Vec<Beam>>,
    zones: Flat<u32>,
    radii: Flat<f64>,
}

#[derive(FromPyObject)]
struct Population {
    spectrum: usize,
    terms: Vec<[usize; 2]>,
    totals: usize,
    typical: Flat<f64>,
}

#[derive(FromPyObject)]
struct Scene {
    corners: Flat<f64>,
    neighbours: Flat<u32>,
    edges: Flat<f64>,
    reach: Vec<usize>,
    /// For each of the first cells, its table and that table's number of sites.
    tables: Vec<[usize; 2]>,
    first_visible: usize,
    streams: Vec<usize>,
    width: f64,
    bands: Vec<Band>,
    spectra: Vec<usize>,
    populations: Vec<Population>,
}

impl Scene {
    fn built(self, threads: usize) -> core::Scene {
        let Self { reach, tables, first_visible, width, spectra, .. } = self;
        let surface = core::Surface {
            corners: self.corners.quads(),
            neighbours: self.neighbours.chunks().into(),
        };
        let streams = self.streams.windows(2).map(|ends| ends[0]..ends[1]).collect();
        let cells = core::Cells { edges: self.edges.0, reach, tables, first_visible, streams };
        let band = |Band { corners, exposures, counts, smooth, width, beams, zones, radii }| {
            let fitted =
                core::Fitted { corners: corners.quads(), exposures: exposures.0, counts: counts.0 };
            let beam = |Beam { beyond, longest_leg, radial, farthest }| core::Beam {
                beyond: beyond.0,
                longest_leg,
                radial: radial.0,
                farthest,
            };
            let beams = beams.into_iter().map(|own| own.into_iter().map(beam).collect()).collect();
            let mut band = core::Band::new(fitted, (smooth, width), (beams, zones.0), radii.0);
            let mut end = 0;
            for alike in cells.tables.chunk_by(PartialEq::eq) {
                end += alike.len();
                band.add_table([end - 1, cells.reach[end - 1], alike[0][1]], threads);
            }
            band
        };
        let bands = self.bands.into_iter().map(band).collect();
        let population = |Population { spectrum, terms, totals, typical }| core::Population {
            spectrum,
            terms,
            totals,
            typical: typical.0,
        };
        let populations = self.populations.into_iter().map(population).collect();
        core::Scene { surface, cells, bands, spectra, populations, width }
    }
}

#[derive(FromPyObject)]
struct Block {
    scales: Flat<f64>,
    vectors: Rows<f64>,
    stretches: Flat<f64>,
    walls: Flat<f64>,
    step: f64,
    period: usize,
}

type Scaling = (usize, f64, f64, f64);

fn effort_of([births, moves, least_moves, max_sources]: [f64; 4]) -> core::Effort {
    core::Effort { births, moves, least_moves, max_sources }
}

#[pyclass(frozen, module = "nptf_rs._core")]
pub struct Process(core::Process);

#[pymethods]
impl Process {
    #[new]
    fn new(
        py: Python,
        graph: &Graph,
        scenes: Vec<Scene>,
        rest: usize,
        trial: (Flat<f64>, [f64; 4]),
        threads: usize,
    ) -> PyResult<Self> {
        run(py, || {
            let scenes = scenes.into_iter().map(|own| own.built(threads)).collect();
            core::Process::new(graph.0.clone(), scenes, rest, (&trial.0.0, effort_of(trial.1)))
                .map(Self)
        })
    }

    /// Gives the points, scores and numbers of the draws, then some lists of sources, and then
    /// each block's acceptance.
    fn advance<'py>(
        &self,
        py: Python<'py>,
        state: (Flat<f64>, Flat<f64>),
        steps: (Vec<Block>, Rows<f64>, f64, Vec<Scaling>),
        effort: [f64; 4],
        lengths: [usize; 3],
        seed: u64,
    ) -> PyResult<(Vec<Table<'py>>, Vec<Table<'py>>, Vec<f64>)> {
        let block = |Block { scales, vectors, stretches, walls, step, period }| core::Block {
            scales: scales.0,
            vectors: vectors.0,
            stretches: stretches.0,
            walls: walls.0,
            step,
            period,
        };
        let blocks: Vec<_> = steps.0.into_iter().map(block).collect();
        let shifts = core::Shifts { draws: steps.1.0, chance: steps.2 };
        let scaling = |(entry, unit, wall, chance)| core::Scaling { entry, unit, wall, chance };
        let scalings: Vec<_> = steps.3.into_iter().map(scaling).collect();
        let (effort, (point, rows)) = (effort_of(effort), state);
        let draws = run(py, || {
            self.0.advance(
                (point.0, rows.chunks()),
                (&blocks, &shifts, &scalings, effort),
                lengths,
                seed,
            )
        })?;
        let tables =
            [draws.points, draws.scores, draws.numbers].map(|own| PyArray2::from_vec2(py, &own));
        let list = |rows: Vec<core::Row>| {
            let shape = [rows.len(), 6];
            PyArray1::from_vec(py, rows.into_flattened()).reshape(shape)
        };
        let sources = draws.sources.into_iter().map(list).collect::<PyResult<_>>()?;
        Ok((tables.into_iter().collect::<Result<_, _>>()?, sources, draws.acceptances))
    }

    /// Each row of the result is a gradient, and then its value.
    fn gradients<'py>(
        &self,
        py: Python<'py>,
        sources: Flat<f64>,
        points: Rows<f64>,
    ) -> PyResult<Table<'py>> {
        Ok(PyArray2::from_vec2(py, &run(py, || self.0.gradients(sources.chunks(), &points.0))?)?)
    }

    #[pyo3(signature = (band, sources, counts, width = 0.0))]
    fn render<'py>(
        &self,
        py: Python<'py>,
        band: [usize; 2],
        sources: Flat<f64>,
        counts: Flat<f64>,
        width: f64,
    ) -> PyResult<Output<'py>> {
        Ok(PyArray1::from_vec(
            py,
            run(py, || self.0.render(band, sources.chunks(), &counts.0, width))?,
        ))
    }
}
