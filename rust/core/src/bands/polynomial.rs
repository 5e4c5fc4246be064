//! Π (μ + φ t + φ' t') over some photons. With one spectrum there is no t', and only one row.

use super::arithmetic::{Arithmetic, TILE};
use crate::simd::AlignedVec;
use crate::special::gamma::INVERSE_FACTORIALS;

/// The rows and columns of zeros before the entries.
const BORDER: usize = 2;
/// The highest power that is set in closed form. Its factorial is within range.
pub const MAX_POWER: usize = INVERSE_FACTORIALS.len() - 1;

/// The coefficients of 1, t and t'.
pub type Linear<A> = [<A as Arithmetic>::Number; 3];

/// Row j holds the coefficients of t'^j, by the power of t.
///
/// With two spectra the rows lie in a square, with zeros before them and for a tile beyond them.
pub struct Polynomial<A: Arithmetic> {
    entries: AlignedVec<A::Number>,
    /// The place of each entry, less two rows, by rising degree.
    graded: Vec<u32>,
    has_rows: bool,
    degree: usize,
    stride: usize,
}

impl<A: Arithmetic> Polynomial<A> {
    pub fn new(spectra: usize) -> Self {
        let entries = AlignedVec::new(64);
        Self { entries, graded: vec![], has_rows: spectra > 1, degree: 0, stride: 0 }
    }

    /// Becomes the polynomial in t alone with these coefficients, which may grow to `capacity`.
    #[inline(always)]
    pub fn reset(&mut self, on: A, coefficients: &[A::Number], capacity: usize) {
        if !self.has_rows {
            on.zeros(&mut self.entries, capacity + 1);
        } else if capacity + TILE + BORDER > self.stride {
            self.make_room(on, capacity);
        } else {
            let entries = &mut self.entries[BORDER * self.stride..];
            in_falling_order(
                &self.graded[..entries_up_to(self.degree)],
                #[inline(always)]
                |above| entries[above] = on.of(0.0),
            );
        }
        self.degree = coefficients.len() - 1;
        self.row_mut(0).copy_from_slice(coefficients);
    }

    #[inline(always)]
    fn make_room(&mut self, on: A, capacity: usize) {
        // An odd stride spreads a column over the cache.
        let stride = (capacity + TILE + BORDER) | 1;
        on.zeros(&mut self.entries, stride * stride);
        let diagonal =
            |degree| (0..=degree).map(move |row| (row * stride + degree - row + BORDER) as u32);
        (self.graded, self.stride) =
            ((0..stride + 1 - TILE - BORDER).flat_map(diagonal).collect(), stride);
    }

    /// Becomes zero in every entry up to `degree`.
    #[inline(always)]
    pub fn clear(&mut self, on: A, degree: usize) {
        self.reset(on, &[on.of(0.0)], degree);
        self.degree = degree;
    }

    #[inline(always)]
    fn rows(&self) -> usize {
        if self.has_rows { self.degree + 1 } else { 1 }
    }

    #[inline(always)]
    fn start(&self, row: usize) -> usize {
        if self.has_rows { (row + BORDER) * self.stride + BORDER } else { 0 }
    }

    /// The entries from the start of a row on, and the distance between rows.
    #[inline(always)]
    pub fn square_from(&self, row: usize) -> (&[A::Number], usize) {
        (&self.entries[self.start(row)..], self.stride)
    }

    #[inline(always)]
    pub fn row(&self, row: usize) -> &[A::Number] {
        &self.entries[self.start(row)..][..self.degree + 1 - row]
    }

    #[inline(always)]
    pub fn row_mut(&mut self, row: usize) -> &mut [A::Number] {
        let start = self.start(row);
        &mut self.entries[start..][..self.degree + 1 - row]
    }

    #[inline(always)]
    pub fn multiply(&mut self, on: A, factors: &[Linear<A>]) {
        if self.has_rows {
            let (odd, pairs) = factors.as_rchunks::<2>();
            for &factor in if A::IS_VECTOR { odd } else { factors } {
                self.multiply_rows(on, factor);
            }
            for &pair in pairs.iter().filter(|_| A::IS_VECTOR) {
                self.multiply_entries(on, pair);
            }
            return;
        }
        // The odd factors come first, where the polynomial is smallest.
        let (odd, passes) = factors.as_rchunks::<4>();
        match *odd {
            [a] => self.multiply_row(on, [a]),
            [a, b] => self.multiply_row(on, [a, b]),
            [a, b, c] => self.multiply_row(on, [a, b, c]),
            _ => {}
        }
        for &pass in passes {
            self.multiply_row(on, pass);
        }
    }

    /// Each entry goes through all the factors between its load and its store.
    #[inline(always)]
    fn multiply_row<const N: usize>(&mut self, on: A, factors: [Linear<A>; N]) {
        self.degree += N;
        let mut before = [on.of(0.0); N];
        for entry in &mut self.entries[..self.degree + 1] {
            for (before, [mean, share, _]) in before.iter_mut().zip(factors) {
                (*before, *entry) = (*entry, on.mul_add(mean, *entry, on.mul(share, *before)));
            }
        }
    }

    #[inline(always)]
    fn multiply_rows(&mut self, on: A, [mean, share, other]: Linear<A>) {
        self.degree += 1;
        for row in (0..self.degree + 1).rev() {
            let start = self.start(row) - self.stride;
            let (above, own) = self.entries[start..].split_at_mut(self.stride);
            let mut before = on.of(0.0);
            for (entry, &above) in own[..self.degree + 1 - row].iter_mut().zip(&*above) {
                let moved = on.mul_add(share, before, on.mul(other, above));
                (before, *entry) = (*entry, on.mul_add(mean, *entry, moved));
            }
        }
    }

    /// Rows of vectors are short, so one loop over all entries is faster than one for each.
    #[inline(always)]
    fn multiply_entries(&mut self, on: A, [a, b]: [Linear<A>; 2]) {
        self.degree += 2;
        let (stride, entries) = (self.stride, &mut self.entries[..]);
        let own =
            [on.mul(a[0], b[0]), on.mul_add(a[0], b[1], on.mul(a[1], b[0])), on.mul(a[1], b[1])];
        let next = [
            on.mul_add(a[0], b[2], on.mul(a[2], b[0])),
            on.mul_add(a[1], b[2], on.mul(a[2], b[1])),
        ];
        let last = on.mul(a[2], b[2]);
        assert!(stride > BORDER && stride < entries.len());
        in_falling_order(
            &self.graded[..entries_up_to(self.degree)],
            #[inline(always)]
            |place| {
                let (near, at) = (&mut entries[place..][..2 * stride + 1], 2 * stride);
                let above = on.mul_add(next[1], near[stride - 1], on.mul(last, near[0]));
                let before = on.mul_add(own[1], near[at - 1], on.mul(own[2], near[at - 2]));
                let moved =
                    on.mul_add(next[0], near[stride], on.mul_add(on.of(1.0), above, before));
                near[at] = on.mul_add(own[0], near[at], moved);
            },
        );
    }

    /// From 1, becomes a `power` of one factor.
    #[inline(always)]
    pub fn raise(
        &mut self,
        on: A,
        factor: Linear<A>,
        power: usize,
        space: &mut AlignedVec<A::Number>,
    ) {
        let powers = on.room(space, 3 * (power + 1));
        for (powers, term) in powers.chunks_exact_mut(power + 1).zip(factor) {
            let mut value = on.of(1.0);
            for entry in powers {
                (*entry, value) = (value, on.mul(value, term));
            }
        }
        let (means, rest) = powers.split_at(power + 1);
        self.degree = power;
        for (row, &other) in rest[power + 1..].iter().enumerate() {
            let ways = INVERSE_FACTORIALS[row] / INVERSE_FACTORIALS[power];
            let left = INVERSE_FACTORIALS[..power + 1 - row].iter().zip(means).rev();
            let taken = INVERSE_FACTORIALS.iter().zip(rest);
            for ((entry, (&a, &mean)), (&b, &share)) in
                self.row_mut(row).iter_mut().zip(left).zip(taken)
            {
                *entry = on.mul(on.mul(on.mul(on.of(ways * a * b), other), mean), share);
            }
        }
    }

    /// Σ coefficient × weight, for weights that begin at those of this polynomial's first entry.
    #[inline(always)]
    pub fn weigh(&self, on: A, (weights, stride): (&[A::Number], usize)) -> A::Number {
        let mut total = on.of(0.0);
        for row in 0..self.rows() {
            total = on.mul_add(on.of(1.0), on.dot(self.row(row), &weights[row * stride..]), total);
        }
        total
    }

    /// From weights, those of one degree less that have a factor in them already.
    #[inline(always)]
    pub fn absorb(&self, on: A, [mean, share, other]: Linear<A>, lower: &mut Self) {
        lower.clear(on, self.degree - 1);
        for row in 0..lower.rows() {
            let own = self.row(row);
            for (across, entry) in lower.row_mut(row).iter_mut().enumerate() {
                *entry = on.mul_add(mean, own[across], on.mul(share, own[across + 1]));
                if self.has_rows {
                    *entry = on.mul_add(other, self.row(row + 1)[across], *entry);
                }
            }
        }
    }
}

#[inline(always)]
fn entries_up_to(degree: usize) -> usize {
    (degree + 1) * (degree + 2) / 2
}

/// Places are read four at a time, so that no load waits for the place of the store before it.
#[inline(always)]
fn in_falling_order(places: &[u32], mut visit: impl FnMut(usize)) {
    let (rest, chunks) = places.as_rchunks::<4>();
    for &[a, b, c, d] in chunks.iter().rev() {
        for place in [d, c, b, a] {
            visit(place as usize);
        }
    }
    for &place in rest.iter().rev() {
        visit(place as usize);
    }
}
