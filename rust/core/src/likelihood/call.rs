//! One call of the non-Poissonian likelihood: its tables, its tasks, and the sum of their results.

use pulp::{Simd, WithSimd};

use super::blocks::Scratch;
use super::{Evaluation, Options, Parameters, Request};
use crate::columns::Columns;
use crate::exposure::CellTables;
use crate::layout::{Cell, Layout, PADDING, Task, Work};
use crate::recursion::bright::{self, Tile};
use crate::simd::{all_within, combine};
use crate::threads::{Board, Crew};

#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub options: &'a Options,
    pub layout: &'a Layout,
    pub columns: &'a Columns,
    pub parameters: &'a Parameters<'a>,
    pub request: Request,
}

/// One task of a call. Its result's maps have an entry for each lane of the task's blocks.
#[derive(Clone, Copy)]
pub(super) struct Job<'a> {
    pub call: Call<'a>,
    pub task: &'a Task,
    pub tables: &'a CellTables,
}

/// `None` if the Poissonian mean is negative in some pixel.
pub(super) fn evaluate(
    options: &Options,
    layout: &Layout,
    columns: &Columns,
    parameters: &Parameters,
    request: Request,
    threads: usize,
) -> Option<Evaluation> {
    let call = Call { options, layout, columns, parameters, request };
    let boards = options.instructions.run(Prepare(call))?;
    Crew::run(threads, |crew| options.instructions.run(Member { call, boards: &boards, crew }));

    let mut total = Evaluation::zeros(parameters, request, options.exposures.len());
    let mut own_results = boards.own.into_results();
    let mut shared_results = boards.shared_results.into_results();
    for task in &layout.tasks {
        let own = own_results.next().flatten();
        let part = if task.work == Work::SharedBright { shared_results.next() } else { own };
        let Some(part) = part else { continue };
        total.add_totals(&part);
        let pixels = &layout.pixels[task.blocks.start * layout.lanes..];
        for (map, values) in total.maps.iter_mut().zip(&part.maps) {
            for (&pixel, &value) in pixels.iter().zip(values).filter(|&(&p, _)| p != PADDING) {
                map[pixel as usize] = value;
            }
        }
    }
    for (which, (norm, sum)) in parameters.norms.iter().zip(&columns.poissonian_sums).enumerate() {
        total.log_like -= norm * sum;
        if request.gradient {
            total.gradient[which] -= sum;
        }
    }
    Some(total)
}

struct Boards<'a> {
    tables: Board<CellTables>,
    shared_pixels: Vec<(&'a Task, Board<Tile>)>,
    shared_results: Board<Evaluation>,
    /// `None` for a task whose result is part of another's.
    own: Board<Option<Evaluation>>,
}

struct Prepare<'a>(Call<'a>);

impl<'a> WithSimd for Prepare<'a> {
    type Output = Option<Boards<'a>>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Call { layout, columns, parameters, .. } = self.0;
        if parameters.norms.iter().any(|&norm| norm < 0.0) {
            for block in columns.data.view::<S::f64s>().chunks_exact(columns.width) {
                if !all_within(simd, combine(simd, parameters.norms, block), 0.0, f64::MAX) {
                    return None;
                }
            }
        }
        let count = |task: &Task| layout.blocks[task.blocks.start].max_count as usize;
        let shared = layout.tasks.iter().filter(|task| task.work == Work::SharedBright);
        let shared_pixels: Vec<_> =
            shared.map(|task| (task, bright::board::<S>(count(task)))).collect();
        Some(Boards {
            tables: Board::new(layout.shared_cells.len()),
            shared_results: Board::new(shared_pixels.len()),
            shared_pixels,
            own: Board::new(layout.tasks.len()),
        })
    }
}

/// What each thread does.
struct Member<'a> {
    call: Call<'a>,
    boards: &'a Boards<'a>,
    crew: &'a Crew,
}

impl WithSimd for Member<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Member { call, boards, crew } = self;
        let layout = call.layout;
        boards.tables.work(|which| call.tables(&layout.cells[layout.shared_cells[which]]));
        let shared_tables = |task: &Task| {
            layout.cells[task.cell].shared_tables.map(|which| boards.tables.wait(crew, which))
        };

        for (which, (task, tiles)) in boards.shared_pixels.iter().enumerate() {
            let tables = shared_tables(task).expect("a shared pixel has shared tables");
            let job = Job { call, task, tables };
            let (mut result, slot) = (job.blank_result(), task.blocks.start * layout.lanes);
            if job.add_pixel(slot, Some((tiles, crew)), &mut result) {
                job.add_empty_probability_maps(&mut result);
                boards.shared_results.post(which, result);
            }
        }

        let mut scratch = Scratch::take();
        while let Some(which) = boards.own.claim() {
            let task = &layout.tasks[which];
            let follows = which > 0 && layout.tasks[which - 1].cell == task.cell;
            let result = match shared_tables(task) {
                Some(_) if task.work == Work::SharedBright => None,
                Some(tables) => Some(Job { call, task, tables }.run(simd, &mut scratch)),
                None if follows => None,
                None => {
                    // The cell's blocks are one task and its empty pixels: do both with one table.
                    let cell = &layout.cells[task.cell];
                    let (tables, whole) =
                        (&call.tables(cell), &Task { blocks: cell.blocks.clone(), ..*task });
                    let mut result = Job { call, task: whole, tables }.run(simd, &mut scratch);
                    if task.work != Work::Empty {
                        Job { call, task, tables }.add_empty_probability(&mut result);
                    }
                    Some(result)
                }
            };
            boards.own.post(which, result);
        }
        scratch.put_back();
    }
}

impl Call<'_> {
    #[inline(never)]
    fn tables(self, cell: &Cell) -> CellTables {
        self.options.instructions.run(Tabulate(self, cell))
    }
}

struct Tabulate<'a>(Call<'a>, &'a Cell);

impl WithSimd for Tabulate<'_> {
    type Output = CellTables;

    #[inline(always)]
    fn with_simd<S: Simd>(self, _simd: S) -> CellTables {
        let Tabulate(Call { parameters, options, request, .. }, cell) = self;
        CellTables::new(
            &parameters.populations,
            &options.psf,
            cell.span,
            cell.max_count,
            request.gradient,
        )
    }
}

impl Job<'_> {
    fn blank_result(self) -> Evaluation {
        let slots = self.task.blocks.len() * self.call.layout.lanes;
        Evaluation::zeros(self.call.parameters, self.call.request, slots)
    }

    #[inline(always)]
    fn run<S: Simd>(self, simd: S, scratch: &mut Scratch<S>) -> Evaluation {
        let mut result = self.blank_result();
        match self.task.work {
            Work::Empty => self.add_empty_probability(&mut result),
            Work::Faint => self.add_blocks(simd, scratch, &mut result),
            Work::Bright | Work::SharedBright => {
                for block in self.task.blocks.clone() {
                    self.add_pixel(block * S::F64_LANES, None, &mut result);
                }
            }
        }
        self.add_empty_probability_maps(&mut result);
        result
    }

    /// The sources' share of Σ ln p_0 over the cell, which is linear in the templates.
    fn add_empty_probability(self, result: &mut Evaluation) {
        let Call { columns, parameters, .. } = self.call;
        for term in &self.tables.terms {
            let moment = columns.moments[self.task.cell * columns.populations + term.population]
                [term.degree];
            if moment != 0.0 {
                result.log_like -= moment * term.values[0];
                for (i, row) in term.derivatives.iter().enumerate() {
                    result.gradient[parameters.offsets[term.population] + i] -= moment * row[0];
                }
            }
        }
    }

    /// Turns maps of ln q_k into maps of ln p_k.
    #[inline(never)]
    fn add_empty_probability_maps(self, result: &mut Evaluation) {
        let Some((log_like, derivatives)) = result.maps.split_first_mut() else { return };
        let first = self.task.blocks.start * self.call.layout.lanes;
        for (place, log_like) in log_like.iter_mut().enumerate() {
            let pixel = self.call.pixel(first + place);
            *log_like -= pixel.mean;
            if let Some(by_mean) = derivatives.first_mut() {
                by_mean[place] -= 1.0;
            }
            for term in &self.tables.terms {
                let detected = pixel.polynomials[term.degree] * term.values[0];
                if pixel.templates[term.population] > 0.0 {
                    *log_like -= pixel.templates[term.population] * detected;
                }
                if let Some(by_template) = derivatives.get_mut(1 + term.population) {
                    by_template[place] -= detected;
                }
            }
        }
    }
}
