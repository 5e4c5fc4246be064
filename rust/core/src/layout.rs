//! The order in which pixels are visited. It is fixed once, from the counts and the exposure.
//!
//! Pixels are cut into cells of like exposure and sorted by count. Faint ones sit side by side in
//! the lanes of a block. A bright one has a block to itself and is vectorised along m.

use std::ops::Range;

use crate::recursion::contour;
use crate::span::{MAX_HALF_WIDTH, MAX_REACH, Span};

/// Above this, a block's history no longer fits the first-level cache.
pub const MAX_LANE_COUNT: usize = 240;
/// A product of this many mantissas in [1, 2) cannot overflow.
const MAX_TASK_BLOCKS: usize = 512;
/// Costs are rough clock cycles. A task is about 20 µs, so that threads finish together.
pub const TASK_COST: f64 = 40_000.0;
pub const TABLE_COST: f64 = 10_000.0;
/// A cell with this few exposures is cheaper with exact tables.
pub const FEW_EXPOSURES: usize = 2;

/// Marks a lane without a pixel. Its count and its templates are zero.
pub const PADDING: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub struct Block {
    pub max_count: u32,
    /// The number of pixels in earlier blocks.
    pub start: u32,
    /// The number of its lanes that hold a pixel. They come first.
    pub members: u8,
    /// Whether every lane has that count.
    pub uniform: bool,
}

pub struct Cell {
    pub span: Span,
    pub max_count: usize,
    pub blocks: Range<usize>,
    pub tasks: Range<usize>,
    /// Where its tables are kept if several tasks or threads need them.
    pub shared_tables: Option<usize>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    /// The sum of ln p_0 over the whole cell, and its pixels without counts.
    Empty,
    Faint,
    Bright,
}

pub struct Task {
    pub cell: usize,
    pub blocks: Range<usize>,
    pub work: Work,
}

#[derive(Default)]
pub struct Layout {
    pub lanes: usize,
    /// The pixel and its count, for each lane of each block.
    pub pixels: Vec<u32>,
    pub counts: Vec<u32>,
    pub blocks: Vec<Block>,
    pub cells: Vec<Cell>,
    /// The cells with shared tables.
    pub shared_cells: Vec<usize>,
    /// The tasks of a cell stand together.
    pub tasks: Vec<Task>,
    pub cost: f64,
}

impl Block {
    /// Its pixels' places in [`Layout::order`].
    #[inline(always)]
    pub fn places(self) -> Range<usize> {
        self.start as usize..self.start as usize + usize::from(self.members)
    }
}

impl Layout {
    /// The pixels, in the order in which they are visited.
    pub fn order(&self) -> impl Iterator<Item = usize> {
        self.pixels.iter().filter(|&&pixel| pixel != PADDING).map(|&pixel| pixel as usize)
    }

    /// `order` is [`by_exposure`]. No cell is wider than `half_width`. With zero, each exposure
    /// has a cell of its own.
    pub fn new(
        counts: &[u32],
        (exposures, mut order): (&[f64], Vec<u32>),
        half_width: f64,
        lanes: usize,
    ) -> Self {
        let interpolate = half_width > 0.0;
        // Growing by steps would leave the heap in pieces. The excess is for padding.
        let slots = counts.len() + counts.len() / 8;
        let mut layout = Self {
            lanes,
            pixels: Vec::with_capacity(slots),
            counts: Vec::with_capacity(slots),
            blocks: Vec::with_capacity(slots / lanes),
            ..Self::default()
        };
        let exposure = |pixel: &u32| exposures[*pixel as usize];
        let whole = Span::between(exposure(&order[0]), exposure(&order[order.len() - 1]));
        let widest = if interpolate { half_width } else { MAX_HALF_WIDTH };
        let ranges = (whole.half_width / widest).ceil().max(1.0);
        let mut rest = &mut order[..];
        while let Some(lowest) = rest.first().map(exposure) {
            let highest = lowest * (2.0 * whole.half_width / ranges * (1.0 + 1e-9)).exp();
            let (range, later) =
                rest.split_at_mut(rest.partition_point(|p| exposure(p) <= highest));
            rest = later;
            layout.add_range(range, interpolate, counts, exposures);
        }
        layout.share_out();
        layout
    }

    /// `pixels` are sorted by exposure. Those too bright for the range's series get narrower ones.
    fn add_range(
        &mut self,
        pixels: &mut [u32],
        interpolate: bool,
        counts: &[u32],
        exposures: &[f64],
    ) {
        let exposure = |pixel: &u32| exposures[*pixel as usize];
        let same = |a: &u32, b: &u32| exposure(a) == exposure(b);
        if !interpolate || pixels.chunk_by(same).nth(FEW_EXPOSURES).is_none() {
            for group in pixels.chunk_by_mut(same) {
                let span = Span { center: exposure(&group[0]), half_width: 0.0 };
                self.add_cell(group, span, counts);
            }
            return;
        }
        let span = Span::between(exposure(&pixels[0]), exposure(&pixels[pixels.len() - 1]));
        let is_bright =
            |&pixel: &u32| f64::from(counts[pixel as usize]) * span.half_width > MAX_REACH;
        pixels.sort_by_key(is_bright);
        let (faint, bright) =
            pixels.split_at_mut(pixels.partition_point(|pixel| !is_bright(pixel)));
        if !faint.is_empty() {
            self.add_cell(faint, span, counts);
        }
        let (lower, upper) =
            bright.split_at_mut(bright.partition_point(|p| exposure(p) < span.center));
        self.add_range(lower, true, counts, exposures);
        self.add_range(upper, true, counts, exposures);
    }

    fn add_cell(&mut self, pixels: &mut [u32], span: Span, counts: &[u32]) {
        let key = |&pixel: &u32| u64::from(!counts[pixel as usize]) << 32 | u64::from(pixel);
        let mut keys: Vec<u64> = pixels.iter().map(key).collect();
        keys.sort_unstable();
        pixels.iter_mut().zip(keys).for_each(|(pixel, key)| *pixel = key as u32);
        let mut pixels = &*pixels;
        let count = |pixel: &u32| counts[*pixel as usize] as usize;
        let (cell, first_block, max_count) =
            (self.cells.len(), self.blocks.len(), count(&pixels[0]));
        let (lanes, first_task, mut task_cost) = (self.lanes, self.tasks.len(), 0.0);
        self.cost += TABLE_COST;
        while let Some(brightest) = pixels.first().map(count) {
            let mut members = &pixels[..lanes.min(pixels.len())];
            let apart: f64 = members.iter().map(|p| bright_cost(count(p), lanes)).sum();
            let (work, cost) = if brightest == 0 {
                (Work::Empty, 0.0)
            } else if brightest <= MAX_LANE_COUNT && block_cost(brightest) < apart {
                (Work::Faint, block_cost(brightest))
            } else {
                members = &pixels[..1];
                (Work::Bright, bright_cost(brightest, lanes))
            };
            pixels = &pixels[members.len()..];

            let block = self.blocks.len();
            let uniform = members.len() == lanes && count(&members[lanes - 1]) == brightest;
            let start = self.blocks.last().map_or(0, |last| last.start + u32::from(last.members));
            let max_count = brightest as u32;
            self.blocks.push(Block { max_count, start, members: members.len() as u8, uniform });
            self.pixels.extend((0..lanes).map(|lane| *members.get(lane).unwrap_or(&PADDING)));
            self.counts.extend((0..lanes).map(|lane| members.get(lane).map_or(0, count) as u32));
            let has_room = |task: &&mut Task| {
                let fits = task_cost + cost < TASK_COST && task.blocks.len() < MAX_TASK_BLOCKS;
                task.cell == cell && task.work == work && (fits || work == Work::Empty)
            };
            match self.tasks.last_mut().filter(has_room) {
                Some(task) => task.blocks.end += 1,
                None => {
                    self.tasks.push(Task { cell, blocks: block..block + 1, work });
                    task_cost = 0.0;
                }
            }
            task_cost += cost;
            self.cost += cost;
        }
        let end = self.blocks.len();
        if self.tasks.last().is_some_and(|task| task.work != Work::Empty) {
            self.tasks.push(Task { cell, blocks: end..end, work: Work::Empty });
        }
        let (blocks, tasks) = (first_block..end, first_task..self.tasks.len());
        self.cells.push(Cell { span, max_count, blocks, tasks, shared_tables: None });
    }

    /// Decides what threads share. A cell of one task makes its tables when it is reached, so that
    /// a map of many bright pixels never holds all their tables.
    fn share_out(&mut self) {
        for tasks in self.tasks.chunk_by(|a, b| a.cell == b.cell) {
            if tasks.len() > 2 {
                self.cells[tasks[0].cell].shared_tables = Some(self.shared_cells.len());
                self.shared_cells.push(tasks[0].cell);
            }
        }
    }
}

/// The pixels, by rising exposure.
pub fn by_exposure(exposures: &[f64]) -> Vec<u32> {
    let mut order: Vec<u32> = (0..exposures.len() as u32).collect();
    // The bits of positive numbers are in their order.
    order.sort_by_cached_key(|&pixel| exposures[pixel as usize].to_bits());
    order
}

fn block_cost(count: usize) -> f64 {
    let k = count as f64;
    25.0 + 5.0 * k + 0.28 * k * k
}

fn bright_cost(count: usize, lanes: usize) -> f64 {
    let k = count as f64;
    400.0 + 20.0 * k + 0.28 * k * k.min(contour::LEAST_COUNT as f64) / lanes as f64
}
