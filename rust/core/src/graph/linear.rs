//! Weighted sums of maps, and fixed matrices.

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
            let mut sums = [0.0; 4];
            for (columns, entries) in columns.chunks(4).zip(entries.chunks(4)) {
                for ((sum, &column), entry) in sums.iter_mut().zip(columns).zip(entries) {
                    *sum += entry * x[column as usize];
                }
            }
            *value = (sums[0] + sums[1]) + (sums[2] + sums[3]);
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

/// A matrix by rows. A product waits on memory, so the entries are kept in single precision. The
/// arithmetic is in double precision.
pub struct Dense {
    entries: Vec<f32>,
    pub width: usize,
}

impl Dense {
    pub fn new(entries: Vec<f32>, width: usize) -> Result<Self, Error> {
        let is_sound = width > 0 && entries.len().is_multiple_of(width);
        let matrix = is_sound.then_some(Self { entries, width });
        matrix.ok_or_else(|| Error::Invalid("a matrix has a broken row".into()))
    }

    pub fn height(&self) -> usize {
        self.entries.len() / self.width
    }

    #[inline(always)]
    pub fn multiply(&self, x: &[f64], out: &mut [f64]) {
        const LANES: usize = 16;
        let (whole, rest) = x.as_chunks::<LANES>();
        for (value, row) in out.iter_mut().zip(self.entries.chunks(self.width)) {
            let (row, row_rest) = row.as_chunks::<LANES>();
            let mut sums = [0.0; LANES];
            for (entries, factors) in row.iter().zip(whole) {
                for lane in 0..LANES {
                    sums[lane] += f64::from(entries[lane]) * factors[lane];
                }
            }
            let tail = row_rest.iter().zip(rest).map(|(&entry, x)| f64::from(entry) * x);
            *value = sums.iter().sum::<f64>() + tail.sum::<f64>();
        }
    }

    /// It takes the last rows first, as the product has left those in the cache.
    #[inline(always)]
    pub fn pull_back(&self, seed: &[f64], sums: &mut [f64]) {
        let (width, sums) = (self.width, &mut sums[..self.width]);
        for (slopes, rows) in seed.chunks(4).zip(self.entries.chunks(4 * width)).rev() {
            // A last, short group repeats a row, with a slope of zero.
            let row = |i: usize| &rows[i.min(slopes.len() - 1) * width..][..width];
            let slope = |i: usize| slopes.get(i).copied().unwrap_or(0.0);
            let (r, s) = ([0, 1, 2, 3].map(row), [0, 1, 2, 3].map(slope));
            for (at, sum) in sums.iter_mut().enumerate() {
                *sum += (s[0] * f64::from(r[0][at]) + s[1] * f64::from(r[1][at]))
                    + (s[2] * f64::from(r[2][at]) + s[3] * f64::from(r[3][at]));
            }
        }
    }
}
