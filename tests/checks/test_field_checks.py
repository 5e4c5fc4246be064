"""The checks on a fit with a Gaussian field, and the advice that proposes one."""

import re

import numpy as np
import pytest

import nptf_rs as nptf
from field_fits import (
    FIELD_TOML,
    FIELD_TRUTH,
    LIGHT,
    RIDGE,
    counts,
    fit_with_sources,
    image,
    smooth_fit,
    write_field_fit,
)
from nptf_rs import ExpectedCounts, Model, Poissonian, Uniform, checks
from nptf_rs.checks.advice import advice
from nptf_rs.shapes import GaussianField, Mixture


@pytest.fixture(scope="module")
def with_sources():
    return nptf.sample(fit_with_sources(), **LIGHT)


@pytest.mark.slow
def test_the_lines_that_a_verdict_gives_mend_the_background(tmp_path):
    fit = write_field_fit(tmp_path, re.sub(r"field\..*\n", "", FIELD_TOML))
    failed = checks.background_test(nptf.sample(nptf.load_fit(fit), **LIGHT))
    assert not failed.passed and "[poissonian.gas.template]" in failed.verdict
    lines = "\n".join(re.findall(r"field\.\w+ = .*", failed.verdict))
    write_field_fit(tmp_path, re.sub(r"(field\..*\n)+", lines + "\n", FIELD_TOML))
    assert checks.background_test(nptf.sample(nptf.load_fit(fit), **LIGHT)).passed


def test_a_field_that_is_too_stiff_still_fails():
    result = checks.background_test(nptf.sample(smooth_fit(0.1, 30), **LIGHT))
    assert not result.passed and "The field on gas is too stiff" in result.verdict


def test_the_advice_is_the_first_step_that_the_model_lacks():
    field = GaussianField(RIDGE, nptf.LogUniform(0.01, 0.5), nptf.LogUniform(0.5, 5))
    mixed = Mixture({"a": RIDGE, "b": RIDGE.T}, nptf.Dirichlet(1))
    both = GaussianField(mixed, field.amplitude, field.length)

    def advised(gas, other):
        model = Model({"gas": Poissonian(gas, 1), "a b": Poissonian(other, 1)})
        return advice(
            nptf.Likelihood(image(counts()), model), "", None, [1.0], {"gas": 9, "a b": 1}
        )

    assert "correct gas with" in advised(mixed, RIDGE)
    assert '[poissonian."a b".template]' in advised(field, RIDGE)
    assert "Mixture of several templates for a b" in advised(both, field)
    assert "Mixture" not in advised(both, both) and "lines" not in advised(both, both)


@pytest.mark.slow
def test_a_correction_widens_the_sources_errors_and_keeps_the_field(with_sources):
    corrected, plain = with_sources, with_sources.uncorrected
    ratio = corrected.samples["sources.counts"].std() / plain.samples["sources.counts"].std()
    assert 1 < ratio < 2 and corrected.is_trusted
    assert corrected.field_map("gas") == pytest.approx(plain.field_map("gas"), rel=0.1)


@pytest.mark.slow
def test_a_field_as_short_as_the_psf_is_wide_is_not_trusted(with_sources):
    likelihood = with_sources.likelihood
    for length, notes in ((0.8, 1), (4, 0)):
        model = Model(likelihood.model, gas=smooth_fit(0.2, length).model["gas"])
        posterior = nptf.sample(likelihood.with_model(model), exact=False, **LIGHT)
        assert sum("taken up real sources" in why for why in posterior.notes) == notes
        assert posterior.is_trusted == (not notes)


@pytest.mark.slow
def test_an_injected_glow_comes_back():
    blob = np.zeros_like(RIDGE)
    blob[::2, ::2] = 1
    model = Model(smooth_fit().model, glow=Poissonian(blob, ExpectedCounts(Uniform(-300, 2000))))
    posterior = nptf.sample(smooth_fit().with_model(model), **LIGHT)
    signal = Model(glow=Poissonian(blob, ExpectedCounts(1000)))
    table = checks.injection_test(posterior, signal, **LIGHT).summary()
    row = table.row(table["component"].to_list().index("glow"), named=True)
    assert row["recovered"] == pytest.approx(1000, abs=120)


@pytest.mark.slow
def test_an_ensemble_gives_each_sky_a_field_of_its_own():
    table = checks.ensemble(smooth_fit(), FIELD_TRUTH, skies=4, **LIGHT).table
    assert table["trusted"].all() and table["rank"].is_between(0.001, 0.999).all()
    totals = table.filter(name="gas.expected_counts")["truth"]
    assert totals.n_unique() == 4


@pytest.mark.slow
def test_bright_sources_are_significant_over_a_field():
    """Each has several times a pixel's counts. A rough field can stand in for fainter ones."""
    richer = fit_with_sources(position=200)
    simpler = richer.with_model(richer.model.without("sources"))
    result = checks.significance(simpler, richer, skies=19, progress=False)
    assert result.is_limit
    assert result.statistic == pytest.approx(nptf.test_statistic(simpler, richer), abs=0.3)
