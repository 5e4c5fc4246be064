//! One task of a call: what it may read, and what it adds up.

use pulp::Simd;

use super::parameters::{Options, Parameters};
use crate::columns::Columns;
use crate::exposure::{CHUNK, CellTables};
use crate::kernel::Request;
use crate::laws::View;
use crate::layout::{Layout, Task};

#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub options: &'a Options,
    pub layout: &'a Layout,
    pub columns: &'a Columns,
    pub parameters: &'a Parameters<'a>,
    pub request: Request,
}

#[derive(Clone, Copy)]
pub(super) struct Job<'a> {
    pub call: Call<'a>,
    pub task: &'a Task,
    pub tables: &'a CellTables,
}

/// A task's share of the result.
#[derive(Default)]
pub(super) struct Share {
    pub log_like: f64,
    /// By the first parameters. What goes through the cell's tables is in `by_terms`.
    pub gradient: Vec<f64>,
    /// By each term's first `orders` values, in the order of the terms' weights.
    pub by_terms: Vec<f64>,
    pub orders: usize,
    /// ln p, for each lane of each block.
    pub pixels: Vec<f64>,
    /// By block, then by the mean and each source template, then by lane.
    pub slopes: Vec<f64>,
}

/// A block's q_k is `last` × 2^`octaves`.
#[derive(Clone, Copy)]
pub(super) struct Ratio<S: Simd> {
    pub last: S::f64s,
    pub octaves: S::f64s,
    /// The factor on t, if the block needed one.
    pub tilt: Option<S::f64s>,
}

impl Options {
    pub(super) fn view(&self, exposure: f64, max_order: usize, derivatives: bool) -> View<'_> {
        View { psf: &self.psf, exposure, max_order, derivatives, instructions: self.instructions }
    }
}

impl Job<'_> {
    pub fn blank_share(self) -> Share {
        let Call { layout, columns, request, .. } = self.call;
        let blocks = &layout.blocks[self.task.blocks.clone()];
        let zeros = |wanted: bool, length: usize| vec![0.0; if wanted { length } else { 0 }];
        let count = blocks.first().map_or(0, |block| block.max_count as usize);
        let (orders, slots) = (count.next_multiple_of(CHUNK) + 1, blocks.len() * layout.lanes);
        Share {
            log_like: 0.0,
            gradient: zeros(request.gradient, columns.poissonian),
            by_terms: zeros(request.gradient, self.tables.terms.len() * orders),
            orders,
            pixels: zeros(request.pixels, slots),
            slopes: zeros(request.slopes, slots * (1 + columns.populations)),
        }
    }

    /// The columns from the task's block number `place` on.
    #[inline(always)]
    pub fn block_data<S: Simd>(&self, place: usize) -> &[S::f64s] {
        let columns = self.call.columns;
        &columns.data.view::<S::f64s>()[(self.task.blocks.start + place) * columns.width..]
    }

    /// The lanes' own counts, where they differ from the block's.
    #[inline(always)]
    pub fn mixed_counts<S: Simd>(&self, place: usize) -> Option<&[u32]> {
        let (layout, block) = (self.call.layout, self.task.blocks.start + place);
        if layout.blocks[block].uniform {
            None
        } else {
            Some(&layout.counts[block * S::F64_LANES..][..S::F64_LANES])
        }
    }
}
