//! Graphs, from the lists of steps that `nptf_rs.model.graph` writes.

use std::sync::{Arc, Mutex, PoisonError};

use nptf_core::graph::{self, Binary, Callback, Dense, Neighbours, Operation, Sparse, Unary};
use nptf_core::{Error, InstructionSet};
use numpy::{PyArray1, PyArray2, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use crate::run::{Input, InputError, Output, run, run_rows, to_python};

/// An object with the methods `value` and `pull_back`.
struct PythonFunction {
    object: Py<PyAny>,
    /// A graph's functions take turns. Threads that fight over the GIL are slower than one alone.
    turn: Arc<Mutex<()>>,
}

impl PythonFunction {
    fn call(
        &self,
        arguments: &[&[f64]],
        method: impl for<'py> FnOnce(Python<'py>, Vec<Output<'py>>) -> PyResult<Bound<'py, PyAny>>,
    ) -> Result<Vec<f64>, Error> {
        let _turn = self.turn.lock().unwrap_or_else(PoisonError::into_inner);
        let result: PyResult<_> = Python::attach(|py| {
            let arrays = arguments.iter().map(|values| PyArray1::from_slice(py, values)).collect();
            Ok(method(py, arrays)?.extract::<Input>()?.as_array().to_vec())
        });
        result.map_err(|error| Error::Foreign(Box::new(error)))
    }
}

impl Callback for PythonFunction {
    fn value(&self, arguments: &[&[f64]]) -> Result<Vec<f64>, Error> {
        self.call(arguments, |py, arrays| self.object.bind(py).call_method1("value", (arrays,)))
    }

    fn pull_back(
        &self,
        which: usize,
        arguments: &[&[f64]],
        seed: &[f64],
    ) -> Result<Vec<f64>, Error> {
        self.call(arguments, |py, arrays| {
            let seed = PyArray1::from_slice(py, seed);
            self.object.bind(py).call_method1("pull_back", (which, arrays, seed))
        })
    }
}

fn neighbours(data: Bound<PyAny>) -> PyResult<Neighbours> {
    let (places, width): (PyReadonlyArray1<u32>, _) = data.extract()?;
    Neighbours::new(places.to_vec()?, width).map_err(to_python)
}

fn operation(name: &str, data: Bound<PyAny>, turn: &Arc<Mutex<()>>) -> PyResult<Operation> {
    Ok(match name {
        "constant" => Operation::constant(data.extract::<Input>()?.as_slice()?),
        "exp" => Operation::Unary(Unary::Exp),
        "log" => Operation::Unary(Unary::Log),
        "sqrt" => Operation::Unary(Unary::Sqrt),
        "absolute" => Operation::Unary(Unary::Abs),
        "positive" => Operation::Unary(Unary::Positive),
        "not_negative" => Operation::Unary(Unary::NotNegative),
        "log_exprel" => Operation::Unary(Unary::LogExprel),
        "ndtr" => Operation::Unary(Unary::NormalCdf),
        "log1p" => Operation::Unary(Unary::Log1p),
        "expm1" => Operation::Unary(Unary::Expm1),
        "add" => Operation::Binary(Binary::Add),
        "subtract" => Operation::Binary(Binary::Subtract),
        "multiply" => Operation::Binary(Binary::Multiply),
        "divide" => Operation::Binary(Binary::Divide),
        "power" => Operation::Binary(Binary::Power),
        "maximum" => Operation::Binary(Binary::Maximum),
        "minimum" => Operation::Binary(Binary::Minimum),
        "logaddexp" => Operation::Binary(Binary::LogAddExp),
        "infinite_unless" => Operation::Binary(Binary::InfiniteUnless),
        "stack" => Operation::Stack,
        "take" => Operation::take(data.extract::<PyReadonlyArray1<u32>>()?.to_vec()?),
        "rows" => Operation::Rows,
        "size" => Operation::Size,
        "sum" => Operation::Sum,
        "dot" => Operation::Dot,
        "combine" => Operation::Combine,
        "distinct" => Operation::Distinct,
        "chebyshev" => Operation::Chebyshev(data.extract()?),
        "panels" => Operation::Panels(data.extract()?),
        "deposit" => Operation::Deposit(data.extract()?),
        "locate" => Operation::Locate(data.extract()?),
        "convolve" => Operation::Convolve,
        "call" => {
            Operation::Call(Box::new(PythonFunction { object: data.unbind(), turn: turn.clone() }))
        }
        "slice" => {
            let (start, end) = data.extract()?;
            Operation::Slice(start..end)
        }
        "matrix" => {
            let (starts, columns, entries, width): (_, PyReadonlyArray1<u32>, Input, _) =
                data.extract()?;
            let matrix = Sparse::new(starts, columns.to_vec()?, entries.to_vec()?, width);
            Operation::Matrix(matrix.map_err(to_python)?)
        }
        "dense" => {
            let (entries, width, is_transposed): (PyReadonlyArray1<f32>, _, _) = data.extract()?;
            let matrix = Dense::new(entries.to_vec()?, width, is_transposed);
            Operation::Dense(matrix.map_err(to_python)?)
        }
        "innovations" => Operation::Innovations(neighbours(data)?),
        "autoregression" => Operation::Autoregression(neighbours(data)?),
        _ => return Err(InputError::new_err(format!("a model cannot use the function {name}"))),
    })
}

#[pyclass(frozen, module = "nptf_rs._core")]
pub struct Graph(pub Arc<graph::Graph>);

#[pymethods]
impl Graph {
    /// Each step is a name, its data, and the steps that are its arguments. Step 0 is the input.
    #[new]
    fn new(
        steps: Vec<(String, Bound<PyAny>, Vec<usize>)>,
        instruction_set: &str,
    ) -> PyResult<Self> {
        let mut graph =
            graph::Graph::new(InstructionSet::named(instruction_set).map_err(to_python)?);
        let turn = Arc::default();
        for (name, data, arguments) in steps {
            graph.push(operation(&name, data, &turn)?, arguments).map_err(to_python)?;
        }
        Ok(Self(graph.into()))
    }

    fn values<'py>(&self, input: Input<'py>, steps: Vec<usize>) -> PyResult<Vec<Output<'py>>> {
        let (py, input) = (input.py(), input.as_array().to_vec());
        let values: Vec<_> = run(py, || {
            self.0.check_steps(&steps)?;
            let trace = self.0.evaluate(&input)?;
            Ok(steps.iter().map(|&step| trace.value(step).to_vec()).collect())
        })?;
        Ok(values.into_iter().map(|values| PyArray1::from_vec(py, values)).collect())
    }

    /// The values of `steps`, end to end, for each row.
    fn table<'py>(
        &self,
        rows: PyReadonlyArray2<'py, f64>,
        steps: Vec<usize>,
        threads: usize,
    ) -> PyResult<Bound<'py, PyArray2<f64>>> {
        let work = |rows: &[&[f64]]| nptf_core::tabulate(&self.0, &steps, rows, threads);
        let table = run_rows(&rows, (self.0.cost(), threads), work)?;
        Ok(PyArray2::from_vec2(rows.py(), &table)?)
    }

    /// The gradient by the input, from `seed`, that by one step.
    fn pull_back<'py>(
        &self,
        input: Input<'py>,
        step: usize,
        seed: Vec<f64>,
    ) -> PyResult<Output<'py>> {
        let (py, input) = (input.py(), input.as_array().to_vec());
        let gradient = run(py, || {
            self.0.check_steps(&[step])?;
            self.0.evaluate(&input)?.pull_back(&[(step, seed)])
        })?;
        Ok(PyArray1::from_vec(py, gradient))
    }
}
