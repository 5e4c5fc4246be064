//! The core on its own, on every instruction set. These tests also run on other processors.

use std::sync::Arc;

use nptf_core::graph::Graph;
use nptf_core::{
    Factor, Fit, Form, InstructionSet, Likelihood, Options, Population, Psf, Request,
    log_source_table,
};

fn close(found: f64, expected: f64, tolerance: f64) {
    assert!(
        (found - expected).abs() <= tolerance * expected.abs().max(1.0),
        "{found} is not {expected}"
    );
}

fn build(
    counts: &[f64],
    templates: &[&[f64]],
    breaks: Vec<usize>,
    exposures: Vec<f64>,
    psf: Psf,
    instructions: InstructionSet,
) -> Likelihood {
    let poissonian = templates.len() - breaks.len();
    let laws = breaks.into_iter().map(Form::Breaks).collect();
    let options = Options { poissonian, laws, psf, exposures, steepness: 0.0, instructions };
    let mut likelihood = Likelihood::new(counts, options).unwrap();
    for (which, template) in templates.iter().enumerate() {
        likelihood.set_template(which, template).unwrap();
    }
    likelihood
}

#[test]
fn reference_pixels_match() {
    let text = include_str!("../../../tests/reference/pixel_cases.json");
    let cases: Vec<serde_json::Value> = serde_json::from_str(text).unwrap();
    let numbers =
        |value: &serde_json::Value| -> Vec<f64> { serde_json::from_value(value.clone()).unwrap() };
    assert_eq!(cases.len(), 26);
    for case in &cases {
        let populations = case["populations"].as_array().unwrap();
        let (counts, mean) = (numbers(&case["counts"]), numbers(&case["mu"]));
        let templates: Vec<_> = populations.iter().map(|law| numbers(&law["template"])).collect();
        let sources: Vec<_> = templates.iter().map(Vec::as_slice).collect();
        let breaks: Vec<_> = populations.iter().map(|law| numbers(&law["breaks"]).len()).collect();
        let mut values = vec![1.0];
        for law in populations {
            values.push(law["A"].as_f64().unwrap());
            values.extend([numbers(&law["indices"]), numbers(&law["breaks"])].concat());
        }
        let psf = Psf::new(&numbers(&case["f_ary"]), &numbers(&case["df_rho_div_f_ary"])).unwrap();
        for instructions in InstructionSet::available() {
            let maps = &[&[&mean[..]], &sources[..]].concat();
            let likelihood = build(
                &counts,
                maps,
                breaks.clone(),
                vec![1.0; counts.len()],
                psf.clone(),
                instructions,
            );
            let result = likelihood
                .evaluate(&values, Request { pixels: true, ..Request::default() }, 2)
                .unwrap();
            for (&found, expected) in result.pixels.iter().zip(numbers(&case["log_like"])) {
                close(found, expected, 1e-9);
            }
        }
    }
}

/// Twenty pixels of each count up to 40, then a few bright ones, over uneven exposure.
fn crowded(instructions: InstructionSet) -> (Likelihood, Vec<f64>) {
    let counts: Vec<f64> =
        (0..820).map(|pixel| f64::from(pixel % 41)).chain([130.0, 333.0, 2100.0]).collect();
    let pattern = |step: f64| -> Vec<f64> {
        (0..counts.len()).map(|pixel| 0.5 + (pixel as f64 * step).fract()).collect()
    };
    let psf = Psf::new(&[0.1, 0.6], &[28.0, 2.0]).unwrap();
    let exposures = pattern(0.71).iter().map(|value| 0.9 + 0.1 * value).collect();
    let maps = &[&pattern(0.618)[..], &pattern(0.414)];
    (build(&counts, maps, vec![2], exposures, psf, instructions), counts)
}

const VALUES: [f64; 7] = [9.0, 0.01, 3.0, 1.0, -0.5, 20.0, 2.0];

#[test]
fn fast_paths_match_the_plain_recursion_on_any_number_of_threads() {
    for instructions in InstructionSet::available() {
        let (likelihood, counts) = crowded(instructions);
        let likelihood = Arc::new(likelihood);
        let factor = Factor { likelihood: likelihood.clone(), parameters: 0, maps: vec![] };
        let fit = Fit::new(Graph::new(instructions).into(), vec![factor], vec![]).unwrap();
        for norm in [9.0, 1e8] {
            let values = [&[norm], &VALUES[1..]].concat();
            let plain = |(pixel, &count): (usize, &f64)| {
                likelihood.log_probabilities(&values, pixel, count as usize).unwrap()
                    [count as usize]
            };
            let on = |threads| {
                likelihood.evaluate(&values, Request::default(), threads).unwrap().log_like
            };
            close(on(1), counts.iter().enumerate().map(plain).sum(), 1e-9);
            assert_eq!(on(1), on(3));
            assert_eq!(fit.values(&[&values[..]; 3], 2).unwrap(), [on(1); 3]);
        }
    }
}

#[test]
fn gradient_matches_differences() {
    for instructions in InstructionSet::available() {
        let (likelihood, _) = crowded(instructions);
        let gradient = likelihood
            .evaluate(&VALUES, Request { gradient: true, ..Request::default() }, 2)
            .unwrap()
            .gradient;
        for (which, found) in gradient.into_iter().enumerate() {
            let at = |factor: f64| {
                let mut values = VALUES;
                values[which] *= factor;
                likelihood.evaluate(&values, Request::default(), 1).unwrap().log_like
            };
            close(found, (at(1.0001) - at(0.9999)) / (2e-4 * VALUES[which]), 1e-6);
        }
    }
}

#[test]
fn poissonian_pixels_follow_the_poisson_distribution() {
    for instructions in InstructionSet::available() {
        let maps = &[&[0.0, 1.0, 2.0][..]];
        let likelihood = build(
            &[0.0, 1.0, 3.0],
            maps,
            vec![],
            vec![],
            Psf::new(&[1.0], &[1.0]).unwrap(),
            instructions,
        );
        let at = |norm| likelihood.evaluate(&[norm], Request::default(), 1).unwrap().log_like;
        close(at(1.5), (1.5 * 27.0 / 6.0f64).ln() - 4.5, 1e-14);
        assert_eq!([at(0.0), at(-1.0)], [f64::NEG_INFINITY; 2]);
    }
}

#[test]
fn bad_input_is_an_error() {
    let (likelihood, _) = crowded(InstructionSet::best());
    assert!(likelihood.evaluate(&VALUES[1..], Request::default(), 1).is_err());
    assert!(likelihood.log_probabilities(&VALUES, 10_000, 1).is_err());
    assert!(Psf::new(&[0.5], &[f64::NAN]).is_err());
    let (unbounded, _) = Population::read(Form::Breaks(1), &[1.0, 1.0, 0.0, 5.0]).unwrap();
    assert!(log_source_table(unbounded, &Psf::new(&[1.0], &[1.0]).unwrap(), 3).is_err());
}
