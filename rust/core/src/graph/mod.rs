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
    /// Every step but the constants.
    variable: Moving,
    instructions: InstructionSet,
}

/// For each step, whether it follows some entries of the input.
pub struct Moving(Vec<bool>);

impl Moving {
    pub fn has(&self, step: usize) -> bool {
        self.0[step]
    }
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
        let steps = vec![Step { operation: Operation::Input, arguments: vec![] }];
        Self { steps, variable: Moving(vec![true]), instructions }
    }

    /// Adds a step whose arguments are earlier ones, and gives its number.
    pub fn push(&mut self, operation: Operation, arguments: Vec<usize>) -> Result<usize, Error> {
        self.check_steps(&arguments)?;
        if !operation.takes(arguments.len()) {
            return Err(Error::Invalid("an operation has the wrong number of arguments".into()));
        }
        self.variable.0.push(!matches!(operation, Operation::Constant(_)));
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
        trace.update(input, &self.variable)?;
        Ok(trace)
    }

    pub fn instructions(&self) -> InstructionSet {
        self.instructions
    }

    /// The steps that change with the marked `entries` of the input.
    pub fn moving_with(&self, entries: &[bool]) -> Moving {
        let mut moving = vec![true];
        for Step { operation, arguments } in &self.steps[1..] {
            moving.push(match (operation, &arguments[..]) {
                (Operation::Slice(span), [0]) => {
                    entries.get(span.clone()).is_none_or(|own| own.contains(&true))
                }
                _ => arguments.iter().any(|&step| moving[step]),
            });
        }
        Moving(moving)
    }

    #[inline(always)]
    fn value<'a>(&'a self, values: &'a [AlignedVec<f64>], step: usize) -> &'a [f64] {
        match &self.steps[step].operation {
            Operation::Constant(constant) => constant,
            _ => &values[step],
        }
    }
}

impl Trace<'_> {
    pub fn value(&self, step: usize) -> &[f64] {
        self.graph.value(&self.values, step)
    }

    /// For an input that differs from the last one only in the entries that `moving` follows.
    pub fn update(&mut self, input: &[f64], moving: &Moving) -> Result<(), Error> {
        sized(&mut self.values[0], input.len()).copy_from_slice(input);
        self.graph.instructions.run(Forward(self.graph, &mut self.values, moving))
    }

    /// The gradient by the input, from that by some steps.
    pub fn pull_back(&mut self, seeds: &[(usize, Vec<f64>)]) -> Result<Vec<f64>, Error> {
        self.pull_back_through(seeds, &self.graph.variable)
    }

    /// The same, but right only for the entries that `moving` follows.
    pub fn pull_back_through(
        &mut self,
        seeds: &[(usize, Vec<f64>)],
        moving: &Moving,
    ) -> Result<Vec<f64>, Error> {
        self.graph.instructions.run(Backward(self, seeds, moving))?;
        Ok(self.slopes[0].to_vec())
    }
}

impl Drop for Trace<'_> {
    fn drop(&mut self) {
        SPARE.set((std::mem::take(&mut self.values), std::mem::take(&mut self.slopes)));
    }
}

struct Forward<'a>(&'a Graph, &'a mut Vectors, &'a Moving);

impl WithSimd for Forward<'_> {
    type Output = Result<(), Error>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Forward(graph, values, moving) = self;
        for (number, Step { operation, arguments }) in graph.steps.iter().enumerate() {
            if !moving.has(number) {
                continue;
            }
            let (earlier, later) = values.split_at_mut(number);
            let earlier = &*earlier;
            let argument = |which: usize| graph.value(earlier, arguments[which]);
            operation.apply(simd, arguments.len(), argument, &mut later[0])?;
        }
        Ok(())
    }
}

struct Backward<'a, 'b>(&'a mut Trace<'b>, &'a [(usize, Vec<f64>)], &'a Moving);

impl WithSimd for Backward<'_, '_> {
    type Output = Result<(), Error>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Backward(Trace { graph, values, slopes }, seeds, moving) = self;
        let (graph, values) = (*graph, &*values);
        let mut sums = Sums { is_reached: vec![false; graph.steps.len()], finished: vec![] };
        sums.of(slopes, 0, values[0].len());
        for (step, seed) in seeds.iter().filter(|(step, _)| moving.has(*step)) {
            add_scaled(sums.of(slopes, *step, values[*step].len()), 1.0, seed);
        }
        for (number, Step { operation, arguments }) in graph.steps.iter().enumerate().rev() {
            if !sums.is_reached[number] {
                continue;
            }
            let argument = |which: usize| graph.value(values, arguments[which]);
            for (which, &step) in arguments.iter().enumerate() {
                if moving.has(step) {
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
