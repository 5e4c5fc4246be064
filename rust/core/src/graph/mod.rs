//! The way from θ to the kernel's values and maps: a list of operations on vectors, with its
//! gradient in reverse mode. A model's shapes, laws, norms and spectra are all written in them.

mod dense;
mod elementwise;
mod grids;
mod linear;
mod neighbours;
mod operation;

use std::cell::Cell;

pub use dense::Dense;
pub use elementwise::{Binary, Unary};
pub use linear::Sparse;
pub use neighbours::Neighbours;
pub use operation::{Callback, Operation};
use pulp::{Simd, WithSimd};

use crate::error::Error;
use crate::simd::{AlignedVec, InstructionSet, add_scaled};
use operation::sized;

type Vectors = Vec<AlignedVec<f64>>;

thread_local! {
    /// Kept between calls, as allocating them would take longer than most operations.
    static SPARE: Cell<(Vectors, Vectors)> = const { Cell::new((vec![], vec![])) };
}

struct Step {
    operation: Operation,
    arguments: Vec<usize>,
}

pub struct Graph {
    steps: Vec<Step>,
    instructions: InstructionSet,
}

/// Every step's value at one input, and the gradient by each.
pub struct Trace<'a> {
    graph: &'a Graph,
    values: Vectors,
    slopes: Vectors,
}

impl Graph {
    /// Step 0 is the input.
    pub fn new(instructions: InstructionSet) -> Self {
        Self { steps: vec![Step { operation: Operation::Input, arguments: vec![] }], instructions }
    }

    /// Adds a step whose arguments are earlier ones, and gives its number.
    pub fn push(&mut self, operation: Operation, arguments: Vec<usize>) -> Result<usize, Error> {
        self.check_steps(&arguments)?;
        if !operation.takes(arguments.len()) {
            return Err(Error::Invalid("an operation has the wrong number of arguments".into()));
        }
        self.steps.push(Step { operation, arguments });
        Ok(self.steps.len() - 1)
    }

    pub fn check_steps(&self, steps: &[usize]) -> Result<(), Error> {
        match steps.iter().find(|&&step| step >= self.steps.len()) {
            Some(step) => Err(Error::Invalid(format!("the graph has no step {step}"))),
            None => Ok(()),
        }
    }

    /// A rough number of clock cycles for one evaluation.
    pub fn cost(&self) -> f64 {
        let cost = |step: &Step| match &step.operation {
            Operation::Constant(values) => values.len(),
            Operation::Matrix(matrix) => 10 * matrix.width,
            Operation::Dense(matrix) => matrix.shape().0 * matrix.shape().1 / 2,
            Operation::Call(_) => 500_000,
            _ => 50,
        };
        self.steps.iter().map(cost).sum::<usize>() as f64
    }

    /// How many of `threads` can evaluate it side by side. The caller's functions take turns.
    pub fn useful_threads(&self, threads: usize) -> usize {
        let is_call = |step: &Step| matches!(step.operation, Operation::Call(_));
        if self.steps.iter().any(is_call) { 1 } else { threads }
    }

    pub fn evaluate(&self, input: &[f64]) -> Result<Trace<'_>, Error> {
        let (values, slopes) = SPARE.take();
        let mut trace = Trace { graph: self, values, slopes };
        for vectors in [&mut trace.values, &mut trace.slopes] {
            vectors.resize_with(self.steps.len().max(vectors.len()), || AlignedVec::new(64));
        }
        sized(&mut trace.values[0], input.len()).copy_from_slice(input);
        self.instructions.run(Forward(self, &mut trace.values))?;
        Ok(trace)
    }

    #[inline(always)]
    fn value<'a>(&'a self, values: &'a [AlignedVec<f64>], step: usize) -> &'a [f64] {
        match &self.steps[step].operation {
            Operation::Constant(constant) => constant,
            _ => &values[step],
        }
    }

    #[inline(always)]
    fn is_constant(&self, step: usize) -> bool {
        matches!(self.steps[step].operation, Operation::Constant(_))
    }
}

impl Trace<'_> {
    pub fn value(&self, step: usize) -> &[f64] {
        self.graph.value(&self.values, step)
    }

    /// The gradient by the input, from that by some steps.
    pub fn pull_back(&mut self, seeds: &[(usize, Vec<f64>)]) -> Result<Vec<f64>, Error> {
        self.graph.instructions.run(Backward(self, seeds))?;
        Ok(self.slopes[0].to_vec())
    }
}

impl Drop for Trace<'_> {
    fn drop(&mut self) {
        SPARE.set((std::mem::take(&mut self.values), std::mem::take(&mut self.slopes)));
    }
}

struct Forward<'a>(&'a Graph, &'a mut Vectors);

impl WithSimd for Forward<'_> {
    type Output = Result<(), Error>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Forward(graph, values) = self;
        for (number, Step { operation, arguments }) in graph.steps.iter().enumerate() {
            let (earlier, later) = values.split_at_mut(number);
            let earlier = &*earlier;
            let argument = |which: usize| graph.value(earlier, arguments[which]);
            operation.apply(simd, arguments.len(), argument, &mut later[0])?;
        }
        Ok(())
    }
}

struct Backward<'a, 'b>(&'a mut Trace<'b>, &'a [(usize, Vec<f64>)]);

impl WithSimd for Backward<'_, '_> {
    type Output = Result<(), Error>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Backward(Trace { graph, values, slopes }, seeds) = self;
        let (graph, values) = (*graph, &*values);
        let mut sums = Sums { is_reached: vec![false; graph.steps.len()], finished: vec![] };
        sums.of(slopes, 0, values[0].len());
        for (step, seed) in seeds.iter().filter(|(step, _)| !graph.is_constant(*step)) {
            add_scaled(sums.of(slopes, *step, values[*step].len()), 1.0, seed);
        }
        for (number, Step { operation, arguments }) in graph.steps.iter().enumerate().rev() {
            if !sums.is_reached[number] {
                continue;
            }
            let argument = |which: usize| graph.value(values, arguments[which]);
            for (which, &step) in arguments.iter().enumerate() {
                if !graph.is_constant(step) {
                    sums.of(slopes, step, values[step].len());
                    let (earlier, later) = slopes.split_at_mut(number);
                    let (place, own) =
                        ((which, arguments.len()), (&values[number][..], &later[0][..]));
                    operation.pull_back(simd, place, argument, own, &mut earlier[step])?;
                }
            }
            if slopes[number].len() >= LONG {
                sums.finished.push(number);
            }
        }
        Ok(())
    }
}

/// From this length on, it pays to use the memory of a vector that is still in the cache.
const LONG: usize = 1000;

/// Which steps' gradients have begun, and which long ones are no longer needed.
struct Sums {
    is_reached: Vec<bool>,
    finished: Vec<usize>,
}

impl Sums {
    /// The gradient by a step, which is zero when it is first asked for.
    #[inline(always)]
    fn of<'a>(&mut self, slopes: &'a mut Vectors, step: usize, length: usize) -> &'a mut [f64] {
        if !std::mem::replace(&mut self.is_reached[step], true) {
            if let Some(spare) = self.finished.pop_if(|_| length >= LONG) {
                slopes.swap(step, spare);
            }
            sized(&mut slopes[step], length).fill(0.0);
        }
        &mut slopes[step]
    }
}
