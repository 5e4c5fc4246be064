//! The share of a source's photons that falls in one pixel.
//!
//! Near a sharp PSF's core it is a sum over the pixel's edges, each of which makes two right
//! triangles with the source. Elsewhere it follows from the distance alone.

use crate::surface::{Point, Quad, difference, dot};

/// Both tables are even in the square root of a length.
pub struct Beam {
    /// The photons that pass beyond the far side of a right triangle with its tip at the source,
    /// by the leg from the tip and then by the other. Empty if the PSF is smooth across a pixel.
    pub beyond: Vec<Vec<f32>>,
    pub longest_leg: f64,
    /// The share of a pixel, by the distance of its center.
    pub radial: Vec<f64>,
    pub farthest: f64,
}

/// No corner of a HEALPix pixel is farther from its center.
const PIXEL_RADIUS: f64 = 1.1;

/// The entry below a length and the way from it to the next.
fn entry(length: f64, longest: f64, entries: usize) -> (usize, f64) {
    let place = (length / longest).min(1.0).sqrt() * (entries - 1) as f64;
    let below = (place as usize).min(entries - 2);
    (below, place - below as f64)
}

impl Beam {
    pub fn share(&self, source: Point, axes: &[Point; 2], center: Point, pixel: &Quad) -> f64 {
        let offset = difference(center, source);
        let distance = dot(offset, offset).sqrt();
        if self.beyond.is_empty() || distance + PIXEL_RADIUS > self.longest_leg {
            let (below, along) = entry(distance, self.farthest, self.radial.len());
            return self.radial[below] + along * (self.radial[below + 1] - self.radial[below]);
        }
        let corners = pixel.map(|corner| axes.map(|axis| dot(difference(corner, source), axis)));
        let (mut beyond, mut is_inside) = (0.0, true);
        for edge in 0..4 {
            let ([x, y], [next_x, next_y]) = (corners[edge], corners[(edge + 1) % 4]);
            let length = ((next_x - x).powi(2) + (next_y - y).powi(2)).sqrt();
            let (across, up) = ((next_x - x) / length, (next_y - y) / length);
            let (height, start) = (x * up - y * across, x * across + y * up);
            let (row, down) = entry(height.abs(), self.longest_leg, self.beyond.len());
            let triangle = |leg: f64| {
                let (column, along) = entry(leg.abs(), self.longest_leg, self.beyond.len());
                let [near, far] = [row, row + 1].map(|row| {
                    let pair = &self.beyond[row][column..column + 2];
                    f64::from(pair[0]) + along * f64::from(pair[1] - pair[0])
                });
                (near + down * (far - near)).copysign(leg)
            };
            beyond += (triangle(start + length) - triangle(start)).copysign(height);
            is_inside &= height.is_sign_positive();
        }
        (f64::from(is_inside) - beyond).max(0.0)
    }
}
