//! The density of θ, given the sources.
//!
//! Which of the populations with one spectrum a source belongs to is summed over. Labels would
//! hold θ back, and the counts say nothing about them.

use nptf_core::graph::{Moving, Trace};
use nptf_core::{Error, InstructionSet};

use crate::image::{Image, LEAST_MEAN};
use crate::logs::{LogMixture, SumUnlessNegative};
use crate::scene::{Scene, Source};

type Seeds = Vec<(usize, Vec<f64>)>;

/// The sources of one spectrum, by cell.
struct Family {
    /// The steps of its populations' maps and tables.
    terms: Vec<[usize; 2]>,
    pixels: Vec<u32>,
    starts: Vec<usize>,
    /// Each term's map at the sources.
    maps: Vec<Vec<f64>>,
    slopes: Vec<f64>,
}

impl Family {
    fn new(scene: &Scene, spectrum: usize, sources: &[Source]) -> Self {
        let own = || sources.iter().filter(|source| scene.spectrum_of(source) == spectrum);
        let mut starts = vec![0; scene.cells.edges.len()];
        own().for_each(|source| starts[usize::from(source.cell) + 1] += 1);
        (1..starts.len()).for_each(|cell| starts[cell] += starts[cell - 1]);
        let (mut ends, mut pixels) = (starts.clone(), vec![0; starts[starts.len() - 1]]);
        for source in own() {
            let end = &mut ends[usize::from(source.cell)];
            pixels[*end] = source.place.pixel;
            *end += 1;
        }
        let populations = scene.populations.iter().filter(|own| own.spectrum == spectrum);
        let terms: Vec<_> = populations.flat_map(|own| own.terms.iter().copied()).collect();
        Self {
            maps: vec![vec![]; terms.len()],
            slopes: vec![0.0; pixels.len()],
            terms,
            pixels,
            starts,
        }
    }

    /// Σ ln(intensity) over the sources.
    fn evaluate(&mut self, call: &Call, seeds: &mut Seeds) -> f64 {
        let Self { terms, pixels, starts, maps, slopes } = self;
        for (&[step, _], map) in terms.iter().zip(maps.iter_mut()) {
            if map.is_empty() || call.moving.has(step) {
                let whole = call.trace.value(step);
                map.clear();
                map.extend(pixels.iter().map(|&pixel| whole[pixel as usize]));
            }
        }
        let tables: Vec<_> = terms.iter().map(|&[_, step]| call.trace.value(step)).collect();
        let (mut sum, mut by_tables) = (0.0, vec![vec![0.0; starts.len() - 1]; terms.len()]);
        let spans = || starts.windows(2).map(|ends| ends[0]..ends[1]).enumerate();
        for (cell, span) in spans().filter(|(_, span)| !span.is_empty()) {
            let parts = tables.iter().zip(maps.iter());
            let mut parts: Vec<_> =
                parts.map(|(own, map)| (own[cell], &map[span.clone()])).collect();
            let (value, parts) = call.mixture(&mut parts, None, 1e-290, &mut slopes[span]);
            sum += value;
            by_tables.iter_mut().zip(parts).for_each(|(own, part)| own[cell] = part.0);
        }
        for ((&[map, table], by_table), numbers) in terms.iter().zip(by_tables).zip(tables) {
            seeds.push((table, by_table));
            if call.moving.has(map) {
                let mut by_map = vec![0.0; call.trace.value(map).len()];
                for (cell, span) in spans() {
                    span.for_each(|i| by_map[pixels[i] as usize] += numbers[cell] * slopes[i]);
                }
                seeds.push((map, by_map));
            }
        }
        sum
    }
}

struct Call<'a> {
    trace: &'a Trace<'a>,
    moving: &'a Moving,
    instructions: InstructionSet,
    wants_value: bool,
}

impl Call<'_> {
    fn mixture<'b>(
        &self,
        maps: &'b mut [(f64, &'b [f64])],
        counts: Option<&'b [f64]>,
        least: f64,
        slopes: &'b mut [f64],
    ) -> (f64, &'b [(f64, &'b [f64])]) {
        let wants_value = self.wants_value;
        self.instructions.run(LogMixture { maps, counts, least, wants_value, slopes })
    }

    /// The Poisson ln L of a scene's counts, but for their factorials.
    fn log_like(&self, scene: &Scene, image: &Image, seeds: &mut Seeds) -> f64 {
        let (mut sum, mut by_shares) = (0.0, vec![vec![]; scene.spectra.len()]);
        for (number, (band, lights)) in scene.bands.iter().zip(&image.lights).enumerate() {
            let (smooth, counts) = (self.trace.value(band.smooth), &band.fitted.counts[..]);
            let shares = || scene.spectra.iter().map(|&step| self.trace.value(step)[number]);
            let mut maps = vec![(1.0, smooth)];
            maps.extend(shares().zip(lights).map(|(share, light)| (share, &light.map[..])));
            let mut slopes = vec![0.0; smooth.len()];
            let lit = &mut slopes[..counts.len()];
            let (value, maps) = self.mixture(&mut maps, Some(counts), LEAST_MEAN, lit);
            for (((own, light), map), share) in
                by_shares.iter_mut().zip(lights).zip(&maps[1..]).zip(shares())
            {
                own.push(map.0 - light.total);
                sum -= share * light.total;
            }
            if self.wants_value {
                sum += value - self.instructions.run(SumUnlessNegative(smooth));
            }
            slopes.iter_mut().for_each(|slope| *slope -= 1.0);
            seeds.push((band.smooth, slopes));
        }
        seeds.extend(scene.spectra.iter().copied().zip(by_shares));
        sum
    }
}

pub fn log_like(
    scene: &Scene,
    image: &Image,
    (trace, moving): (&Trace, &Moving),
    instructions: InstructionSet,
) -> f64 {
    Call { trace, moving, instructions, wants_value: true }.log_like(scene, image, &mut vec![])
}

pub struct Conditional<'a> {
    scenes: Vec<(&'a Scene, &'a Image<'a>, Vec<Family>)>,
    /// The step that gives the rest of the density: θ's prior, less the mean number of sources.
    rest: usize,
    pub instructions: InstructionSet,
}

impl<'a> Conditional<'a> {
    pub fn new(
        scenes: impl Iterator<Item = (&'a Scene, &'a Image<'a>, &'a [Source])>,
        rest: usize,
        instructions: InstructionSet,
    ) -> Self {
        let scenes = scenes.map(|(scene, image, sources)| {
            let families = (0..scene.spectra.len()).map(|own| Family::new(scene, own, sources));
            (scene, image, families.collect())
        });
        Self { scenes: scenes.collect(), rest, instructions }
    }

    /// Its logarithm, which is NaN outside the domain, and the gradient by what is `moving`.
    pub fn evaluate(
        &mut self,
        trace: &mut Trace,
        moving: &Moving,
        wants_value: bool,
    ) -> Result<(f64, Vec<f64>), Error> {
        let call = Call { trace, moving, instructions: self.instructions, wants_value };
        let (mut sum, mut seeds) = (trace.value(self.rest)[0], vec![(self.rest, vec![1.0])]);
        if !sum.is_finite() {
            return Ok((f64::NAN, vec![f64::NAN; trace.value(0).len()]));
        }
        for (scene, image, families) in &mut self.scenes {
            sum += call.log_like(scene, image, &mut seeds);
            sum += families.iter_mut().map(|own| own.evaluate(&call, &mut seeds)).sum::<f64>();
        }
        Ok((sum, trace.pull_back_through(&seeds, moving)?))
    }

    /// After a step that was refused, the maps at the sources are those of its end.
    pub fn forget_maps(&mut self) {
        let families = self.scenes.iter_mut().flat_map(|(.., families)| families);
        families.flat_map(|family| &mut family.maps).for_each(Vec::clear);
    }
}
