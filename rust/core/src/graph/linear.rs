//! Weighted sums of maps, and sparse matrices.

use crate::error::{Error, check_length};

/// Sets `out` to Σ `factors[i]` × `map(i)`, four maps to a pass.
#[inline(always)]
pub fn combine<'a>(factors: &[f64], map: impl Fn(usize) -> &'a [f64], out: &mut [f64]) {
    #[inline(always)]
    fn pass<const N: usize>(factors: &[f64], maps: [&[f64]; N], is_first: bool, out: &mut [f64]) {
        let (factors, maps) = (&factors[..N], maps.map(|map| &map[..out.len()]));
        for (at, total) in out.iter_mut().enumerate() {
            let mut sum = factors[0] * maps[0][at];
            for i in 1..N {
                sum += factors[i] * maps[i][at];
            }
            *total = if is_first { sum } else { *total + sum };
        }
    }
    for (group, factors) in factors.chunks(4).enumerate() {
        let at = |i: usize| map(4 * group + i);
        match factors.len() {
            1 => pass(factors, [at(0)], group == 0, out),
            2 => pass(factors, [at(0), at(1)], group == 0, out),
            3 => pass(factors, [at(0), at(1), at(2)], group == 0, out),
            _ => pass(factors, [at(0), at(1), at(2), at(3)], group == 0, out),
        }
    }
}

/// Σ `entries[i]` × `x[places[i]]`, in four sums that do not wait for each other.
#[inline(always)]
pub fn gathered_dot(entries: &[f64], places: &[u32], x: &[f64]) -> f64 {
    let ((entries, odd_entries), (places, odd_places)) =
        (entries.as_chunks::<4>(), places.as_chunks::<4>());
    let mut sums = [0.0; 4];
    for (entries, places) in entries.iter().zip(places) {
        for i in 0..4 {
            sums[i] += entries[i] * x[places[i] as usize];
        }
    }
    for ((sum, entry), &place) in sums.iter_mut().zip(odd_entries).zip(odd_places) {
        *sum += entry * x[place as usize];
    }
    (sums[0] + sums[1]) + (sums[2] + sums[3])
}

/// A matrix in compressed rows.
pub struct Sparse {
    starts: Vec<usize>,
    columns: Vec<u32>,
    entries: Vec<f64>,
    pub width: usize,
}

impl Sparse {
    pub fn new(
        starts: Vec<usize>,
        columns: Vec<u32>,
        entries: Vec<f64>,
        width: usize,
    ) -> Result<Self, Error> {
        check_length("a matrix's list of entries", entries.len(), columns.len())?;
        let is_sound = starts.is_sorted()
            && starts.last() == Some(&entries.len())
            && columns.iter().all(|&column| (column as usize) < width);
        let matrix = is_sound.then_some(Self { starts, columns, entries, width });
        matrix.ok_or_else(|| Error::Invalid("a sparse matrix points outside itself".into()))
    }

    pub fn height(&self) -> usize {
        self.starts.len() - 1
    }

    fn row(&self, row: usize) -> (&[u32], &[f64]) {
        let range = self.starts[row]..self.starts[row + 1];
        (&self.columns[range.clone()], &self.entries[range])
    }

    pub fn multiply(&self, x: &[f64], out: &mut [f64]) {
        for (row, value) in out.iter_mut().enumerate() {
            let (columns, entries) = self.row(row);
            *value = gathered_dot(entries, columns, x);
        }
    }

    pub fn pull_back(&self, seed: &[f64], sums: &mut [f64]) {
        for (row, slope) in seed.iter().enumerate() {
            let (columns, entries) = self.row(row);
            for (&column, entry) in columns.iter().zip(entries) {
                sums[column as usize] += entry * slope;
            }
        }
    }
}
