//! ln p and its derivatives for blocks of faint pixels, one in each lane.
//!
//! t is scaled so that the weights n! q_n stay in range, and each band's factor so that no
//! coefficient passes 1. What underflows is then known to be small beside the largest weight.

use std::f64::consts::{E, LN_2};
use std::ops::Range;

use pulp::Simd;

use super::arithmetic::{Arithmetic, Lanes, TILE};
use super::job::{Call, Share};
use super::layout::Block;
use super::polynomial::Linear;
use super::summation::Summation;
use crate::exposure::{CHUNK, CellTables};
use crate::recursion::faint::{self, History, ROWS};
use crate::simd::{
    AlignedVec, MAX_LANES, Product, all_within, combine, fill_chebyshev, lanes_of, lanes_of_mut,
    ln, load, split,
};
use crate::span::MAX_DEGREES;
use crate::terms::{TermSums, Terms, add_template_slopes};

/// A sum below this share of the largest weights may have lost terms.
const TRUSTED: f64 = 1e-220;
/// A larger map gives a probability of zero.
const LARGEST: f64 = 1e290;

/// A block's sources of one spectrum.
struct Weighed<S: Simd> {
    history: AlignedVec<History<S>>,
    /// n! q_n, for the scaled t, and zero past the orders that are needed.
    weights: AlignedVec<S::f64s>,
    /// Each population's factor on x_m.
    templates: AlignedVec<S::f64s>,
    /// The inverses of the cell's center and half-width.
    span: (f64, f64),
    position: S::f64s,
    inverse_exposure: S::f64s,
    /// The factor on q_n, for each photon, if the block needed one.
    tilt: Option<S::f64s>,
    /// Turns a band's share × exposure into its coefficient of the scaled t.
    to_coefficient: S::f64s,
    /// Each population's Σx_m, at a template of 1.
    detected: AlignedVec<S::f64s>,
    by_shares: AlignedVec<S::f64s>,
    by_ratios: AlignedVec<S::f64s>,
    /// For each term, the sum of its weights.
    term_weights: AlignedVec<S::f64s>,
    sums: TermSums<S>,
}

/// One thread's working vectors.
pub(super) struct Sweep<'a, S: Simd> {
    simd: S,
    call: Call<'a>,
    spectra: Vec<Weighed<S>>,
    /// n! / `inverse_step`^n, for about the count in hand.
    factorials: Vec<f64>,
    inverse_step: f64,
    /// Each band's factor, and the power of two that scaled it.
    bands: AlignedVec<Linear<Lanes<S>>>,
    scales: AlignedVec<S::f64s>,
    photons: AlignedVec<Linear<Lanes<S>>>,
    summation: Summation<Lanes<S>>,
    by_templates: AlignedVec<S::f64s>,
}

impl<'a, S: Simd> Sweep<'a, S> {
    #[inline(always)]
    pub fn new(simd: S, call: Call<'a>) -> Self {
        let (zero, bands, spectra) = (simd.splat_f64s(0.0), call.bands.bands(), call.spectra.len());
        let zeros = |length| AlignedVec::from_iter(64, std::iter::repeat_n(zero, length));
        let weighed = call.spectra.iter().map(|sources| Weighed {
            history: AlignedVec::from_iter(64, [[[zero; ROWS]; 2]]),
            weights: zeros(ROWS + bands + 2 * TILE),
            templates: zeros(sources.populations.len()),
            span: (0.0, 0.0),
            position: zero,
            inverse_exposure: zero,
            tilt: None,
            to_coefficient: zero,
            detected: zeros(sources.populations.len()),
            by_shares: zeros(bands),
            by_ratios: zeros(0),
            term_weights: zeros(0),
            sums: TermSums::new(),
        });
        Self {
            simd,
            call,
            spectra: weighed.collect(),
            factorials: vec![],
            inverse_step: 1.0,
            bands: AlignedVec::from_iter(64, std::iter::repeat_n([zero; 3], bands)),
            scales: zeros(bands),
            photons: AlignedVec::from_iter(64, std::iter::repeat_n([zero; 3], ROWS + bands)),
            summation: Summation::new(spectra, bands),
            by_templates: zeros(call.maps.len()),
        }
    }

    #[inline(always)]
    pub fn run(&mut self, tables: &[&CellTables], blocks: Range<usize>) -> Share {
        let Self { simd, call, .. } = *self;
        let (layout, zero) = (&call.bands.layout, simd.splat_f64s(0.0));
        let (first, orders) =
            (layout.blocks[blocks.start].places.start, layout.blocks[blocks.start].count);
        let orders = orders.max(1).next_multiple_of(CHUNK) + 1;
        let mut result = call.zeros(layout.blocks[blocks.end - 1].places.end - first);
        for (own, tables) in self.spectra.iter_mut().zip(tables) {
            own.span = (1.0 / tables.span.center, 1.0 / tables.span.half_width);
            if !call.gradient {
                continue;
            }
            own.sums.begin(simd, tables, orders - 1);
            own.by_shares.fill(zero);
            own.term_weights.clear();
            own.term_weights.resize(tables.terms.len(), zero);
        }
        // A task must not depend on which one the thread had before.
        self.factorials.clear();
        let (mut total, mut product) = (zero, Product::one(simd));
        let columns = layout.columns.view::<S::f64s>().chunks_exact(2 * call.bands.bands());
        for (block, columns) in layout.blocks[blocks.clone()].iter().zip(columns.skip(blocks.start))
        {
            match self.log_like(tables, block, columns) {
                Some((log_like, sum)) => {
                    total = simd.add_f64s(total, log_like);
                    product.multiply(simd, sum);
                    let own = block.places.start - first..block.places.end - first;
                    if call.pixels {
                        let logs = simd.add_f64s(log_like, ln(simd, sum));
                        result.pixels[own.clone()].copy_from_slice(&lanes_of(&logs)[..own.len()]);
                    }
                    if call.gradient {
                        self.add_slopes(tables, (block, columns), sum, (&mut result.slopes, own));
                    }
                }
                None => {
                    block.places.clone().for_each(|p| call.add_pixel(p, p - first, &mut result))
                }
            }
        }
        result.log_like += simd.reduce_sum_f64s(total) + product.ln(simd);

        let mut by_terms = vec![];
        let spectra = self.spectra.iter_mut().zip(tables).zip(call.spectra);
        for ((own, tables), sources) in spectra.filter(|_| call.gradient) {
            let mut sums = vec![0.0; tables.terms.len() * orders];
            own.sums.finish(simd, tables, &mut sums, orders);
            for (row, &weight) in sums.chunks_mut(orders).zip(own.term_weights.iter()) {
                row[0] = -simd.reduce_sum_f64s(weight);
            }
            by_terms.push(sums);
            for (sum, &slope) in
                result.gradient[sources.offsets[0]..].iter_mut().zip(own.by_shares.iter())
            {
                *sum += simd.reduce_sum_f64s(slope);
            }
        }
        Share { first, result, by_terms, orders }
    }

    /// `None` if it is below `lowest` or too large in some lane.
    #[inline(always)]
    fn map(&self, which: usize, block: &Block, lowest: f64) -> Option<S::f64s> {
        let values = &self.call.maps[which][block.places.clone()];
        let vector = if values.len() == S::F64_LANES {
            load::<S>(values)
        } else {
            load::<S>(&padded(values))
        };
        if all_within(self.simd, vector, lowest, LARGEST) { Some(vector) } else { None }
    }

    /// The polynomial's weighted sum, after ln of the rest of p k!. `None` if a lane is out of range.
    #[inline(always)]
    fn log_like(
        &mut self,
        tables: &[&CellTables],
        block: &Block,
        columns: &[S::f64s],
    ) -> Option<(S::f64s, S::f64s)> {
        let Self { simd, call, .. } = *self;
        let (on, zero, one) = (Lanes(simd), simd.splat_f64s(0.0), simd.splat_f64s(1.0));
        let (exposures, counts) = columns.split_at(columns.len() / 2);
        if block.count + 2 > self.factorials.len() || 2 * block.count + 8 < self.factorials.len() {
            self.inverse_step = (block.count as f64 / E).max(1.0);
            self.factorials.clear();
            self.factorials.push(1.0);
            for n in 0..block.count + 1 {
                self.factorials.push(self.factorials[n] * ((n + 1) as f64 / self.inverse_step));
            }
        }
        let (mut expected, mut bound) = (zero, simd.splat_f64s(TRUSTED));
        for (which, tables) in tables.iter().enumerate() {
            let (detected, largest) = self.weigh_sources(which, tables, block, exposures)?;
            (expected, bound) = (simd.add_f64s(expected, detected), simd.mul_f64s(bound, largest));
        }
        let mut octaves = zero;
        for (band, (&exposure, &count)) in exposures.iter().zip(counts).enumerate() {
            let mut factor = [self.map(band, block, 0.0)?, zero, zero];
            for ((entry, own), sources) in
                factor[1..].iter_mut().zip(&self.spectra).zip(call.spectra)
            {
                *entry = on.mul(on.mul(on.of(sources.shares[band]), exposure), own.to_coefficient);
            }
            expected = simd.add_f64s(expected, factor[0]);
            let size = simd.add_f64s(factor[0], simd.add_f64s(factor[1], factor[2]));
            let (scale, halvings) = scale_below_one(simd, size);
            octaves = on.mul_add(count, halvings, octaves);
            self.bands[band] =
                [on.mul(factor[0], scale), on.mul(factor[1], scale), on.mul(factor[2], scale)];
            self.scales[band] = scale;
        }

        let first = self.list_photons(block, counts);
        let last = if call.gradient { counts.len() } else { 0 };
        let alike = block.photons.get(1).map_or(0, |next| next.start.saturating_sub(last.min(1)));
        let photons = (&self.photons[..first + last], last);
        let sum = match &self.spectra[..] {
            [one, other] => {
                self.summation.of_two_spectra(on, photons, alike, [&one.weights, &other.weights])
            }
            only => self.summation.of_one_spectrum(on, &[one], photons, &only[0].weights),
        };
        if !all_within(simd, simd.sub_f64s(sum, bound), f64::MIN_POSITIVE, f64::MAX) {
            return None;
        }
        let log_like = on.mul_add(octaves, on.of(LN_2), simd.neg_f64s(expected));
        Some((log_like, sum))
    }

    /// Runs one spectrum's recursion. Gives Σx_m, and the largest q_n.
    #[inline(always)]
    fn weigh_sources(
        &mut self,
        which: usize,
        tables: &CellTables,
        block: &Block,
        exposures: &[S::f64s],
    ) -> Option<(S::f64s, S::f64s)> {
        let Self { simd, call, .. } = *self;
        let (on, sources) = (Lanes(simd), &call.spectra[which]);
        let (zero, one, orders) =
            (on.of(0.0), on.of(1.0), block.count + usize::from(call.gradient));
        if orders >= tables.reliable_orders {
            return None;
        }
        let exposure = combine(simd, sources.shares, exposures);
        let inverse = simd.div_f64s(one, exposure);
        for (population, own) in sources.populations.iter().enumerate() {
            let number =
                self.map(sources.first_map + population, block, own.form.lowest(LARGEST))?;
            self.spectra[which].templates[population] = on.mul(number, inverse);
        }
        let own = &mut self.spectra[which];
        (own.inverse_exposure, own.position) = (inverse, zero);
        if !tables.span.is_exact() {
            own.position = on.mul(ln(simd, on.mul(exposure, on.of(own.span.0))), on.of(own.span.1));
        }
        let (mut detected, mut polynomials) = (zero, [one; MAX_DEGREES]);
        let degrees = tables.detected.iter().map(Vec::len).max().unwrap_or(0);
        fill_chebyshev(simd, polynomials[..degrees].iter_mut(), one, own.position);
        for ((sum, series), &template) in
            own.detected.iter_mut().zip(&tables.detected).zip(own.templates.iter())
        {
            *sum = combine(simd, series, &polynomials);
            detected = on.mul_add(template, *sum, detected);
        }

        let [a, q] = &mut own.history[0];
        (q[0], own.tilt, own.to_coefficient) =
            (one, None, on.mul(inverse, on.of(self.inverse_step)));
        if orders > 0 {
            Terms::<false>::of(tables).fill(
                simd,
                &mut a[1..],
                orders,
                &own.templates,
                own.position,
            );
            if faint::needs_tilt(simd, a[1], orders) {
                let (_, factor) = faint::tilt(simd, a, orders);
                (own.tilt, own.to_coefficient) =
                    (Some(factor), simd.div_f64s(own.to_coefficient, factor));
            }
            faint::ratios(simd, &mut own.history, orders);
        }
        let mut largest = one;
        let ratios = own.history[0][1][..orders + 1].iter().zip(&self.factorials);
        for (weight, (&ratio, &factorial)) in own.weights.iter_mut().zip(ratios) {
            (*weight, largest) = (on.mul(ratio, on.of(factorial)), simd.max_f64s(largest, ratio));
        }
        if call.gradient || call.spectra.len() > 1 {
            own.weights[orders + 1..][..exposures.len() + 2 * TILE].fill(zero);
        }
        if all_within(simd, detected, 0.0, f64::MAX) { Some((detected, largest)) } else { None }
    }

    /// Gives each photon its band's factor, and says how many come first. For a gradient, one of
    /// each band comes after those. A lane that has run out of photons gets factors of 1.
    #[inline(always)]
    fn list_photons(&mut self, block: &Block, counts: &[S::f64s]) -> usize {
        let (simd, gradient) = (self.simd, self.call.gradient);
        let (zero, one) = (simd.splat_f64s(0.0), simd.splat_f64s(1.0));
        let mut start = zero;
        for (band, (&count, places)) in counts.iter().zip(&block.photons).enumerate() {
            let from = places.start.saturating_sub(if gradient { band } else { 0 });
            self.overwrite(from..places.end, start, self.bands[band]);
            let listed =
                if gradient { simd.max_f64s(simd.sub_f64s(count, one), zero) } else { count };
            start = simd.add_f64s(start, listed);
        }
        let first = simd.reduce_max_f64s(start) as usize;
        self.overwrite(simd.reduce_min_f64s(start) as usize..first, start, [one, zero, zero]);
        for (band, &count) in counts.iter().enumerate().filter(|_| gradient) {
            let is_lit = simd.greater_than_f64s(count, zero);
            for (term, plain) in [one, zero, zero].into_iter().enumerate() {
                self.photons[first + band][term] =
                    simd.select_f64s(is_lit, self.bands[band][term], plain);
            }
        }
        first
    }

    /// Among `places`, sets the photons of each lane from its `start` on.
    #[inline(always)]
    fn overwrite(&mut self, places: Range<usize>, start: S::f64s, factor: Linear<Lanes<S>>) {
        let (simd, one) = (self.simd, self.simd.splat_f64s(1.0));
        let mut place = simd.splat_f64s(f64::from(places.start as i32));
        for photon in &mut self.photons[places] {
            let is_reached = simd.greater_than_or_equal_f64s(place, start);
            photon[0] = simd.select_f64s(is_reached, factor[0], photon[0]);
            photon[1] = simd.select_f64s(is_reached, factor[1], photon[1]);
            if self.spectra.len() > 1 {
                photon[2] = simd.select_f64s(is_reached, factor[2], photon[2]);
            }
            place = simd.add_f64s(place, one);
        }
    }

    #[inline(always)]
    fn add_slopes(
        &mut self,
        tables: &[&CellTables],
        (block, columns): (&Block, &[S::f64s]),
        sum: S::f64s,
        (maps, places): (&mut [Vec<f64>], Range<usize>),
    ) {
        let Self { simd, call, .. } = *self;
        let (on, zero, one) = (Lanes(simd), simd.splat_f64s(0.0), simd.splat_f64s(1.0));
        let (exposures, counts) = columns.split_at(columns.len() / 2);
        let inverse = simd.div_f64s(one, sum);
        for (band, slopes) in self.summation.by_factors.iter_mut().enumerate() {
            for slope in slopes.iter_mut() {
                *slope = on.mul(on.mul(on.mul(*slope, inverse), counts[band]), self.scales[band]);
            }
            self.by_templates[band] = simd.sub_f64s(slopes[0], one);
        }
        for (which, (own, tables)) in self.spectra.iter_mut().zip(tables).enumerate() {
            let count = block.count.max(1);
            let by_weights = &self.summation.by_weights[which][..block.count + 1];
            // More exposure costs the sources' mean counts, given the data.
            let lost = on.mul(on.dot(by_weights, &own.weights[1..]), inverse);
            for (band, sum) in own.by_shares.iter_mut().enumerate() {
                let gain = simd.sub_f64s(self.summation.by_factors[band][which + 1], lost);
                *sum = on.mul_add(on.mul(gain, own.to_coefficient), exposures[band], *sum);
            }
            let by_ratios = on.zeros(&mut own.by_ratios, count + 4);
            for ((slope, &by), &factorial) in
                by_ratios.iter_mut().zip(by_weights).zip(&self.factorials)
            {
                *slope = on.mul(on.mul(by, on.of(factorial)), inverse);
            }
            let rows = own.sums.next_rows(simd, count);
            correlate(simd, by_ratios, &own.history[0][1], &mut rows.as_flattened_mut()[..count]);
            if let Some(factor) = own.tilt {
                faint::scale_by_powers(simd, &mut rows.as_flattened_mut()[..count], factor);
            }
            let slopes =
                &mut self.by_templates[call.spectra[which].first_map..][..own.templates.len()];
            slopes.fill(zero);
            add_template_slopes(simd, tables, &rows[..count.div_ceil(CHUNK)], own.position, slopes);
            for (slope, &detected) in slopes.iter_mut().zip(own.detected.iter()) {
                *slope = on.mul(simd.sub_f64s(*slope, detected), own.inverse_exposure);
            }
            own.sums.commit(
                simd,
                tables,
                &own.templates,
                own.position,
                Some(&mut own.term_weights),
            );
        }
        for (map, slope) in maps.iter_mut().zip(self.by_templates.iter()) {
            map[places.clone()].copy_from_slice(&lanes_of(slope)[..places.len()]);
        }
    }
}

#[cold]
fn padded(values: &[f64]) -> [f64; MAX_LANES] {
    std::array::from_fn(|lane| values.get(lane).copied().unwrap_or(0.0))
}

/// The power of two that brings `size` into [0.5, 1), and the number of halvings that it is.
#[inline(always)]
fn scale_below_one<S: Simd>(simd: S, size: S::f64s) -> (S::f64s, S::f64s) {
    let mut scale = size;
    for lane in lanes_of_mut(&mut scale) {
        *lane = f64::from_bits((2045u64 << 52).wrapping_sub(lane.to_bits() & (2047 << 52)));
    }
    (scale, simd.sub_f64s(simd.splat_f64s(0.0), split(simd, scale).1))
}

/// The derivatives by a_1, a_2, ... from those by each q_n, which end in three zeros.
#[inline(always)]
fn correlate<S: Simd>(simd: S, by_ratios: &[S::f64s], q: &[S::f64s], rows: &mut [S::f64s]) {
    for (chunk, rows) in rows.chunks_mut(4).enumerate() {
        let (first, mut sums) = (4 * chunk + 1, [simd.splat_f64s(0.0); 4]);
        for (later, &ratio) in by_ratios[first..].windows(4).zip(q) {
            for i in 0..4 {
                sums[i] = simd.mul_add_e_f64s(later[i], ratio, sums[i]);
            }
        }
        for ((row, sum), &inverse) in rows.iter_mut().zip(sums).zip(&faint::INVERSES[first..]) {
            *row = simd.mul_f64s(sum, simd.splat_f64s(inverse));
        }
    }
}
