//! Π (μ + φ t)^k over bands, for a pixel of any brightness.
//!
//! Each power's coefficients are log-concave, and so are those of their products. A coefficient of
//! a product then has only about √k terms that count, which one tilt brings into the range of `f64`.

use pulp::Simd;

use crate::simd::dot;
use crate::special::wide::{Magnitude, Wide};

/// Terms this far below the largest are left out...
const NEGLIGIBLE: f64 = 1e-40;
/// ...so a tilt serves the coefficients down to this.
const TRUSTED: f64 = 1e-20;

/// The coefficients, from each band's μ, φ and k.
#[inline(always)]
pub fn product<S: Simd>(simd: S, bands: impl Iterator<Item = (Wide, Wide, usize)>) -> Vec<Wide> {
    let (mut total, mut shift, mut degree) = (vec![Wide::from(1.0)], 0, 0);
    for (mean, share, count) in bands {
        degree += count;
        let power = if mean.is_zero() {
            shift += count;
            vec![share.pow(count)]
        } else {
            let (ratio, mut term) = (share * mean.recip(), mean.pow(count));
            let mut terms = vec![term];
            for n in (0..count).filter(|_| !share.is_zero()) {
                term = (term * ratio).times((count - n) as f64 / (n + 1) as f64);
                terms.push(term);
            }
            terms
        };
        total = convolve(simd, &total, &power);
    }
    let mut coefficients = vec![Wide::from(0.0); degree + 1];
    coefficients[shift..][..total.len()].copy_from_slice(&total);
    coefficients
}

#[inline(always)]
fn convolve<S: Simd>(simd: S, left: &[Wide], right: &[Wide]) -> Vec<Wide> {
    match (left, right) {
        ([only], other) | (other, [only]) => return other.iter().map(|&x| x * *only).collect(),
        _ => {}
    }
    let length = left.len() + right.len() - 1;
    let rise = |terms: &[Wide], at: usize| terms.get(at + 1).map(|&next| next * terms[at].recip());
    let (mut product, mut i, mut j) = (Vec::with_capacity(length), 0, 0);
    while product.len() < length {
        // The largest term of the next coefficient is left[i] × right[j].
        let (is_left, tilt) = match (rise(left, i), rise(right, j)) {
            (Some(a), Some(b)) if (a * b.recip()).to_f64() < 1.0 => (false, b),
            (Some(a), _) => (true, a),
            (None, Some(b)) => (false, b),
            (None, None) => {
                product.push(left[i] * right[j]);
                break;
            }
        };
        if i + j < product.len() {
            *(if is_left { &mut i } else { &mut j }) += 1;
            continue;
        }
        let ((low, ahead), (other_low, mut behind)) =
            (window(left, i, tilt), window(right, j, tilt));
        behind.reverse();
        let mut unit = left[i] * right[j];
        for n in product.len() - low - other_low..ahead.len() + behind.len() - 1 {
            let first = (n + 1).saturating_sub(behind.len());
            let sum = dot(simd, &ahead[first..], &behind[behind.len() - 1 + first - n..]);
            if sum < TRUSTED {
                break;
            }
            product.push(unit.times(sum));
            unit = unit * tilt;
        }
    }
    product
}

/// terms[n] / `tilt`^n around its `peak`, in units of that, and the first n.
fn window(terms: &[Wide], peak: usize, tilt: Wide) -> (usize, Vec<f64>) {
    let side = |terms: &mut dyn Iterator<Item = &Wide>, step: Wide, mut factor: Wide| {
        let scaled = terms.map(|&term| {
            factor = factor * step;
            (term * factor).to_f64()
        });
        scaled.take_while(|&term| term > NEGLIGIBLE).collect::<Vec<_>>()
    };
    let unit = terms[peak].recip();
    let mut values = side(&mut terms[..peak].iter().rev(), tilt, unit);
    let first = peak - values.len();
    values.reverse();
    values.push(1.0);
    values.extend(side(&mut terms[peak + 1..].iter(), tilt.recip(), unit));
    (first, values)
}
