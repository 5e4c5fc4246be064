//! The order in which the pixels of several bands are visited.
//!
//! In a cell, each band's exposure is within the cell's half-width of its center. So is every
//! weighted sum of them, and one series in exposure serves any spectrum.

use std::ops::Range;

use crate::layout::{FEW_EXPOSURES, MAX_LANE_COUNT, TABLE_COST, TASK_COST};
use crate::simd::Aligned;
use crate::span::{MAX_REACH, Span};

/// By band, then by pixel.
pub struct Data {
    pub counts: Vec<Vec<u32>>,
    pub exposures: Vec<Vec<f64>>,
}

pub struct Cell {
    /// Each band's exposure.
    pub centers: Vec<f64>,
    pub half_width: f64,
    pub max_count: usize,
    pub tasks: Range<usize>,
}

pub struct Block {
    /// Its pixels' places in [`Layout::order`].
    pub places: Range<usize>,
    /// The most photons in a lane, over all bands.
    pub count: usize,
    /// With a lane's photons listed band by band, the places at which some lane has each band's.
    pub photons: Vec<Range<usize>>,
}

pub enum Task {
    Blocks {
        cell: usize,
        blocks: Range<usize>,
    },
    /// By its place in the order.
    Pixel(usize),
}

pub struct Layout {
    pub order: Vec<usize>,
    pub cells: Vec<Cell>,
    pub blocks: Vec<Block>,
    pub tasks: Vec<Task>,
    /// For each block, a vector of exposures for each band, and then one of counts for each.
    pub columns: Aligned,
    pub cost: f64,
}

struct Builder<'a> {
    data: &'a Data,
    totals: Vec<usize>,
    spectra: usize,
    lanes: usize,
    widest: f64,
    alone: Vec<usize>,
    layout: Layout,
}

impl Layout {
    /// No cell is wider than `widest`.
    pub fn new(data: &Data, spectra: usize, widest: f64, lanes: usize) -> Self {
        let total = |pixel: usize| data.counts.iter().map(|band| band[pixel] as usize).sum();
        let totals: Vec<usize> = (0..data.counts[0].len()).map(total).collect();
        // The gradient takes one order more than the count.
        let (mut faint, alone): (Vec<_>, _) =
            (0..totals.len()).partition(|&pixel| totals[pixel] < MAX_LANE_COUNT);
        let layout = Self {
            order: vec![],
            cells: vec![],
            blocks: vec![],
            tasks: vec![],
            columns: Aligned::zeros(0),
            cost: 0.0,
        };
        let mut builder = Builder { data, totals, spectra, lanes, widest, alone, layout };
        builder.divide(&mut faint);
        builder.finish()
    }
}

impl Builder<'_> {
    fn divide(&mut self, pixels: &mut [usize]) {
        if pixels.is_empty() {
            return;
        }
        let bands = &self.data.exposures;
        let span_of = |band: &Vec<f64>| {
            let ends = |(low, high): (f64, f64), &p: &usize| (low.min(band[p]), high.max(band[p]));
            let (low, high) = pixels.iter().fold((f64::MAX, 0.0), ends);
            Span::between(low, high)
        };
        let spans: Vec<Span> = bands.iter().map(span_of).collect();
        let by_width = |a: &usize, b: &usize| spans[*a].half_width.total_cmp(&spans[*b].half_width);
        let widest = (0..bands.len()).max_by(by_width).expect("there is a band");
        let (band, span) = (&bands[widest], spans[widest]);
        if span.is_exact() {
            return self.add_cell(pixels, &spans, 0.0);
        }
        pixels.sort_by(|&a, &b| band[a].total_cmp(&band[b]));
        let same = |a: &usize, b: &usize| band[*a] == band[*b];
        if self.widest == 0.0 || pixels.chunk_by(same).nth(FEW_EXPOSURES).is_none() {
            return pixels.chunk_by_mut(same).for_each(|group| self.divide(group));
        }
        let (mut rest, mut parts) = (pixels, (span.half_width / self.widest).ceil());
        if parts <= 1.0 {
            let is_bright = |&p: &usize| self.totals[p] as f64 * span.half_width > MAX_REACH;
            rest.sort_by_key(is_bright);
            let faint;
            (faint, rest) = rest.split_at_mut(rest.partition_point(|p| !is_bright(p)));
            self.add_cell(faint, &spans, span.half_width);
            parts = 2.0;
        }
        let part =
            |&p: &usize| ((span.position(band[p]) + 1.0) / 2.0 * parts).clamp(0.0, parts - 1.0);
        let together = |a: &usize, b: &usize| part(a).floor() == part(b).floor();
        let (whole, mut groups) = (rest.len(), rest.chunk_by_mut(together).collect::<Vec<_>>());
        match &mut groups[..] {
            // Exposures that differ by rounding alone may not be told apart.
            [all] if whole > 1 && span.half_width < 1e-12 => self.add_cell(all, &spans, 0.0),
            groups => groups.iter_mut().for_each(|group| self.divide(group)),
        }
    }

    fn add_cell(&mut self, pixels: &mut [usize], spans: &[Span], half_width: f64) {
        let first_band = &self.data.counts[0];
        pixels.sort_unstable_by_key(|&p| (std::cmp::Reverse(self.totals[p]), first_band[p], p));
        let (cell, first_task) = (self.layout.cells.len(), self.layout.tasks.len());
        let (mut pixels, mut max_count, mut task_cost) = (&*pixels, 0, f64::INFINITY);
        while let Some(&brightest) = pixels.first() {
            let (members, count) =
                (&pixels[..self.lanes.min(pixels.len())], self.totals[brightest]);
            // Without its brightest pixel, the block takes in one of the next instead.
            let next = members.get(1).map_or(0.0, |&p| self.block_cost(self.totals[p]));
            let cost = self.block_cost(count);
            let apart: f64 = members.iter().map(|&p| self.pixel_cost(self.totals[p])).sum();
            if cost > apart.min(next + self.pixel_cost(count)) {
                self.alone.push(brightest);
                pixels = &pixels[1..];
                continue;
            }
            pixels = &pixels[members.len()..];
            let block = self.layout.blocks.len();
            self.add_block(members, count);
            match self.layout.tasks.last_mut() {
                Some(Task::Blocks { blocks, .. }) if task_cost + cost < 2.0 * TASK_COST => {
                    blocks.end += 1
                }
                _ => {
                    self.layout.tasks.push(Task::Blocks { cell, blocks: block..block + 1 });
                    task_cost = 0.0;
                }
            }
            (max_count, task_cost) = (max_count.max(count), task_cost + cost);
            self.layout.cost += cost;
        }
        let tasks = first_task..self.layout.tasks.len();
        if !tasks.is_empty() {
            let centers = spans.iter().map(|span| span.center).collect();
            self.layout.cells.push(Cell { centers, half_width, max_count, tasks });
            self.layout.cost += TABLE_COST;
        }
    }

    fn add_block(&mut self, members: &[usize], count: usize) {
        let mut before = vec![0; members.len()];
        let photons = self.data.counts.iter().map(|band| {
            let start = before.iter().copied().min().unwrap_or(0);
            before.iter_mut().zip(members).for_each(|(sum, &p)| *sum += band[p] as usize);
            start..before.iter().copied().max().unwrap_or(0)
        });
        let places = self.layout.order.len()..self.layout.order.len() + members.len();
        self.layout.blocks.push(Block { places, count, photons: photons.collect() });
        self.layout.order.extend(members);
    }

    fn finish(mut self) -> Layout {
        self.alone.sort_by_key(|&pixel| std::cmp::Reverse(self.totals[pixel]));
        self.layout.cost +=
            self.alone.iter().map(|&p| self.pixel_cost(self.totals[p])).sum::<f64>();
        let Self { data, lanes, alone, mut layout, .. } = self;
        // The longest tasks go first, so that threads finish together.
        let places = layout.order.len()..layout.order.len() + alone.len();
        layout.tasks.splice(0..0, places.map(Task::Pixel));
        for cell in &mut layout.cells {
            cell.tasks = cell.tasks.start + alone.len()..cell.tasks.end + alone.len();
        }
        layout.order.extend(alone);

        let bands = data.counts.len();
        layout.columns = Aligned::zeros(layout.blocks.len() * 2 * bands * lanes);
        let by_block = layout.columns.numbers_mut().chunks_exact_mut(2 * bands * lanes);
        for (numbers, block) in by_block.zip(&layout.blocks) {
            let members = &layout.order[block.places.clone()];
            for band in 0..bands {
                // A lane without a pixel has no counts, and an exposure within the cell.
                numbers[band * lanes..][..lanes].fill(data.exposures[band][members[0]]);
                for (lane, &pixel) in members.iter().enumerate() {
                    numbers[band * lanes + lane] = data.exposures[band][pixel];
                    numbers[(bands + band) * lanes + lane] = data.counts[band][pixel].into();
                }
            }
        }
        layout
    }

    /// Rough clock cycles.
    fn block_cost(&self, count: usize) -> f64 {
        let k = count as f64;
        200.0 + 20.0 * k + k * k + if self.spectra > 1 { 0.2 * k * k * k } else { 0.0 }
    }

    fn pixel_cost(&self, count: usize) -> f64 {
        let (k, lanes) = (count as f64, self.lanes as f64);
        let cubic = if self.spectra > 1 { 6.0 * k * k + 0.3 * k * k * k / lanes } else { 0.0 };
        3.0 * TABLE_COST + 400.0 * k + 0.28 * k * k / lanes + cubic
    }
}
