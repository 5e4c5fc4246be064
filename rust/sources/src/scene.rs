//! Maps that have the same sources, and the Poisson process that those are drawn from.

use std::ops::Range;
use std::sync::Arc;

use nptf_core::graph::Trace;

use crate::band::{Band, Footprint, Footprints};
use crate::prefetch::prefetch;
use crate::surface::{Place, Surface};

/// Intervals of flux, in each of which dN/dS is constant. A flux is in counts over all bands.
pub struct Cells {
    pub edges: Vec<f64>,
    /// Each cell's sources lie in so many of the surface's first pixels. It never falls.
    pub reach: Vec<usize>,
    /// For each of the first cells, the table of its footprints and that table's number of sites.
    pub tables: Vec<[usize; 2]>,
    /// From this one on, a source stands out of the noise.
    pub first_visible: usize,
    /// The cells of each are born and die together. They have one reach, and one table or none.
    pub streams: Vec<Range<usize>>,
}

impl Cells {
    pub fn of(&self, flux: f64) -> Option<usize> {
        let above = self.edges.partition_point(|&edge| edge <= flux);
        (0 < above && above < self.edges.len()).then(|| above - 1)
    }

    pub fn width(&self, cell: usize) -> f64 {
        self.edges[cell + 1] - self.edges[cell]
    }
}

pub struct Population {
    /// Its place among the scene's.
    pub spectrum: usize,
    /// Its mean number in a pixel and a cell is a sum of products. These are the steps of the graph
    /// that give each one's map and table.
    pub terms: Vec<[usize; 2]>,
    /// The step that gives each cell's mean number over its reach.
    pub totals: usize,
    /// In proportion to its number in each pixel, at a typical θ. It is nowhere zero.
    pub typical: Vec<f64>,
}

#[derive(Clone)]
pub struct Source {
    pub place: Place,
    pub cell: u16,
    pub population: u16,
    pub flux: f64,
    pub is_alive: bool,
    /// For each band, unless they are those of a table.
    pub footprints: Option<Arc<[Footprints]>>,
}

pub struct Scene {
    pub surface: Surface,
    pub cells: Cells,
    pub bands: Vec<Band>,
    /// For each spectrum, the step that gives every band's share of a source's counts.
    pub spectra: Vec<usize>,
    pub populations: Vec<Population>,
    /// The σ of the sharpest PSF, in pixel sides.
    pub width: f64,
}

impl Scene {
    pub fn has_free_width(&self) -> bool {
        self.bands.iter().any(|band| band.width.is_some())
    }

    #[inline(always)]
    pub fn footprint<'a>(&'a self, source: &'a Source, band: usize) -> Footprint<'a> {
        match &source.footprints {
            Some(own) => own[band].of(0, 0),
            None => self.tabulated(source.place, source.cell.into(), band),
        }
    }

    #[inline(always)]
    fn tabulated(&self, place: Place, cell: usize, band: usize) -> Footprint<'_> {
        self.bands[band].tabulated(&self.surface, [self.cells.tables[cell][0], 0], place)
    }

    #[inline(always)]
    pub fn prefetch(&self, place: Place, cell: usize) {
        let is_tabulated = cell < self.cells.tables.len() && !self.has_free_width();
        for band in (0..self.bands.len()).filter(|_| is_tabulated) {
            let footprint = self.tabulated(place, cell, band);
            prefetch(footprint.pixels);
            prefetch(footprint.shares);
        }
    }

    pub fn spectrum_of(&self, source: &Source) -> usize {
        self.populations[usize::from(source.population)].spectrum
    }
}

/// The populations at one θ, and the sources that they make.
pub struct Intensities<'a> {
    scene: &'a Scene,
    cells: &'a Cells,
    /// By band, if any floats.
    pub widths: Option<Vec<f64>>,
    terms: Vec<Vec<[&'a [f64]; 2]>>,
    pub totals: Vec<&'a [f64]>,
}

impl<'a> Intensities<'a> {
    pub fn new(scene: &'a Scene, trace: &'a Trace) -> Self {
        let terms_of = |own: &Population| {
            own.terms.iter().map(|steps| steps.map(|step| trace.value(step))).collect()
        };
        let width_of = |band: &Band| band.width.map_or(0.0, |step| trace.value(step)[0]);
        Self {
            scene,
            cells: &scene.cells,
            widths: scene.has_free_width().then(|| scene.bands.iter().map(width_of).collect()),
            terms: scene.populations.iter().map(terms_of).collect(),
            totals: scene.populations.iter().map(|own| trace.value(own.totals)).collect(),
        }
    }

    pub fn source(&self, population: usize, place: Place, cell: usize, flux: f64) -> Source {
        let (Scene { surface, bands, .. }, table) = (self.scene, self.cells.tables.get(cell));
        let own = |(number, band): (usize, &Band)| {
            let width = self.widths.as_ref().map_or(0.0, |widths| widths[number]);
            match table {
                Some(&[table, _]) => band.interpolated(surface, table, place, width),
                None => {
                    band.footprints(surface, [place.pixel as usize], &[place.within], (cell, width))
                }
            }
        };
        let footprints = (table.is_none() || self.widths.is_some())
            .then(|| bands.iter().enumerate().map(own).collect());
        let (cell, population) = (cell as u16, population as u16);
        Source { place, cell, population, flux, is_alive: true, footprints }
    }

    /// A source in the place of `old`, which has these widths. Its footprints may serve.
    pub fn in_place_of(&self, old: &Source, population: usize, cell: usize, flux: f64) -> Source {
        let before = usize::from(old.cell);
        let is_alike = self.cells.tables.get(cell) == self.cells.tables.get(before)
            && self.scene.bands.iter().all(|band| band.has_one_window(cell, before));
        if !is_alike {
            return self.source(population, old.place, cell, flux);
        }
        Source { cell: cell as u16, population: population as u16, flux, ..old.clone() }
    }

    pub fn terms(&self, population: usize) -> &[[&'a [f64]; 2]] {
        &self.terms[population]
    }

    /// The mean number of sources in a pixel and a cell.
    #[inline(always)]
    pub fn number(&self, population: usize, pixel: u32, cell: usize) -> f64 {
        let terms = self.terms[population].iter();
        terms.map(|[map, table]| map[pixel as usize] * table[cell]).sum::<f64>().max(0.0)
    }

    /// The cell of a flux, and dN/dS there, if there can be such a source.
    pub fn density(&self, population: usize, pixel: u32, flux: f64) -> Option<(usize, f64)> {
        let cell = self.cells.of(flux).filter(|&cell| (pixel as usize) < self.cells.reach[cell])?;
        let number = self.number(population, pixel, cell);
        (number > 0.0).then(|| (cell, number / self.cells.width(cell)))
    }

    pub fn density_of(&self, source: &Source) -> f64 {
        let cell = usize::from(source.cell);
        self.number(source.population.into(), source.place.pixel, cell) / self.cells.width(cell)
    }

    /// The mean number of all populations' sources in some cells.
    pub fn total(&self, cells: Range<usize>) -> f64 {
        self.totals.iter().flat_map(|own| &own[cells.clone()]).map(|own| own.max(0.0)).sum()
    }
}
