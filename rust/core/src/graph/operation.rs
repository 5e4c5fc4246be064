//! The steps of a graph. Each gives its value from its arguments, and pulls a gradient back to them.

use std::ops::Range;

use pulp::Simd;

use super::dense::Dense;
use super::elementwise::{Binary, Unary};
use super::grids;
use super::linear::{Sparse, combine};
use super::neighbours::Neighbours;
use crate::error::{Error, check_length};
use crate::simd::{AlignedVec, add_scaled, dot, sum};
use crate::span::chebyshev;

/// A function of the caller's.
pub trait Callback: Send + Sync {
    fn value(&self, arguments: &[&[f64]]) -> Result<Vec<f64>, Error>;
    /// The gradient by argument number `which`, from `seed`, the gradient by the value.
    fn pull_back(
        &self,
        which: usize,
        arguments: &[&[f64]],
        seed: &[f64],
    ) -> Result<Vec<f64>, Error>;
}

pub enum Operation {
    /// The vector that the graph is a function of.
    Input,
    Constant(AlignedVec<f64>),
    Unary(Unary),
    Binary(Binary),
    /// The arguments, end to end.
    Stack,
    Slice(Range<usize>),
    /// The entries at these places, times any second argument, and the length that holds them all.
    Take(Vec<u32>, usize),
    Size,
    Sum,
    /// Over as many entries as the shorter argument has.
    Dot,
    /// The later arguments, weighted by the entries of the first.
    Combine,
    /// The first argument, which holds the rows of a matrix, times the second.
    Rows,
    Matrix(Sparse),
    Dense(Dense),
    /// From weights and values, what each value's neighbours leave unpredicted.
    Innovations(Neighbours),
    /// From weights and innovations, the values.
    Autoregression(Neighbours),
    /// So many polynomials T_0, T_1, ... at one number. They are NaN outside [-1, 1].
    Chebyshev(usize),
    /// The different values, rising. A NaN comes last.
    Distinct,
    /// For each pair of neighbours and each `(a, b)`: a × the lower + b × the gap.
    Panels(Vec<(f64, f64)>),
    /// From places on a grid of so many nodes and a weight at each, the weight at each node.
    Deposit(usize),
    /// The place of each entry among rising knots, which are 0, 1, ... It is linear between them.
    Locate(Vec<f64>),
    Convolve,
    Call(Box<dyn Callback>),
}

impl Operation {
    pub fn constant(values: &[f64]) -> Self {
        Self::Constant(AlignedVec::from_slice(64, values))
    }

    pub fn take(places: Vec<u32>) -> Self {
        let length = places.iter().max().map_or(0, |&last| last as usize + 1);
        Self::Take(places, length)
    }

    pub(super) fn takes(&self, arguments: usize) -> bool {
        match self {
            Self::Input | Self::Constant(_) => arguments == 0,
            Self::Binary(_) | Self::Dot | Self::Rows => arguments == 2,
            Self::Innovations(_) | Self::Autoregression(_) => arguments == 2,
            Self::Deposit(nodes) => arguments == 2 && *nodes >= 2,
            Self::Locate(knots) => arguments == 1 && knots.len() >= 2,
            Self::Convolve => arguments == 2,
            Self::Combine => arguments >= 2,
            Self::Take(..) => arguments == 1 || arguments == 2,
            Self::Stack | Self::Call(_) => true,
            _ => arguments == 1,
        }
    }

    #[inline(always)]
    pub(super) fn apply<'a, S: Simd>(
        &self,
        simd: S,
        count: usize,
        argument: impl Fn(usize) -> &'a [f64],
        out: &mut AlignedVec<f64>,
    ) -> Result<(), Error> {
        let x = if count > 0 { argument(0) } else { &[] };
        match self {
            Self::Input | Self::Constant(_) => {}
            Self::Unary(function) => function.apply(simd, x, sized(out, x.len())),
            Self::Binary(function) => {
                let y = argument(1);
                let length = if x.len() == 1 { y.len() } else { x.len() };
                if y.len() != 1 {
                    check_length("an operand", y.len(), length)?;
                }
                function.apply(x, y, sized(out, length));
            }
            Self::Stack => {
                out.clear();
                (0..count).for_each(|which| out.extend_from_slice(argument(which)));
            }
            Self::Slice(range) => {
                let short = Error::Length { what: "a vector", found: x.len(), expected: range.end };
                sized(out, range.len()).copy_from_slice(x.get(range.clone()).ok_or(short)?);
            }
            Self::Take(places, length) => {
                check_length("a vector", x.len().min(*length), *length)?;
                let entries = sized(out, places.len()).iter_mut().zip(places);
                if count == 1 {
                    entries.for_each(|(entry, &place)| *entry = x[place as usize]);
                } else {
                    check_length("an operand", argument(1).len(), places.len())?;
                    for ((entry, &place), factor) in entries.zip(argument(1)) {
                        *entry = x[place as usize] * factor;
                    }
                }
            }
            Self::Rows => {
                let (y, width) = (argument(1), argument(1).len().max(1));
                check_length("a matrix", x.len(), x.len() / width * y.len())?;
                for (entry, row) in sized(out, x.len() / width).iter_mut().zip(x.chunks(width)) {
                    *entry = dot(simd, row, y);
                }
            }
            Self::Size => sized(out, 1)[0] = x.len() as f64,
            Self::Sum => sized(out, 1)[0] = sum(simd, x),
            Self::Dot => sized(out, 1)[0] = dot(simd, x, argument(1)),
            Self::Combine => {
                let length = argument(1).len();
                check_length("a list of weights", x.len(), count - 1)?;
                (2..count).try_for_each(|i| check_length("a map", argument(i).len(), length))?;
                combine(x, |which| argument(which + 1), sized(out, length));
            }
            Self::Matrix(matrix) => {
                check_length("a vector", x.len(), matrix.width)?;
                matrix.multiply(x, sized(out, matrix.height()));
            }
            Self::Dense(matrix) => {
                let (height, width) = matrix.shape();
                check_length("a vector", x.len(), width)?;
                matrix.multiply(simd, x, sized(out, height));
            }
            Self::Innovations(neighbours) => {
                neighbours.check(x, argument(1))?;
                neighbours.innovations(x, argument(1), sized(out, argument(1).len()));
            }
            Self::Autoregression(neighbours) => {
                neighbours.check(x, argument(1))?;
                neighbours.values(x, argument(1), sized(out, argument(1).len()));
            }
            Self::Chebyshev(terms) => {
                check_length("a polynomial's argument", x.len(), 1)?;
                let factor = if x[0].abs() <= 1.0 { 1.0 } else { f64::NAN };
                for (entry, value) in sized(out, *terms).iter_mut().zip(chebyshev(x[0])) {
                    *entry = factor * value;
                }
            }
            Self::Distinct => {
                let mut values: Vec<_> =
                    x.iter().map(|&v| if v.is_nan() { f64::NAN } else { v }).collect();
                values.sort_by(f64::total_cmp);
                values.dedup();
                sized(out, values.len()).copy_from_slice(&values);
            }
            Self::Panels(rule) => {
                let out = sized(out, x.len().saturating_sub(1) * rule.len());
                for (panel, ends) in out.chunks_mut(rule.len()).zip(x.windows(2)) {
                    for (entry, (a, b)) in panel.iter_mut().zip(rule) {
                        *entry = a * ends[0] + b * (ends[1] - ends[0]);
                    }
                }
            }
            Self::Deposit(nodes) => {
                check_length("a list of weights", argument(1).len(), x.len())?;
                grids::deposit(x, argument(1), sized(out, *nodes));
            }
            Self::Locate(knots) => {
                let out = sized(out, x.len());
                grids::locate(knots, x, |entry, place, _| out[entry] = place);
            }
            Self::Convolve => {
                let length = (x.len() + argument(1).len()).saturating_sub(1);
                grids::convolve(x, argument(1), sized(out, length));
            }
            Self::Call(function) => {
                let values = function.value(&(0..count).map(argument).collect::<Vec<_>>())?;
                sized(out, values.len()).copy_from_slice(&values);
            }
        }
        Ok(())
    }

    /// Adds to `sums`, the gradient by argument number `which`.
    #[inline(always)]
    pub(super) fn pull_back<'a, S: Simd>(
        &self,
        simd: S,
        (which, count): (usize, usize),
        argument: impl Fn(usize) -> &'a [f64],
        (out, seed): (&[f64], &[f64]),
        sums: &mut [f64],
    ) -> Result<(), Error> {
        let x = argument(0);
        match self {
            Self::Input | Self::Constant(_) | Self::Size => {}
            Self::Unary(function) => function.pull_back(simd, x, out, seed, sums),
            Self::Binary(function) => {
                function.pull_back(simd, which == 0, (x, argument(1)), seed, sums)
            }
            Self::Stack => {
                let start: usize = (0..which).map(|earlier| argument(earlier).len()).sum();
                add_scaled(sums, 1.0, &seed[start..]);
            }
            Self::Slice(range) => add_scaled(&mut sums[range.clone()], 1.0, seed),
            Self::Take(places, _) if count == 1 => {
                for (slope, &place) in seed.iter().zip(places) {
                    sums[place as usize] += slope;
                }
            }
            Self::Take(places, _) if which == 0 => {
                for ((slope, &place), &factor) in seed.iter().zip(places).zip(argument(1)) {
                    sums[place as usize] += if factor == 0.0 { 0.0 } else { slope * factor };
                }
            }
            Self::Take(places, _) => {
                for ((slope, &place), sum) in seed.iter().zip(places).zip(sums) {
                    *sum += slope * x[place as usize];
                }
            }
            Self::Rows => {
                let y = argument(1);
                for (start, &slope) in (0..).step_by(y.len().max(1)).zip(seed) {
                    match which {
                        0 => add_scaled(&mut sums[start..], slope, y),
                        _ => add_scaled(sums, slope, &x[start..]),
                    }
                }
            }
            Self::Sum => sums.iter_mut().for_each(|sum| *sum += seed[0]),
            Self::Dot => add_scaled(sums, seed[0], argument(1 - which)),
            Self::Combine if which > 0 => add_scaled(sums, x[which - 1], seed),
            Self::Combine => {
                for (map, sum) in sums.iter_mut().enumerate() {
                    *sum += dot(simd, argument(map + 1), seed);
                }
            }
            Self::Matrix(matrix) => matrix.pull_back(seed, sums),
            Self::Dense(matrix) => matrix.pull_back(simd, seed, sums),
            Self::Innovations(neighbours) => {
                neighbours.pull_back_innovations(which == 0, (x, argument(1)), seed, sums)
            }
            Self::Autoregression(neighbours) => {
                neighbours.pull_back_values(which == 0, (x, out), seed, sums)
            }
            Self::Chebyshev(_) => {
                // T_n' = n U_(n-1).
                let (mut now, mut before) = (0.0, -1.0);
                for (degree, slope) in seed.iter().enumerate() {
                    sums[0] += slope * degree as f64 * now;
                    (now, before) = (2.0 * x[0] * now - before, now);
                }
            }
            Self::Distinct => {
                // Of equal values, the first takes the slope.
                let mut slopes = seed.to_vec();
                for (sum, value) in sums.iter_mut().zip(x) {
                    let place = out.partition_point(|other| other < value);
                    *sum += slopes.get_mut(place).map_or(0.0, std::mem::take);
                }
            }
            Self::Panels(rule) => {
                for (panel, slopes) in seed.chunks(rule.len()).enumerate() {
                    for (slope, (a, b)) in slopes.iter().zip(rule) {
                        sums[panel] += (a - b) * slope;
                        sums[panel + 1] += b * slope;
                    }
                }
            }
            Self::Deposit(_) => grids::pull_back_deposit(which == 0, (x, argument(1)), seed, sums),
            Self::Locate(knots) => {
                grids::locate(knots, x, |entry, _, slope| sums[entry] += seed[entry] * slope);
            }
            Self::Convolve => grids::pull_back_convolution(simd, argument(1 - which), seed, sums),
            Self::Call(function) => {
                let arguments: Vec<_> = (0..count).map(argument).collect();
                let slopes = function.pull_back(which, &arguments, seed)?;
                check_length("a function's gradient", slopes.len(), sums.len())?;
                add_scaled(sums, 1.0, &slopes);
            }
        }
        Ok(())
    }
}

#[inline(always)]
pub(super) fn sized(vector: &mut AlignedVec<f64>, length: usize) -> &mut [f64] {
    if vector.len() != length {
        vector.resize(length, 0.0);
    }
    vector
}
