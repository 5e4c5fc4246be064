//! One map of counts, and the light that a source puts in its pixels.
//!
//! A pixel without photons adds to ln L only through the total of the light. So a footprint lists
//! the lit pixels alone, beside that total. Faint sources take theirs from tables of sites.

use nptf_core::threads;
use rstar::RTree;
use rstar::primitives::GeomWithData;

use crate::beam::Beam;
use crate::surface::{Place, Point, Quad, Surface, axes_of, center_of, point_in};

const PIXELS_IN_A_PIECE: usize = 256;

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

    fn append(mut self, other: Self) -> Self {
        let [first, start] = [self.pixels.len(), self.values.len()].map(|length| length as u32);
        self.spans.extend(other.spans.iter().map(|own| [own[0] + first, own[1] + start, own[2]]));
        self.pixels.extend(other.pixels);
        self.values.extend(other.values);
        self
    }
}

pub struct Band {
    pub fitted: Fitted,
    /// The step of the graph that gives the smooth mean in the fitted pixels.
    pub smooth: usize,
    /// None if the instrument is perfect.
    beams: Vec<Beam>,
    /// The beam of each pixel of the surface.
    zones: Vec<u32>,
    /// For each cell of flux, how far from a source's pixel its light is followed.
    radii: Vec<f64>,
    tree: RTree<GeomWithData<Point, u32>>,
    pub tables: Vec<Footprints>,
}

impl Band {
    pub fn new(
        fitted: Fitted,
        smooth: usize,
        (beams, zones): (Vec<Beam>, Vec<u32>),
        radii: Vec<f64>,
    ) -> Self {
        let centers = fitted.corners.iter().zip(0..);
        let tree = RTree::bulk_load(
            centers.map(|(quad, pixel)| GeomWithData::new(center_of(quad), pixel)).collect(),
        );
        Self { fitted, smooth, beams, zones, radii, tree, tables: vec![] }
    }

    /// Adds a table for sources in one `cell`, in the first `pixels` of the surface.
    pub fn tabulate(
        &mut self,
        surface: &Surface,
        [cell, pixels, sites]: [usize; 3],
        threads: usize,
    ) {
        let points: Vec<_> = (0..sites * sites)
            .map(|site| Place::in_site(0, site, sites, [0.5; 2]).within)
            .collect();
        let pieces = threads::map(threads, pixels.div_ceil(PIXELS_IN_A_PIECE), |piece| {
            nptf_core::interrupt::check();
            let own = (piece * PIXELS_IN_A_PIECE..pixels).take(PIXELS_IN_A_PIECE);
            self.footprints(surface, own, &points, cell)
        });
        let table = pieces.fold(Footprints::default(), Footprints::append);
        self.tables.push(table);
    }

    pub fn footprints(
        &self,
        surface: &Surface,
        pixels: impl IntoIterator<Item = usize>,
        points: &[[f32; 2]],
        cell: usize,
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
                for (target, share) in self.shares(surface, pixel, within, &window) {
                    total += share;
                    own.values.extend((target < lit).then_some(share as f32));
                }
                own.values[start] = total as f32;
            }
        }
        own
    }

    /// Adds a source to a map of all the fitted pixels.
    pub fn render(&self, surface: &Surface, place: Place, cell: usize, flux: f64, map: &mut [f64]) {
        let pixel = place.pixel as usize;
        let window = self.window(surface, pixel, cell);
        for (own, share) in self.shares(surface, pixel, place.within, &window) {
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
        pixel: usize,
        within: [f32; 2],
        window: &[GeomWithData<Point, u32>],
    ) -> impl Iterator<Item = (u32, f64)> {
        let (quad, beam) = (&surface.corners[pixel], self.beams.get(self.zones[pixel] as usize));
        // On an edge, rounding would decide twice which pixel the source is in.
        let source = point_in(quad, within.map(|value| value.clamp(1e-5, 1.0 - 1e-5)));
        let axes = axes_of(quad);
        window.iter().map(move |own| {
            let corners = &self.fitted.corners[own.data as usize];
            let share = beam.map_or(1.0, |beam| beam.share(source, &axes, *own.geom(), corners));
            (own.data, share * self.fitted.exposures[own.data as usize])
        })
    }
}
