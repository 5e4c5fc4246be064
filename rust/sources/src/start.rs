//! The bright sources of an empty sky, placed greedily, brightest first.
//!
//! Left to the chain, a bright spot fills up with faint sources, which then merge only slowly.

use rand::RngExt;
use rand_distr::StandardNormal;

use crate::Random;
use crate::image::Image;
use crate::scene::{Intensities, Scene, Source};
use crate::surface::Place;

/// In units of the flux at which a source is visible.
const BRIGHT: f64 = 3.0;
const MOST_SPOTS: usize = 3000;
const CLIMBING_STEPS: i32 = 120;

pub fn place_bright_sources(
    scene: &Scene,
    at: &Intensities,
    (image, sources): (&mut Image, &mut Vec<Source>),
    random: &mut Random,
) {
    let edges = &scene.cells.edges;
    let least = BRIGHT * edges[scene.cells.first_visible].max(1.0);
    let center = |pixel: usize| Place { pixel: pixel as u32, within: [0.5; 2] };
    let excess = |image: &Image, pixel| image.excess(&at.source(0, center(pixel), 0, edges[0]));
    let spots = (0..scene.cells.reach[0]).map(|pixel| (excess(image, pixel), pixel));
    let mut spots: Vec<_> = spots.filter(|spot| spot.0 > least).collect();
    spots.sort_by(|a, b| b.0.total_cmp(&a.0));
    for &(_, pixel) in spots.iter().take(MOST_SPOTS) {
        nptf_core::interrupt::check();
        let flux = excess(image, pixel);
        if let Some(source) = (flux > least)
            .then(|| best_near(scene, at, image, (center(pixel), flux), random))
            .flatten()
        {
            image.apply(&[(1.0, &source)]);
            sources.push(source);
        }
    }
}

/// The likeliest source that a short climb finds, if it is likelier than none.
fn best_near(
    scene: &Scene,
    at: &Intensities,
    image: &mut Image,
    (place, flux): (Place, f64),
    random: &mut Random,
) -> Option<Source> {
    let mut judged = |population: usize, place: Place, flux: f64| {
        let (cell, density) = at.density(population, place.pixel, flux)?;
        let source = at.source(population, place, cell, flux);
        Some((image.log_gain(&[(1.0, &source)]) + density.ln(), source))
    };
    // A law may have no sources at that flux, so its commonest is tried too.
    let commonest = |own: &[f64]| (0..own.len()).max_by(|&a, &b| own[a].total_cmp(&own[b]));
    let usual = |own: usize| commonest(at.totals[own]).map_or(flux, |cell| scene.cells.edges[cell]);
    let starts = (0..scene.populations.len()).flat_map(|own| [(own, flux), (own, usual(own))]);
    let found = starts.filter_map(|(population, flux)| judged(population, place, flux));
    let (mut height, mut best) = found.max_by(|a, b| a.0.total_cmp(&b.0))?;
    for step in 0..CLIMBING_STEPS {
        let size = 0.5 * flux.powf(-0.5 * f64::from(step) / f64::from(CLIMBING_STEPS));
        let (place, factor) = match step % 3 {
            0 => (Some(best.place), (size * random.sample::<f64, _>(StandardNormal)).exp()),
            _ => (scene.surface.jittered(best.place, size * scene.width.max(0.5), random), 1.0),
        };
        let tried =
            place.and_then(|place| judged(best.population.into(), place, best.flux * factor));
        (height, best) = tried.filter(|own| own.0 > height).unwrap_or((height, best));
    }
    (height > 0.0).then_some(best)
}
