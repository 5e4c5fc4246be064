//! Σ c_(n,n') w_n w'_n', where c is the product of the photons' factors, and its derivatives.
//!
//! With two spectra, the product of all photons would cost their number cubed. The products of two
//! halves, C and D, cost a quarter of that together, and the sum is Σ (C ⋆ w) (D ⋆ w').
//!
//! A band's photons all have one factor, so its derivative is their number times that of any one.
//! One photon of each band is therefore kept for last, where little is left to differentiate.

use super::arithmetic::{Arithmetic, TILE};
use super::polynomial::{Linear, MAX_POWER, Polynomial};
use crate::simd::AlignedVec;

type Space<A> = AlignedVec<<A as Arithmetic>::Number>;

pub struct Summation<A: Arithmetic> {
    /// By each of the last factors.
    pub by_factors: Vec<Linear<A>>,
    /// By each spectrum's weights. Entries past the number of photons mean nothing.
    pub by_weights: [Space<A>; 2],
    /// The second has t and t' exchanged.
    halves: [Polynomial<A>; 2],
    /// Each row of a half, correlated with the weights of its own variable.
    shifted: [Space<A>; 2],
    /// The weight of each entry of the second half.
    remaining: Space<A>,
    /// The weights of a polynomial of degree 1, 2, ... that stands for the first of the last factors.
    moments: Vec<Polynomial<A>>,
    earlier: Polynomial<A>,
    exchanged: AlignedVec<Linear<A>>,
    column: Space<A>,
}

impl<A: Arithmetic> Summation<A> {
    pub fn new(spectra: usize, bands: usize) -> Self {
        let (space, polynomial) = (|| AlignedVec::new(64), || Polynomial::new(spectra));
        Self {
            by_factors: Vec::with_capacity(bands),
            by_weights: [space(), space()],
            halves: [polynomial(), polynomial()],
            shifted: [space(), space()],
            remaining: space(),
            moments: (0..bands).map(|_| polynomial()).collect(),
            earlier: polynomial(),
            exchanged: AlignedVec::new(64),
            column: space(),
        }
    }

    /// For the product of `start` and `photons`. If any of those are `last`, it finds derivatives.
    #[inline(always)]
    pub fn of_one_spectrum(
        &mut self,
        on: A,
        start: &[A::Number],
        (photons, last): (&[Linear<A>], usize),
        weights: &[A::Number],
    ) -> A::Number {
        let (product, length) = (&mut self.halves[0], start.len() + photons.len());
        let (first, last) = photons.split_at(photons.len() - last);
        product.reset(on, start, length - 1);
        product.multiply(on, first);
        if let Some(moments) = self.moments.last_mut().filter(|_| !last.is_empty()) {
            moments.clear(on, last.len());
            for (shift, moment) in moments.row_mut(0).iter_mut().enumerate() {
                *moment = on.dot(product.row(0), &weights[shift..]);
            }
            product.multiply(on, last);
            on.zeros(&mut self.by_weights[0], length).copy_from_slice(product.row(0));
            self.differentiate(on, last, &[(0, 0), (1, 0)]);
        }
        on.dot(self.halves[0].row(0), weights)
    }

    /// The same, where the first `alike` photons have one factor. The weights must go on
    /// for two tiles past the number of photons.
    #[inline(always)]
    pub fn of_two_spectra(
        &mut self,
        on: A,
        (photons, last): (&[Linear<A>], usize),
        alike: usize,
        weights: [&[A::Number]; 2],
    ) -> A::Number {
        let alike = alike.min(MAX_POWER);
        let (own, others) =
            photons.split_at((photons.len() / 2).max(alike).min(photons.len() - last));
        let sizes = [own.len() + 1, others.len() + 1];
        let mut exchanged = std::mem::replace(&mut self.exchanged, AlignedVec::new(64));
        exchanged.clear();
        for &[mean, share, other] in others {
            exchanged.push([mean, other, share]);
        }
        let (others, last) = exchanged.split_at(others.len() - last);
        for (which, half) in self.halves.iter_mut().enumerate() {
            half.reset(on, &[on.of(1.0)], sizes[which] - 1);
            if which == 0 && alike > 0 {
                half.raise(on, own[0], alike, &mut self.column);
            }
            half.multiply(on, [&own[alike..], others][which]);
        }
        self.shift(on, 0, sizes, weights[0]);
        let width = sizes[1].next_multiple_of(TILE);
        let remaining = on.room(&mut self.remaining, width * width);
        for row in (0..width).step_by(TILE) {
            for shift in (0..sizes[1] - row).step_by(TILE) {
                let (columns, signal) = (&self.shifted[0][row..], &weights[1][shift..]);
                let sums = &mut remaining[row * width + shift..];
                on.correlate((columns, 1, width), (signal, sizes[0]), (sums, width));
            }
        }
        if let Some(moments) = self.moments.last_mut().filter(|_| !last.is_empty()) {
            moments.clear(on, last.len());
            for down in 0..last.len() + 1 {
                for (across, moment) in moments.row_mut(down).iter_mut().enumerate() {
                    *moment =
                        self.halves[1].weigh(on, (&self.remaining[down * width + across..], width));
                }
            }
            self.differentiate(on, last, &[(0, 0), (0, 1), (1, 0)]);
            self.halves[1].multiply(on, last);
            self.shift(on, 1, [sizes[1], sizes[0]], weights[1]);
            for (which, sums) in self.by_weights.iter_mut().enumerate() {
                let sums = on.zeros(sums, photons.len() + 1);
                for row in 0..sizes[which] {
                    let place = (row, sizes[1 - which], sizes[which].next_multiple_of(TILE));
                    let column = gather(on, &self.shifted[1 - which], place, &mut self.column);
                    on.convolve(self.halves[which].row(row), column, sums);
                }
            }
        }
        self.exchanged = exchanged;
        self.halves[1].weigh(on, (&self.remaining, width))
    }

    #[inline(always)]
    fn shift(&mut self, on: A, half: usize, [rows, shifts]: [usize; 2], weights: &[A::Number]) {
        let width = shifts.next_multiple_of(TILE);
        let shifted = on.room(&mut self.shifted[half], rows.next_multiple_of(TILE) * width);
        for row in (0..rows).step_by(TILE) {
            let (taps, stride) = self.halves[half].square_from(row);
            for shift in (0..width).step_by(TILE) {
                let sums = &mut shifted[row * width + shift..];
                on.correlate((taps, stride, 1), (&weights[shift..], rows - row), (sums, width));
            }
        }
    }

    /// From the highest `moments`. `terms` has the monomial of each of a factor's coefficients.
    #[inline(always)]
    fn differentiate(&mut self, on: A, last: &[Linear<A>], terms: &[(usize, usize)]) {
        for band in (1..last.len()).rev() {
            let (lower, higher) = self.moments.split_at_mut(band);
            higher[0].absorb(on, last[band], &mut lower[band - 1]);
        }
        self.earlier.reset(on, &[on.of(1.0)], last.len());
        self.by_factors.clear();
        for (moments, &factor) in self.moments.iter().zip(last) {
            let mut slopes = [on.of(0.0); 3];
            for (slope, &(across, down)) in slopes.iter_mut().zip(terms) {
                let (weights, stride) = moments.square_from(down);
                *slope = self.earlier.weigh(on, (&weights[across..], stride));
            }
            self.by_factors.push(slopes);
            self.earlier.multiply(on, &[factor]);
        }
    }
}

/// One column of a matrix of `rows` and `width`, between three zeros a side.
#[inline(always)]
fn gather<'a, A: Arithmetic>(
    on: A,
    matrix: &[A::Number],
    (column, rows, width): (usize, usize, usize),
    space: &'a mut Space<A>,
) -> &'a [A::Number] {
    if column == 0 {
        on.zeros(space, rows + 6);
    }
    for (row, entry) in space[3..rows + 3].iter_mut().enumerate() {
        *entry = matrix[row * width + column];
    }
    &space[..rows + 6]
}
