//! The templates, in the order in which a call reads them.

use crate::exposure::{MAX_DEGREES, chebyshev};
use crate::layout::{Layout, PADDING};
use crate::simd::Aligned;

/// A block holds one vector for each Poissonian template, one for each population, and, if any
/// cell is interpolated, the pixels' positions in their cell's span.
pub struct Columns {
    pub data: Aligned,
    pub width: usize,
    pub poissonian: usize,
    pub populations: usize,
    /// For each cell and population, the sums over pixels of template × T_degree(position).
    pub moments: Vec<Vec<f64>>,
    pub poissonian_sums: Vec<f64>,
}

impl Columns {
    /// With every template zero.
    pub fn new(layout: &Layout, exposures: &[f64], poissonian: usize, populations: usize) -> Self {
        let interpolated = layout.cells.iter().any(|cell| !cell.span.is_exact());
        let width = poissonian + populations + usize::from(interpolated);
        let mut columns = Self {
            data: Aligned::zeros(layout.pixels.len() * width),
            width,
            poissonian,
            populations,
            moments: vec![],
            poissonian_sums: vec![0.0; poissonian],
        };
        for cell in &layout.cells {
            let degrees = if cell.span.is_exact() { 1 } else { MAX_DEGREES };
            columns.moments.extend(vec![vec![0.0; degrees]; populations]);
            for (slot, pixel) in slots(layout, &cell.blocks).filter(|_| interpolated) {
                let place = columns.place(slot, width - 1, layout.lanes);
                columns.data.numbers_mut()[place] = cell.span.position(exposures[pixel]);
            }
        }
        columns
    }

    pub fn set(&mut self, layout: &Layout, column: usize, template: &[f64]) {
        for (slot, pixel) in slots(layout, &(0..layout.blocks.len())) {
            let place = self.place(slot, column, layout.lanes);
            self.data.numbers_mut()[place] = template[pixel];
        }
        let Some(population) = column.checked_sub(self.poissonian) else {
            self.poissonian_sums[column] = pairwise_sum(template);
            return;
        };
        for (which, cell) in layout.cells.iter().enumerate() {
            let which = which * self.populations + population;
            let mut sums = vec![0.0; self.moments[which].len()];
            for (slot, _) in slots(layout, &cell.blocks) {
                let entry =
                    |column| self.data.view::<f64>()[self.place(slot, column, layout.lanes)];
                let value = entry(column);
                for (sum, polynomial) in sums.iter_mut().zip(chebyshev(entry(self.width - 1))) {
                    *sum += value * polynomial;
                }
            }
            self.moments[which] = sums;
        }
    }

    fn place(&self, slot: usize, column: usize, lanes: usize) -> usize {
        // The number of lanes is a power of two.
        let lane = slot & (lanes - 1);
        (slot - lane) * self.width + column * lanes + lane
    }

    /// One lane's entry of every column.
    pub fn at(&self, slot: usize, lanes: usize) -> impl Iterator<Item = f64> {
        self.data.view::<f64>()[self.place(slot, 0, lanes)..]
            .iter()
            .step_by(lanes)
            .take(self.width)
            .copied()
    }
}

/// The lanes of some blocks that hold a pixel, with that pixel.
fn slots(layout: &Layout, blocks: &std::ops::Range<usize>) -> impl Iterator<Item = (usize, usize)> {
    let all = blocks.start * layout.lanes..blocks.end * layout.lanes;
    all.filter(|&slot| layout.pixels[slot] != PADDING)
        .map(|slot| (slot, layout.pixels[slot] as usize))
}

pub fn pairwise_sum(values: &[f64]) -> f64 {
    if values.len() <= 256 {
        return values.iter().sum();
    }
    let (left, right) = values.split_at(values.len() / 2);
    pairwise_sum(left) + pairwise_sum(right)
}
