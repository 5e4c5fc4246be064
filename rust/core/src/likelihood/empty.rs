//! ln p_0 = -μ - Σx_m, which turns each pixel's ln q_k into ln p_k.

use pulp::Simd;

use super::job::{Call, Job, Share};
use crate::simd::{combine, fill_chebyshev, with_degrees};
use crate::span::MAX_DEGREES;

impl Job<'_> {
    /// The sources' share of Σ ln p_0 over the whole cell, which is linear in the templates.
    #[inline(always)]
    pub fn add_empty_probability<S: Simd>(self, simd: S, share: &mut Share) {
        let Call { layout, columns, request, .. } = self.call;
        let (mut first_term, mut fresh) = (0, [0.0; MAX_DEGREES]);
        for (population, terms) in self.tables.degrees.iter().enumerate() {
            let coefficients = &self.tables.detected[population];
            let degrees = coefficients.len();
            let stored =
                columns.stored_moments.get(self.task.cell * columns.populations + population);
            if stored.is_none() {
                let blocks = layout.cells[self.task.cell].blocks.clone();
                columns.moments(simd, blocks, population, &mut fresh[..degrees]);
            }
            let moments = &stored.map_or(&fresh[..], Vec::as_slice)[..degrees];
            for (degree, &moment) in moments.iter().enumerate().filter(|(_, m)| **m != 0.0) {
                share.log_like -= moment * coefficients[degree];
                if request.gradient {
                    share.by_terms[(first_term + degree) * share.orders] -= moment;
                }
            }
            first_term += terms;
        }
    }

    /// Adds ln p_0 and its derivatives to the task's maps.
    #[inline(always)]
    pub fn add_empty_probability_maps<S: Simd>(self, simd: S, share: &mut Share) {
        let Call { columns, parameters, request, .. } = self.call;
        if !request.pixels && !request.slopes {
            return;
        }
        let (zero, one) = (simd.splat_f64s(0.0), simd.splat_f64s(1.0));
        let (pixels, slopes) =
            (S::as_mut_simd_f64s(&mut share.pixels).0, S::as_mut_simd_f64s(&mut share.slopes).0);
        let blocks = &self.block_data::<S>(0)[..self.task.blocks.len() * columns.width];
        let maps = 1 + columns.populations;
        for (ln_p, block) in pixels.iter_mut().zip(blocks.chunks_exact(columns.width)) {
            *ln_p = simd.sub_f64s(*ln_p, combine(simd, parameters.norms, block));
        }
        for by_mean in slopes.iter_mut().step_by(maps) {
            *by_mean = simd.sub_f64s(*by_mean, one);
        }
        for (population, series) in self.tables.detected.iter().enumerate() {
            with_degrees!(N >= series.len(), {
                let (mut coefficients, mut polynomials) = ([0.0; N], [one; N]);
                coefficients[..series.len()].copy_from_slice(series);
                for (place, block) in blocks.chunks_exact(columns.width).enumerate() {
                    // A cell with one exposure has one degree, and need not have a position.
                    fill_chebyshev(simd, polynomials.iter_mut(), one, block[block.len() - 1]);
                    let detected = combine(simd, &coefficients, &polynomials);
                    if let Some(ln_p) = pixels.get_mut(place) {
                        let template = block[columns.poissonian + population];
                        // A layer of a luminosity function may have a negative weight.
                        let is_dark = simd.equal_f64s(template, zero);
                        let lost = simd.mul_f64s(template, detected);
                        *ln_p = simd.sub_f64s(*ln_p, simd.select_f64s(is_dark, zero, lost));
                    }
                    if let Some(by_template) = slopes.get_mut(place * maps + 1 + population) {
                        *by_template = simd.sub_f64s(*by_template, detected);
                    }
                }
            })
        }
    }
}
