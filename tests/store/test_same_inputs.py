"""Inputs that differ by rounding are the same fit's, and any real change is another's."""

import json

import numpy as np
import pytest
from scipy import stats

import nptf_rs as nptf
from nptf_rs import Uniform, laws, shapes
from nptf_rs.likelihood.fingerprints import fingerprint, fingerprints_match
from nptf_rs.results.record import describe_fit, differences, identity
from nptf_rs.results.sameness import Roughly
from nptf_rs.store.run_folder import to_json
from support import QUICK

RAMP = np.linspace(1, 2, 768)
INPUTS = {
    "exposure": 1e10 * RAMP,
    "template": RAMP**2,
    # The last is halfway between two numbers of single precision.
    "fractions": np.array([0.25, 0.5 + 2.0**-25]),
    "width": 30.0,
    "index": 2.5,
    "high": 9.0,
}


def fit_of(counts=3, **changes):
    given = INPUTS | changes
    blob = shapes.Custom(
        lambda lon, lat, a: a + np.exp(-((lat / given["width"]) ** 2)), a=Uniform(1, 2)
    )
    law = laws.Custom(
        lambda s, cut: s**0.5 / (1 + s / cut) ** (1 + given["index"]), cut=Uniform(1, 9)
    )
    model = nptf.Model(
        gas=nptf.Poissonian(given["template"], Uniform(0, given["high"])),
        blob=nptf.Poissonian(blob, 1),
        ps=nptf.PointSources(np.ones(768), 0.01, law=law),
    )
    sky = nptf.Sky(np.full(768, counts), given["exposure"])
    return describe_fit(nptf.Likelihood(sky, model, nptf.PSF(given["fractions"], [2.0, 1.0])))


def test_last_bits_do_not_count_in_a_folder_or_between_ranks():
    here, there = fit_of(), fit_of(**{k: np.nextafter(v, np.inf) for k, v in INPUTS.items()})
    hashes = [record["bins"][0]["hashes"] for record in (here, there)]
    assert sum(hashes[0][name] != hashes[1][name] for name in hashes[0]) == 5
    assert differences(json.loads(to_json(here)), there) == []
    assert identity(here) == identity(there)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("exposure", "exposure"),
        ("template", "template of gas"),
        ("fractions", "PSF"),
        ("width", "template of blob"),
        ("index", "law of ps"),
        ("high", "component gas"),
    ],
)
def test_one_part_in_a_million_counts(name, cause):
    assert cause in differences(fit_of(), fit_of(**{name: INPUTS[name] * (1 + 1e-6)}))


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_a_fingerprint_sees_single_pixels_of_a_large_map(scale):
    values = scale * np.random.default_rng(0).uniform(1, 2, 200_000)
    own = fingerprint(values)
    assert fingerprints_match(own, fingerprint(np.nextafter(values, np.inf)))
    for one, other in [(0, 1), (5, 5 + 2**14), (70_000, 199_999)]:
        changed, swapped = values.copy(), values.copy()
        changed[other] *= 1 + 1e-5
        swapped[[one, other]] = values[[other, one]]
        assert not any(fingerprints_match(own, fingerprint(each)) for each in (changed, swapped))


def test_fingerprints_are_those_of_stored_runs():
    stored = [
        20000,
        1632931.9244843,
        -763114.922783578,
        417.03989892672394,
        -1660854.8975690955,
        329434.15649053425,
    ]
    assert fingerprint(np.arange(20_000)) == pytest.approx(stored, rel=1e-12)


def test_a_scipy_prior_has_no_rounding_boundary():
    def stored(low):
        model = nptf.Model(flat=nptf.Poissonian(np.ones(12), stats.uniform(low, 1)))
        record = describe_fit(nptf.Likelihood(nptf.Sky(np.ones(12), 1.0), model))
        return record["components"][0]["definition"]

    below, above = stored(1 + 4.9999e-10), stored(1 + 5.0001e-10)
    assert below != above and Roughly(below) == Roughly(above) != Roughly(stored(1 + 1e-6))


def test_a_run_is_found_again_on_another_processor(tmp_path):
    def scan(template):
        model = nptf.Model(halo=nptf.Poissonian(template, Uniform(0, 9)))
        return nptf.sample(nptf.Likelihood(nptf.Sky(np.ones(768), 1e10), model), tmp_path, **QUICK)

    assert scan(RAMP).seed == scan(np.nextafter(RAMP, 0)).seed
    with pytest.raises(nptf.RunError, match="differ: template of halo"):
        scan(RAMP[::-1])


def test_what_only_the_results_use_must_agree_if_both_state_it():
    def record(**stated):
        model = nptf.Model(flat=nptf.Poissonian(RAMP, Uniform(0, 9)))
        return describe_fit(nptf.Likelihood(nptf.Sky(np.ones(768), 1e10, **stated), model))

    first = record(energies=(1, 2), photons_per_erg=400)
    assert differences(first, record()) == []
    changed = record(energies=(1, 8), photons_per_erg=300)
    assert differences(first, changed) == ["energies", "photons_per_erg"]
