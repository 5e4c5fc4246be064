//! A Hamiltonian step on θ, given the sources.
//!
//! The sources pin θ far more tightly than the counts do, so θ can only diffuse as they change. A
//! path lasts about half a period, and so ends on the far side of the sources' choice of θ. That
//! doubles the stride of the diffusion, as in Adler's over-relaxation.

use nptf_core::graph::{Moving, Trace};
use nptf_core::simd::{add_scaled, dot};
use nptf_core::{Error, InstructionSet};
use pulp::{Simd, WithSimd};
use rand::RngExt;
use rand_distr::{Exp1, StandardNormal};

use crate::Random;
use crate::conditional::Conditional;

const MAX_LEAPS: usize = 12;
const MAX_BOUNCES: usize = 100;

/// Some entries of the point, with coordinates in which their density is about standard normal.
/// Those are mapped to the point by `scales` × (1 + Σ stretch × vector vectorᵀ).
pub struct Block {
    /// Zero for an entry that stays.
    pub scales: Vec<f64>,
    /// Orthonormal.
    pub vectors: Vec<Vec<f64>>,
    pub stretches: Vec<f64>,
    /// A path bounces back where the size of an entry reaches this.
    pub walls: Vec<f64>,
    pub step: f64,
    /// It is moved in one iteration of so many.
    pub period: usize,
}

struct Stretched<'a>(&'a Block, &'a [f64]);

impl WithSimd for Stretched<'_> {
    type Output = Vec<f64>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Vec<f64> {
        let (Self(block, given), mut result) = (self, vec![]);
        result.extend_from_slice(given);
        for (vector, stretch) in block.vectors.iter().zip(&block.stretches) {
            add_scaled(&mut result, stretch * dot(simd, vector, given), vector);
        }
        result
    }
}

/// What a step saw.
pub struct Outcome {
    pub acceptance: f64,
    /// The gradient at its start. Between walls it is tapered, so that its mean is still zero.
    pub scores: Vec<f64>,
}

impl Block {
    fn scaled(&self, values: &[f64]) -> Vec<f64> {
        let pairs = values.iter().zip(&self.scales);
        pairs.map(|(value, &scale)| if scale == 0.0 { 0.0 } else { value * scale }).collect()
    }

    /// A gradient in the block's own coordinates.
    fn force(&self, gradient: &[f64], instructions: InstructionSet) -> Vec<f64> {
        instructions.run(Stretched(self, &self.scaled(gradient)))
    }

    /// Moves in a straight line, but for bounces. It says whether that ended at a point.
    fn drift(
        &self,
        (point, momentum): (&mut [f64], &mut [f64]),
        mut time: f64,
        instructions: InstructionSet,
    ) -> bool {
        for _ in 0..MAX_BOUNCES {
            let velocity = self.scaled(&instructions.run(Stretched(self, momentum)));
            let until = |i: usize| (self.walls[i].copysign(velocity[i]) - point[i]) / velocity[i];
            let hits = (0..point.len()).filter(|&i| velocity[i] != 0.0).map(|i| (until(i), i));
            let first = hits.filter(|hit| hit.0 < time).min_by(|a, b| a.0.total_cmp(&b.0));
            let Some((taken, entry)) = first else {
                add_scaled(point, time, &velocity);
                return point.iter().all(|entry| entry.is_finite());
            };
            add_scaled(point, taken, &velocity);
            time -= taken;
            let axis: Vec<_> = (0..point.len()).map(|i| f64::from(i == entry)).collect();
            let normal = self.force(&axis, instructions);
            let square: f64 = normal.iter().map(|value| value * value).sum();
            add_scaled(momentum, -2.0 * velocity[entry] / square, &normal);
        }
        false
    }

    /// `trace` is at `point`, before and after.
    pub fn step(
        &self,
        conditional: &mut Conditional,
        (trace, moving): (&mut Trace, &Moving),
        point: &mut Vec<f64>,
        random: &mut Random,
    ) -> Result<Outcome, Error> {
        let instructions = conditional.instructions;
        let force = |gradient: &[f64]| self.force(gradient, instructions);
        let kinetic = |momentum: &[f64]| momentum.iter().map(|p| p * p).sum::<f64>() / 2.0;
        let draw = |&scale: &f64| if scale == 0.0 { 0.0 } else { random.sample(StandardNormal) };
        let mut momentum: Vec<f64> = self.scales.iter().map(draw).collect();
        let leaps =
            ((random.random_range(2.2..3.2) / self.step).round() as usize).clamp(1, MAX_LEAPS);
        // Where the density is narrower than usual, only a short step is accepted.
        let shrink =
            if random.random_bool(0.1) { random.random_range(-3.0..0.0f64).exp() } else { 1.0 };
        let step = self.step * shrink * random.random_range(0.85..1.15);

        let (start, gradient) = conditional.evaluate(trace, moving, true)?;
        let (mut end, mut value, before) = (point.clone(), start, start - kinetic(&momentum));
        add_scaled(&mut momentum, step / 2.0, &force(&gradient));
        for leap in 1..=leaps {
            if !self.drift((&mut end, &mut momentum), step, instructions) {
                value = f64::NAN;
                break;
            }
            trace.update(&end, moving)?;
            let slopes;
            (value, slopes) = conditional.evaluate(trace, moving, leap == leaps)?;
            add_scaled(
                &mut momentum,
                if leap == leaps { step / 2.0 } else { step },
                &force(&slopes),
            );
        }
        let taper = |((slope, entry), wall): ((&f64, &f64), &f64)| match wall.is_finite() {
            true => (wall * wall - entry * entry) * slope - 2.0 * entry,
            false => *slope,
        };
        let scores = gradient.iter().zip(point.iter()).zip(&self.walls).map(taper).collect();
        let gain = value - kinetic(&momentum) - before;
        if gain > -random.sample::<f64, _>(Exp1) {
            *point = end;
        } else {
            trace.update(point, moving)?;
            conditional.forget_maps();
        }
        Ok(Outcome { acceptance: if gain.is_nan() { 0.0 } else { gain.min(0.0).exp() }, scores })
    }
}
