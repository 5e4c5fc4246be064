//! One map of counts, and the light that a source puts in its pixels.
//!
//! A pixel without photons adds to ln L only through the total of the light. So a footprint lists
//! the lit pixels alone, beside that total. Faint sources take theirs from tables of sites.
//!
//! A PSF whose scale floats comes at many scales. A *width* is a place among those, from 0 on.

use std::sync::OnceLock;

use nptf_core::threads;
use rstar::RTree;
use rstar::primitives::GeomWithData;

use crate::beam::Beam;
use crate::surface::{Place, Point, Quad, Surface, axes_of, center_of, point_in};

const PIXELS_IN_A_PIECE: usize = 256;
/// Faint sources say little of the PSF, so their tables are at every so many scales.
const SCALES_A_TABLE: usize = 4;

/// The unmasked pixels. Those that have photons come first.
pub struct Fitted {
    pub corners: Vec<Quad>,
    /// Over the mean.
    pub exposures: Vec<f64>,
    /// Of the pixels that have photons.
    pub counts: Vec<f64>,
}

/// The mean counts from a source of one count.
#[derive(Clone, Copy)]
pub struct Footprint<'a> {
    pub pixels: &'a [u32],
    pub shares: &'a [f32],
    pub total: &'a f32,
}

/// The footprints of some pixels of the surface, each with the same number of sites. They are kept
/// end to end, since a move takes about as long as it does to fetch one.
#[derive(Default)]
pub struct Footprints {
    /// For each, where it starts in the other two lists, and its number of lit pixels.
    spans: Vec<[u32; 3]>,
    pixels: Vec<u32>,
    /// For each site, the total and then the shares.
    values: Vec<f32>,
}

impl Footprints {
    #[inline(always)]
    pub fn of(&self, pixel: usize, site: usize) -> Footprint<'_> {
        let [first, start, size] = self.spans[pixel].map(|entry| entry as usize);
        let own = &self.values[start + site * (size + 1)..][..size + 1];
        Footprint { pixels: &self.pixels[first..][..size], shares: &own[1..], total: &own[0] }
    }

    /// The one that lies some way from the first to the second. They have the same pixels.
    fn between([first, second]: [Footprint; 2], along: f32) -> Self {
        let mixed = |(one, other): (&f32, &f32)| one + along * (other - one);
        let pairs = [(first.total, second.total)].into_iter();
        Self {
            spans: vec![[0, 0, first.pixels.len() as u32]],
            pixels: first.pixels.to_vec(),
            values: pairs.chain(first.shares.iter().zip(second.shares)).map(mixed).collect(),
        }
    }

    fn append(mut self, other: Self) -> Self {
        let [first, start] = [self.pixels.len(), self.values.len()].map(|length| length as u32);
        self.spans.extend(other.spans.iter().map(|own| [own[0] + first, own[1] + start, own[2]]));
        self.pixels.extend(other.pixels);
        self.values.extend(other.values);
        self
    }
}

/// The footprints of a `cell`'s sources in the first `pixels` of the surface.
struct Table {
    cell: usize,
    pixels: usize,
    sites: usize,
    threads: usize,
    /// A chain visits few scales, so each is worked out when it is first needed.
    by_scale: Vec<OnceLock<Footprints>>,
}

/// The place below a `width` among so many, and the way from it to the next.
fn bracket(width: f64, count: usize) -> (usize, f64) {
    let inside = width.clamp(0.0, (count - 1) as f64);
    let below = (inside as usize).min(count.saturating_sub(2));
    (below, inside - below as f64)
}

pub struct Band {
    pub fitted: Fitted,
    /// The step of the graph that gives the smooth mean in the fitted pixels.
    pub smooth: usize,
    /// The step that gives the width, if that floats.
    pub width: Option<usize>,
    /// By scale and zone. A perfect instrument has one scale, with none.
    beams: Vec<Vec<Beam>>,
    /// The beam of each pixel of the surface.
    zones: Vec<u32>,
    /// For each cell of flux, how far from a source's pixel its light is followed.
    radii: Vec<f64>,
    tree: RTree<GeomWithData<Point, u32>>,
    tables: Vec<Table>,
}

impl Band {
    pub fn new(
        fitted: Fitted,
        (smooth, width): (usize, Option<usize>),
        (beams, zones): (Vec<Vec<Beam>>, Vec<u32>),
        radii: Vec<f64>,
    ) -> Self {
        let centers = fitted.corners.iter().zip(0..);
        let tree = RTree::bulk_load(
            centers.map(|(quad, pixel)| GeomWithData::new(center_of(quad), pixel)).collect(),
        );
        Self { fitted, smooth, width, beams, zones, radii, tree, tables: vec![] }
    }

    /// Adds a table for sources in one `cell`, in the first `pixels` of the surface.
    pub fn add_table(&mut self, [cell, pixels, sites]: [usize; 3], threads: usize) {
        let by_scale = self.beams.iter().step_by(SCALES_A_TABLE).map(|_| OnceLock::new()).collect();
        self.tables.push(Table { cell, pixels, sites, threads, by_scale });
    }

    /// From a table at one of its scales.
    #[inline(always)]
    pub fn tabulated(
        &self,
        surface: &Surface,
        [table, scale]: [usize; 2],
        place: Place,
    ) -> Footprint<'_> {
        let table = &self.tables[table];
        let footprints = table.by_scale[scale].get_or_init(|| self.tabulate(surface, table, scale));
        footprints.of(place.pixel as usize, place.site(table.sites))
    }

    pub fn interpolated(
        &self,
        surface: &Surface,
        table: usize,
        place: Place,
        width: f64,
    ) -> Footprints {
        let count = self.tables[table].by_scale.len();
        let (below, along) = bracket(width / SCALES_A_TABLE as f64, count);
        let ends = [below, (below + 1).min(count - 1)];
        let pair = ends.map(|scale| self.tabulated(surface, [table, scale], place));
        Footprints::between(pair, along as f32)
    }

    fn tabulate(&self, surface: &Surface, table: &Table, scale: usize) -> Footprints {
        let &Table { cell, pixels, sites, threads, .. } = table;
        let points: Vec<_> = (0..sites * sites)
            .map(|site| Place::in_site(0, site, sites, [0.5; 2]).within)
            .collect();
        let pieces = threads::map(threads, pixels.div_ceil(PIXELS_IN_A_PIECE), |piece| {
            nptf_core::interrupt::check();
            let own = (piece * PIXELS_IN_A_PIECE..pixels).take(PIXELS_IN_A_PIECE);
            self.footprints(surface, own, &points, (cell, (scale * SCALES_A_TABLE) as f64))
        });
        pieces.fold(Footprints::default(), Footprints::append)
    }

    pub fn footprints(
        &self,
        surface: &Surface,
        pixels: impl IntoIterator<Item = usize>,
        points: &[[f32; 2]],
        (cell, width): (usize, f64),
    ) -> Footprints {
        let (mut own, lit) = (Footprints::default(), self.fitted.counts.len() as u32);
        for pixel in pixels {
            let (window, first) = (self.window(surface, pixel, cell), own.pixels.len());
            own.pixels
                .extend(window.iter().map(|target| target.data).filter(|&target| target < lit));
            own.spans.push([first, own.values.len(), own.pixels.len() - first].map(|n| n as u32));
            for &within in points {
                let (start, mut total) = (own.values.len(), 0.0);
                own.values.push(0.0);
                for (target, share) in self.shares(surface, (pixel, within), width, &window) {
                    total += share;
                    own.values.extend((target < lit).then_some(share as f32));
                }
                own.values[start] = total as f32;
            }
        }
        own
    }

    /// Adds a source to a map of all the fitted pixels.
    pub fn render(
        &self,
        surface: &Surface,
        (place, flux): (Place, f64),
        (cell, width): (usize, f64),
        map: &mut [f64],
    ) {
        let pixel = place.pixel as usize;
        let window = self.window(surface, pixel, cell);
        for (own, share) in self.shares(surface, (pixel, place.within), width, &window) {
            map[own as usize] += flux * share;
        }
    }

    pub fn has_one_window(&self, cell: usize, other: usize) -> bool {
        self.radii[cell] == self.radii[other]
    }

    fn window(
        &self,
        surface: &Surface,
        pixel: usize,
        cell: usize,
    ) -> Vec<GeomWithData<Point, u32>> {
        let center = center_of(&surface.corners[pixel]);
        self.tree.locate_within_distance(center, self.radii[cell].powi(2)).copied().collect()
    }

    fn shares(
        &self,
        surface: &Surface,
        (pixel, within): (usize, [f32; 2]),
        width: f64,
        window: &[GeomWithData<Point, u32>],
    ) -> impl Iterator<Item = (u32, f64)> {
        let (quad, (below, along)) = (&surface.corners[pixel], bracket(width, self.beams.len()));
        let [beam, wider] =
            [below, below + 1].map(|scale| self.beams.get(scale)?.get(self.zones[pixel] as usize));
        // On an edge, rounding would decide twice which pixel the source is in.
        let source = point_in(quad, within.map(|value| value.clamp(1e-5, 1.0 - 1e-5)));
        let axes = axes_of(quad);
        window.iter().map(move |own| {
            let corners = &self.fitted.corners[own.data as usize];
            let of = |beam: &Beam| beam.share(source, &axes, *own.geom(), corners);
            let share = beam.map_or(1.0, of);
            let share = wider.map_or(share, |wider| share + along * (of(wider) - share));
            (own.data, share * self.fitted.exposures[own.data as usize])
        })
    }
}
