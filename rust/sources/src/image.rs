//! The mean counts in the lit pixels of a scene, as sources come and go.

use nptf_core::InstructionSet;
use nptf_core::graph::Trace;
use nptf_core::simd::MAX_LANES;

use crate::logs::WeightedLogs;
use crate::scene::{Scene, Source};

/// A photon that nothing explains is very unlikely, but not impossible, so a chain can start empty.
pub const LEAST_MEAN: f64 = 1e-20;

/// A source that comes, with +1, or goes, with -1.
pub type Change<'a> = (f64, &'a Source);

/// That of one spectrum's sources in one band, if the band had all their counts.
pub struct Light {
    pub map: Vec<f64>,
    /// Over all fitted pixels.
    pub total: f64,
    /// The band's share, at the θ in hand.
    share: f64,
}

pub struct Image<'a> {
    scene: &'a Scene,
    instructions: InstructionSet,
    /// By band and spectrum.
    pub lights: Vec<Vec<Light>>,
    /// By band, each lit pixel's mean and count.
    pixels: Vec<Vec<[f64; 2]>>,
    /// All zero between calls.
    differences: Vec<f64>,
    touched: Vec<u32>,
    counts: Vec<f64>,
    ratios: Vec<f64>,
}

impl<'a> Image<'a> {
    /// It is ready once it has a θ.
    pub fn new(scene: &'a Scene, sources: &[Source], instructions: InstructionSet) -> Self {
        let counts = || scene.bands.iter().map(|band| &band.fitted.counts);
        let dark = |size| Light { map: vec![0.0; size], total: 0.0, share: 0.0 };
        let room = counts().map(Vec::len).sum::<usize>();
        let mut image = Self {
            scene,
            instructions,
            lights: counts()
                .map(|own| scene.spectra.iter().map(|_| dark(own.len())).collect())
                .collect(),
            pixels: counts().map(|own| own.iter().map(|&count| [0.0, count]).collect()).collect(),
            differences: vec![0.0; room],
            touched: vec![],
            counts: vec![0.0; 4 * room + MAX_LANES],
            ratios: vec![0.0; 4 * room + MAX_LANES],
        };
        sources.iter().for_each(|source| image.apply(&[(1.0, source)]));
        image
    }

    pub fn set_theta(&mut self, trace: &Trace) {
        for (number, band) in self.scene.bands.iter().enumerate() {
            let pixels = &mut self.pixels[number];
            pixels.iter_mut().zip(trace.value(band.smooth)).for_each(|(own, &mean)| own[0] = mean);
            for (light, &step) in self.lights[number].iter_mut().zip(&self.scene.spectra) {
                light.share = trace.value(step)[number];
                pixels.iter_mut().zip(&light.map).for_each(|(own, v)| own[0] += light.share * v);
            }
        }
    }

    /// The flux at which a source best makes up what the lit pixels lack, by least squares.
    pub fn excess(&self, source: &Source) -> f64 {
        let (mut lack, mut squares) = (0.0, 0.0);
        for (band, pixels) in self.pixels.iter().enumerate() {
            let footprint = self.scene.footprint(source, band);
            let of_band = self.lights[band][self.scene.spectrum_of(source)].share;
            for (&pixel, &share) in footprint.pixels.iter().zip(footprint.shares) {
                let ([mean, count], share) = (pixels[pixel as usize], of_band * f64::from(share));
                (lack, squares) = (lack + share * (count - mean), squares + share * share);
            }
        }
        // A source that hardly lights the fitted pixels would be given any flux.
        lack / squares.max(0.02 / (1.0 + self.scene.width * self.scene.width))
    }

    /// By how much ln L would change. There are at most four `changes`.
    pub fn log_gain(&mut self, changes: &[Change]) -> f64 {
        let (mut total, mut filled) = (0.0, 0);
        for (band, pixels) in self.pixels.iter().enumerate() {
            let (counts, ratios) = (&mut self.counts[filled..], &mut self.ratios[filled..]);
            let places = counts.iter_mut().zip(ratios);
            let put = |(count, ratio): (&mut f64, &mut f64), pixel: u32, difference: f64| {
                let [mean, own] = pixels[pixel as usize];
                (*count, *ratio) = (own, 1.0 + difference / mean.max(LEAST_MEAN));
            };
            let lit = changes.iter().map(|&(sign, source)| {
                let footprint = self.scene.footprint(source, band);
                let share = self.lights[band][self.scene.spectrum_of(source)].share;
                total += sign * source.flux * share * f64::from(*footprint.total);
                (sign * source.flux * share, footprint)
            });
            let mut lit = lit.peekable();
            let (mut flux, first) = lit.next().expect("a move changes a source");
            while let Some((more, _)) = lit.next_if(|own| std::ptr::eq(own.1.shares, first.shares))
            {
                flux += more;
            }
            if lit.peek().is_none() {
                for (place, (&pixel, &share)) in places.zip(first.pixels.iter().zip(first.shares)) {
                    put(place, pixel, flux * f64::from(share));
                }
                filled += first.pixels.len();
                continue;
            }
            for (flux, footprint) in std::iter::once((flux, first)).chain(lit) {
                for (&pixel, &share) in footprint.pixels.iter().zip(footprint.shares) {
                    let difference = &mut self.differences[pixel as usize];
                    if *difference == 0.0 {
                        self.touched.push(pixel);
                    }
                    *difference += flux * f64::from(share);
                }
            }
            filled += self.touched.len();
            for (place, pixel) in places.zip(self.touched.drain(..)) {
                put(place, pixel, std::mem::take(&mut self.differences[pixel as usize]));
            }
        }
        self.counts[filled..filled + MAX_LANES].fill(0.0);
        let end = filled.next_multiple_of(MAX_LANES);
        self.instructions.run(WeightedLogs(&self.counts[..end], &self.ratios[..end])) - total
    }

    pub fn apply(&mut self, changes: &[Change]) {
        for (band, pixels) in self.pixels.iter_mut().enumerate() {
            for &(sign, source) in changes {
                let (footprint, flux) = (self.scene.footprint(source, band), sign * source.flux);
                let light = &mut self.lights[band][self.scene.spectrum_of(source)];
                light.total += flux * f64::from(*footprint.total);
                for (&pixel, &share) in footprint.pixels.iter().zip(footprint.shares) {
                    light.map[pixel as usize] += flux * f64::from(share);
                    pixels[pixel as usize][0] += light.share * flux * f64::from(share);
                }
            }
        }
    }

    /// Makes the changes by Metropolis's rule. `odds` is the ratio of all but the likelihoods, over
    /// a uniform variate.
    pub fn accepts(&mut self, changes: &[Change], odds: f64) -> bool {
        let is_accepted = odds > 0.0 && odds * self.log_gain(changes).exp() > 1.0;
        if is_accepted {
            self.apply(changes);
        }
        is_accepted
    }
}
