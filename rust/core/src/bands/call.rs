//! One call of the bands' likelihood: its tables, its tasks, and the sum of their results.

use pulp::{Simd, WithSimd};

use super::blocks::Sweep;
use super::job::{Call, Share};
use super::layout::Task;
use crate::exposure::CellTables;
use crate::kernel::Evaluation;
use crate::simd::add_scaled;
use crate::span::Span;
use crate::threads::{self, Board};

impl Call<'_> {
    pub fn evaluate(self, threads: usize) -> Evaluation {
        let layout = &self.bands.layout;
        let boards = Boards {
            tables: Board::new(layout.cells.len() * self.spectra.len()),
            shares: Board::new(layout.tasks.len()),
            gradients: Board::new(
                usize::from(self.gradient) * layout.cells.len() * self.spectra.len(),
            ),
        };
        let member = || self.bands.instructions.run(Member(self, &boards));
        threads::run(threads, member);

        let mut total = self.zeros(layout.order.len());
        for Share { first, result, .. } in boards.shares.into_results() {
            total.add_totals(result.log_like, &result.gradient);
            for (&pixel, value) in layout.order[first..].iter().zip(result.pixels) {
                total.pixels[pixel] = value - self.bands.ln_factorials[pixel];
            }
            for (map, own) in total.slopes.iter_mut().zip(result.slopes) {
                map[first..][..own.len()].copy_from_slice(&own);
            }
        }
        for gradient in boards.gradients.into_results() {
            total.add_totals(0.0, &gradient);
        }
        total.log_like -= self.bands.all_ln_factorials;
        total
    }
}

/// Tables and gradients are by cell, and then by spectrum.
struct Boards {
    tables: Board<CellTables>,
    shares: Board<Share>,
    gradients: Board<Vec<f64>>,
}

/// What each thread does.
struct Member<'a>(Call<'a>, &'a Boards);

impl WithSimd for Member<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Member(call, boards) = self;
        let (layout, spectra) = (&call.bands.layout, call.spectra.len());
        while let Some(which) = boards.tables.claim() {
            let (cell, sources) = (&layout.cells[which / spectra], &call.spectra[which % spectra]);
            let view = call.cell_view(sources, cell);
            let span = Span { center: view.exposure, half_width: cell.half_width };
            boards.tables.post(which, CellTables::new(&sources.populations, view, span));
        }

        let mut sweep = Sweep::new(simd, call);
        while let Some(which) = boards.shares.claim() {
            crate::interrupt::check();
            let share = match &layout.tasks[which] {
                &Task::Pixel(first) => {
                    let mut result = call.zeros(1);
                    call.add_pixel(first, 0, &mut result);
                    Share { first, result, by_terms: vec![], orders: 0 }
                }
                Task::Blocks { cell, blocks } => {
                    let own = cell * spectra..(cell + 1) * spectra;
                    let tables: Vec<_> = own.map(|each| boards.tables.wait(each)).collect();
                    sweep.run(&tables, blocks.clone())
                }
            };
            boards.shares.post(which, share);
        }

        while let Some(which) = boards.gradients.claim() {
            let (cell, sources) = (&layout.cells[which / spectra], &call.spectra[which % spectra]);
            let (tables, view) = (boards.tables.wait(which), call.cell_view(sources, cell));
            let length = view.max_order + 1;
            let mut by_terms = vec![0.0; tables.terms.len() * length];
            for task in cell.tasks.clone() {
                let share = boards.shares.wait(task);
                let rows = share.by_terms[which % spectra].chunks(share.orders);
                for (sums, row) in by_terms.chunks_mut(length).zip(rows) {
                    add_scaled(sums, 1.0, row);
                }
            }
            let mut gradient = vec![0.0; call.parameters];
            for (place, &population) in sources.populations.iter().enumerate() {
                let own = &mut gradient[sources.offsets[place + 1]..];
                tables.pull_back(simd, (place, population), view, (&by_terms, length), own);
            }
            boards.gradients.post(which, gradient);
        }
    }
}
