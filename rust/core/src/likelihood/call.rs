//! One call of the non-Poissonian likelihood: its tables, its tasks, and the sum of their results.

use pulp::{Simd, WithSimd};

use super::blocks::Scratch;
use super::job::{Call, Job, Share};
use crate::exposure::CellTables;
use crate::kernel::Evaluation;
use crate::layout::{Cell, PADDING, Task, Work};
use crate::simd::{all_within, combine};
use crate::threads::{self, Board};

/// `None` if the Poissonian mean is negative in some pixel.
pub(super) fn evaluate(call: Call, threads: usize) -> Option<Evaluation> {
    let Call { options, layout, columns, parameters, request } = call;
    let boards = options.instructions.run(Prepare(call))?;
    threads::run(threads, || options.instructions.run(Member { call, boards: &boards }));

    let mut total = Evaluation::zeros(parameters, request, options.exposures.len());
    for (which, task) in layout.tasks.iter().enumerate() {
        let Some(share) = boards.own.wait(which) else { continue };
        total.add_totals(share.log_like, &share.gradient);
        let pixels = &layout.pixels[task.blocks.start * layout.lanes..];
        for (&pixel, &value) in pixels.iter().zip(&share.pixels).filter(|&(&p, _)| p != PADDING) {
            total.pixels[pixel as usize] = value;
        }
        if request.slopes {
            let by_block = share.slopes.chunks_exact(total.slopes.len() * layout.lanes);
            for (slopes, block) in by_block.zip(&layout.blocks[task.blocks.start..]) {
                for (map, lanes) in total.slopes.iter_mut().zip(slopes.chunks_exact(layout.lanes)) {
                    match (map[block.places()].first_chunk_mut::<4>(), lanes.len()) {
                        // A copy of unknown length would be a call for every block.
                        (Some(whole), 4) => whole.copy_from_slice(&lanes[..4]),
                        _ if block.members == 8 => {
                            map[block.places()][..8].copy_from_slice(&lanes[..8])
                        }
                        _ => map[block.places()].copy_from_slice(&lanes[..block.members.into()]),
                    }
                }
            }
        }
    }
    for gradient in boards.gradients.into_results() {
        total.add_totals(0.0, &gradient);
    }
    for (which, (norm, sum)) in parameters.norms.iter().zip(&columns.poissonian_sums).enumerate() {
        total.log_like -= norm * sum;
        if request.gradient {
            total.gradient[which] -= sum;
        }
    }
    Some(total)
}

struct Boards {
    tables: Board<CellTables>,
    /// `None` for a task whose result is part of another's.
    own: Board<Option<Share>>,
    /// What comes back through each shared table.
    gradients: Board<Vec<f64>>,
}

struct Prepare<'a>(Call<'a>);

impl WithSimd for Prepare<'_> {
    type Output = Option<Boards>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Call { layout, columns, parameters, request, .. } = self.0;
        if columns.is_signed || parameters.norms.iter().any(|&norm| norm < 0.0) {
            for block in columns.data.view::<S::f64s>().chunks_exact(columns.width) {
                if !all_within(simd, combine(simd, parameters.norms, block), 0.0, f64::MAX) {
                    return None;
                }
            }
        }
        Some(Boards {
            tables: Board::new(layout.shared_cells.len()),
            own: Board::new(layout.tasks.len()),
            gradients: Board::new(if request.gradient { layout.shared_cells.len() } else { 0 }),
        })
    }
}

/// What each thread does.
struct Member<'a> {
    call: Call<'a>,
    boards: &'a Boards,
}

impl WithSimd for Member<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Member { call, boards } = self;
        let layout = call.layout;
        boards.tables.work(|which| call.tables(&layout.cells[layout.shared_cells[which]]));
        let shared_tables = |task: &Task| {
            layout.cells[task.cell].shared_tables.map(|which| boards.tables.wait(which))
        };

        let mut scratch = Scratch::take();
        while let Some(which) = boards.own.claim() {
            let task = &layout.tasks[which];
            let cell = &layout.cells[task.cell];
            let (own_tables, whole);
            let job = match shared_tables(task) {
                Some(tables) => Some(Job { call, task, tables }),
                None if which > cell.tasks.start => None,
                None => {
                    // The cell's blocks are one task and its empty pixels: do both with one table.
                    own_tables = call.tables(cell);
                    whole = Task { blocks: cell.blocks.clone(), ..*task };
                    Some(Job { call, task: &whole, tables: &own_tables })
                }
            };
            // A closure here would be compiled without the vector instructions.
            if let Some(job) = job {
                boards.own.post(which, Some(job.run(simd, &mut scratch, cell)));
            } else {
                boards.own.post(which, None);
            }
        }
        scratch.put_back();

        boards.gradients.work(|which| {
            let cell = &layout.cells[layout.shared_cells[which]];
            let shares: Vec<_> =
                cell.tasks.clone().filter_map(|t| boards.own.wait(t).as_ref()).collect();
            call.pull_back(cell, boards.tables.wait(which), &shares)
        });
    }
}

impl Call<'_> {
    #[inline(never)]
    fn tables(self, cell: &Cell) -> CellTables {
        self.options.instructions.run(Tabulate(self, cell))
    }

    /// The gradient that comes back through a cell's tables from its tasks, the brightest first.
    #[inline(never)]
    fn pull_back(self, cell: &Cell, tables: &CellTables, shares: &[&Share]) -> Vec<f64> {
        self.options.instructions.run(PullBack(self, cell, tables, shares))
    }
}

struct Tabulate<'a>(Call<'a>, &'a Cell);

impl WithSimd for Tabulate<'_> {
    type Output = CellTables;

    #[inline(always)]
    fn with_simd<S: Simd>(self, _simd: S) -> CellTables {
        let Tabulate(Call { parameters, options, request, .. }, cell) = self;
        let view = options.view(cell.span.center, cell.max_count, request.gradient);
        CellTables::new(&parameters.populations, view, cell.span)
    }
}

struct PullBack<'a>(Call<'a>, &'a Cell, &'a CellTables, &'a [&'a Share]);

impl WithSimd for PullBack<'_> {
    type Output = Vec<f64>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Vec<f64> {
        let PullBack(Call { parameters, options, .. }, cell, tables, shares) = self;
        let length = cell.max_count.max(1) + 1;
        let mut by_terms = vec![0.0; tables.terms.len() * length];
        for share in shares {
            for (sums, row) in by_terms.chunks_mut(length).zip(share.by_terms.chunks(share.orders))
            {
                for (sum, slope) in sums.iter_mut().zip(row) {
                    *sum += slope;
                }
            }
        }
        let view = options.view(cell.span.center, cell.max_count, true);
        let mut gradient = vec![0.0; parameters.length];
        for (which, &population) in parameters.populations.iter().enumerate() {
            let own = &mut gradient[parameters.offsets[which]..];
            tables.pull_back(simd, (which, population), view, (&by_terms, length), own);
        }
        gradient
    }
}

impl Job<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S, scratch: &mut Scratch<S>, cell: &Cell) -> Share {
        let (mut share, is_whole_cell) = (self.blank_share(), cell.shared_tables.is_none());
        match self.task.work {
            Work::Empty => {}
            Work::Faint => self.add_blocks(simd, scratch, &mut share),
            Work::Bright => {
                for block in self.task.blocks.clone() {
                    self.add_pixel(block * S::F64_LANES, &mut share);
                }
            }
        }
        if is_whole_cell || self.task.work == Work::Empty {
            self.add_empty_probability(simd, &mut share);
        }
        self.add_empty_probability_maps(simd, &mut share);
        if is_whole_cell && self.call.request.gradient {
            let mut gradient = self.call.pull_back(cell, self.tables, &[&share]);
            gradient.iter_mut().zip(&share.gradient).for_each(|(sum, slope)| *sum += slope);
            (share.gradient, share.by_terms) = (gradient, vec![]);
        }
        share
    }
}
