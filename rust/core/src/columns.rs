//! The templates, in the order in which a call reads them.

use std::ops::Range;

use pulp::{Simd, WithSimd};

use crate::laws::Form;
use crate::layout::{Layout, PADDING};
use crate::simd::{
    Aligned, InstructionSet, all_within, fill_chebyshev, lanes_of_mut, load, with_degrees,
};
use crate::span::MAX_DEGREES;

/// A block holds one vector for each Poissonian template, one for each population, and, if any
/// cell is interpolated, the pixels' positions in their cell's span.
pub struct Columns {
    pub data: Aligned,
    pub width: usize,
    pub poissonian: usize,
    pub populations: usize,
    /// For each cell and population, the [`Columns::moments`]. Templates that serve only one call
    /// have none, and the call sums as few as it needs.
    pub stored_moments: Vec<Vec<f64>>,
    pub poissonian_sums: Vec<f64>,
    /// Whether some Poissonian template may be negative.
    pub is_signed: bool,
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
            stored_moments: vec![],
            poissonian_sums: vec![0.0; poissonian],
            is_signed: false,
        };
        for cell in &layout.cells {
            let degrees = if cell.span.is_exact() { 1 } else { MAX_DEGREES };
            columns.stored_moments.extend(vec![vec![0.0; degrees]; populations]);
            for (slot, pixel) in slots(layout, &cell.blocks).filter(|_| interpolated) {
                let place = columns.place(slot, width - 1, layout.lanes);
                columns.data.numbers_mut()[place] = cell.span.position(exposures[pixel]);
            }
        }
        columns
    }

    pub fn set(&mut self, layout: &Layout, column: usize, template: &[f64], on: InstructionSet) {
        for (slot, pixel) in slots(layout, &(0..layout.blocks.len())) {
            let place = self.place(slot, column, layout.lanes);
            self.data.numbers_mut()[place] = template[pixel];
        }
        match column.checked_sub(self.poissonian) {
            Some(population) => on.run(StoreMoments(self, layout, population)),
            None => {
                self.poissonian_sums[column] = pairwise_sum(template);
                self.is_signed |= template.iter().any(|&value| value < 0.0);
            }
        }
    }

    /// Takes every template of the same pixels in another layout.
    pub fn copy(&mut self, layout: &Layout, (old, from): (&Layout, &Self), on: InstructionSet) {
        let (lanes, mut places) = (layout.lanes, vec![0; old.pixels.len()]);
        for (slot, pixel) in slots(old, &(0..old.blocks.len())) {
            places[pixel] = from.place(slot, 0, lanes);
        }
        let length = (self.poissonian + self.populations - 1) * lanes + 1;
        for (slot, pixel) in slots(layout, &(0..layout.blocks.len())) {
            let place = self.place(slot, 0, lanes);
            let own = &mut self.data.numbers_mut()[place..][..length];
            let given = &from.data.view::<f64>()[places[pixel]..][..length];
            (0..length).step_by(lanes).for_each(|entry| own[entry] = given[entry]);
        }
        (self.poissonian_sums, self.is_signed) = (from.poissonian_sums.clone(), from.is_signed);
        for population in 0..self.populations {
            on.run(StoreMoments(self, layout, population));
        }
    }

    /// These columns with other templates, which are in the layout's order. `None` if one is
    /// not finite somewhere, or negative where it may not be.
    pub fn replaced(
        &self,
        layout: &Layout,
        maps: &[&[f64]],
        laws: &[Form],
        on: InstructionSet,
    ) -> Option<Self> {
        let of_laws = laws.iter().map(|form| form.lowest(f64::MAX));
        let lowest: Vec<f64> = std::iter::repeat_n(0.0, self.poissonian).chain(of_laws).collect();
        on.run(Replace(self, layout, maps, &lowest))
    }

    /// Sets `moments` to the sums over some blocks of a population's template × T_degree(position).
    #[inline(always)]
    pub fn moments<S: Simd>(
        &self,
        simd: S,
        blocks: Range<usize>,
        population: usize,
        moments: &mut [f64],
    ) {
        let data = &self.data.view::<S::f64s>()[blocks.start * self.width..blocks.end * self.width];
        with_degrees!(N >= moments.len(), {
            let mut sums = [simd.splat_f64s(0.0); N];
            for block in data.chunks_exact(self.width) {
                let (template, mut weights) = (block[self.poissonian + population], sums);
                fill_chebyshev(simd, weights.iter_mut(), template, block[self.width - 1]);
                for (sum, weight) in sums.iter_mut().zip(weights) {
                    *sum = simd.add_f64s(*sum, weight);
                }
            }
            for (moment, sum) in moments.iter_mut().zip(sums) {
                *moment = simd.reduce_sum_f64s(sum);
            }
        })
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

struct StoreMoments<'a>(&'a mut Columns, &'a Layout, usize);

impl WithSimd for StoreMoments<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let StoreMoments(columns, layout, population) = self;
        for (which, cell) in layout.cells.iter().enumerate() {
            let which = which * columns.populations + population;
            let mut moments = std::mem::take(&mut columns.stored_moments[which]);
            columns.moments(simd, cell.blocks.clone(), population, &mut moments);
            columns.stored_moments[which] = moments;
        }
    }
}

struct Replace<'a>(&'a Columns, &'a Layout, &'a [&'a [f64]], &'a [f64]);

impl WithSimd for Replace<'_> {
    type Output = Option<Columns>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Option<Columns> {
        let Replace(own, layout, maps, lowest) = self;
        let (mut data, mut is_valid) = (Aligned::with_room_of(&own.data), true);
        for (before, block) in own.data.view().chunks(own.width).zip(&layout.blocks) {
            for (map, &lowest) in maps.iter().zip(lowest) {
                let (values, mut vector) = (&map[block.places()], simd.splat_f64s(0.0));
                if values.len() == S::F64_LANES {
                    vector = load::<S>(values);
                } else {
                    lanes_of_mut(&mut vector)[..values.len()].copy_from_slice(values);
                }
                is_valid &= all_within(simd, vector, lowest, f64::MAX);
                data.push(vector);
            }
            if let Some(&position) = before.get(maps.len()) {
                data.push::<S::f64s>(position);
            }
        }
        data.pad();
        let mut poissonian_sums = vec![];
        for map in &maps[..own.poissonian] {
            poissonian_sums.push(crate::simd::sum(simd, map));
        }
        let stored_moments = vec![];
        is_valid.then_some(Columns {
            data,
            stored_moments,
            poissonian_sums,
            is_signed: false,
            ..*own
        })
    }
}

/// The lanes of some blocks that hold a pixel, with that pixel.
fn slots(layout: &Layout, blocks: &Range<usize>) -> impl Iterator<Item = (usize, usize)> {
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
