//! The pixels that sources may lie in. Lengths are in pixel sides, and a sphere is a polyhedron.

use rand::RngExt;
use rand_distr::StandardNormal;

use crate::Random;

pub type Point = [f64; 3];
/// The corners at (0, 0), (1, 0), (1, 1) and (0, 1). Edge i runs from corner i to the next.
pub type Quad = [Point; 4];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    pub pixel: u32,
    /// Both from 0 to 1.
    pub within: [f32; 2],
}

impl Place {
    pub fn anywhere_in(pixel: u32, random: &mut Random) -> Self {
        Self { pixel, within: [random.random(), random.random()] }
    }

    /// A pixel has `sites` × `sites` equal parts. `within` is the place in one of them.
    pub fn in_site(pixel: u32, site: usize, sites: usize, [x, y]: [f32; 2]) -> Self {
        let within = [(site / sites) as f32 + x, (site % sites) as f32 + y];
        Self { pixel, within: within.map(|value| value / sites as f32) }
    }

    #[inline(always)]
    pub fn site(self, sites: usize) -> usize {
        let [x, y] =
            self.within.map(|value| ((value * sites as f32) as u32 as usize).min(sites - 1));
        x * sites + y
    }
}

pub struct Surface {
    pub corners: Vec<Quad>,
    /// Across each edge. A number past the last pixel stands for none.
    pub neighbours: Vec<[u32; 4]>,
}

pub fn point_in(quad: &Quad, within: [f32; 2]) -> Point {
    let [x, y] = within.map(f64::from);
    let weights = [(1.0 - x) * (1.0 - y), x * (1.0 - y), x * y, (1.0 - x) * y];
    std::array::from_fn(|axis| (0..4).map(|corner| weights[corner] * quad[corner][axis]).sum())
}

pub fn center_of(quad: &Quad) -> Point {
    point_in(quad, [0.5; 2])
}

pub fn difference(to: Point, from: Point) -> Point {
    std::array::from_fn(|axis| to[axis] - from[axis])
}

pub fn dot(a: Point, b: Point) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

/// Two unit vectors at right angles, in a pixel's plane.
pub fn axes_of(quad: &Quad) -> [Point; 2] {
    let unit = |vector: Point| vector.map(|entry| entry / dot(vector, vector).sqrt());
    let (first, other) = (unit(difference(quad[2], quad[0])), difference(quad[3], quad[1]));
    [first, unit(difference(other, first.map(|entry| entry * dot(first, other))))]
}

/// The same point, if the next edge is called the first.
fn turned([along, depth]: [f64; 2], turns: usize) -> [f64; 2] {
    (0..turns % 4).fold([along, depth], |[along, depth], _| [depth, 1.0 - along])
}

impl Surface {
    /// A Gaussian step, or `None` if it leaves the surface.
    ///
    /// It is two straight walks at right angles, from pixel to pixel. The way back is as likely,
    /// also where the pixels' axes turn between two faces of HEALPix.
    pub fn jittered(&self, from: Place, sigma: f64, random: &mut Random) -> Option<Place> {
        let (mut pixel, mut edge) = (from.pixel, random.random_range(0..4));
        let mut point = turned(from.within.map(f64::from), edge);
        for _ in 0..2 {
            point[1] -= sigma * random.sample::<f64, _>(StandardNormal).abs();
            while point[1] < 0.0 {
                let next = self.neighbours[pixel as usize][edge];
                let entry = self.neighbours.get(next as usize)?.iter().position(|&p| p == pixel)?;
                (pixel, edge) = (next, (entry + 2) % 4);
                point[1] += 1.0;
            }
            let turns = if random.random() { 1 } else { 3 };
            (point, edge) = (turned(point, turns), (edge + turns) % 4);
        }
        Some(Place { pixel, within: turned(point, 4 - edge).map(|value| value as f32) })
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn steps_keep_points_uniform_where_the_axes_turn() {
        // Three faces of a cube, around its corner.
        let none = u32::MAX;
        let neighbours = vec![[1, none, none, 2], [2, none, none, 0], [0, none, none, 1]];
        let surface = Surface { corners: vec![], neighbours };
        let (mut random, mut visits) = (Random::seed_from_u64(1), [0.0; 12]);
        let mut place = Place { pixel: 0, within: [0.9, 0.2] };
        for _ in 0..600_000 {
            place = surface.jittered(place, 0.7, &mut random).unwrap_or(place);
            let [x, y] = place.within.map(|value| usize::from(value > 0.5));
            visits[4 * place.pixel as usize + 2 * x + y] += 12.0 / 600_000.0;
        }
        assert!(visits.iter().all(|share: &f64| (share - 1.0).abs() < 0.05), "{visits:?}");
    }
}
