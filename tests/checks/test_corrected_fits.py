"""Corrected best fits, and their profiles and limits."""

import pickle

import numpy as np
import pytest

import calibration
import nptf_rs as nptf
import parts
import skies
from nptf_rs import InputError, Model, PointSources, Poissonian, Uniform

pytestmark = pytest.mark.filterwarnings("ignore:The correction is noisy")


def simulated(name, seed):
    empty, truth = calibration.with_wide_bounds(name)
    return empty.with_counts(nptf.simulate(empty, truth, seed=seed, only_fitted=True)), truth


def errors(best):
    return np.sqrt(np.diag(best.covariance))


def test_its_profile_and_limit_agree_with_its_values_and_errors():
    likelihood, truth = simulated("σ / pixel = 0.8", 1)
    corrected = nptf.fit(likelihood, starts=0, initial=truth)
    best = corrected.uncorrected
    assert corrected.is_corrected and not best.is_corrected
    assert corrected.log_like == best.log_like and errors(corrected)[1] > 1.1 * errors(best)[1]
    value, error = corrected.summary().row(1)[1:3]
    limit = nptf.upper_limit(corrected, "sources.counts")
    table = nptf.profile(corrected, "sources.counts", [value - error, value, value + error, limit])
    np.testing.assert_allclose(table["test_statistic"][[1, 3]], [0, 2.7055], atol=0.01)
    assert table["test_statistic"][[0, 2]].mean() == pytest.approx(1, abs=0.3)
    assert nptf.upper_limit(pickle.loads(pickle.dumps(corrected)), "sources.counts") == limit
    assert nptf.correct(corrected) is corrected
    again = nptf.correct(corrected, skies=60)
    assert again.uncorrected is best and errors(again)[1] != errors(corrected)[1]
    with pytest.raises(InputError, match="no run folder"):
        nptf.correct(best, out="run")


@pytest.mark.slow
def test_its_errors_are_the_scatter_between_skies():
    def fitted(seed):
        likelihood, truth = simulated("σ / pixel = 0.8", seed)
        return nptf.fit(likelihood, starts=0, initial=truth, correct=False)

    fits = list(map(fitted, range(200)))
    # The break's best fits have a long tail, and so do its errors.
    scatter = np.ptp(np.quantile([best.theta for best in fits], [0.16, 0.84], axis=0), axis=0) / 2
    before = np.median([errors(best) for best in fits[:20]], axis=0)
    after = np.median([errors(nptf.correct(best, skies=60)) for best in fits[:20]], axis=0)
    assert scatter[1] > 1.5 * before[1]
    np.testing.assert_allclose(after, scatter, rtol=0.2)


def test_without_a_psf_nothing_moves():
    likelihood, truth = simulated("Three bands, no PSF", 1)
    corrected = nptf.fit(likelihood, starts=0, initial=truth)
    best = corrected.uncorrected
    assert corrected.is_corrected and corrected.summary().equals(best.summary())
    assert nptf.upper_limit(corrected, "smooth.norm") == nptf.upper_limit(best, "smooth.norm")


@pytest.mark.slow
def test_a_limit_on_absent_sources_allows_for_those_that_it_would_admit():
    empty, _ = calibration.with_wide_bounds("σ / pixel = 1.6")
    sources = PointSources(np.ones((80, 80)), nptf.ExpectedCounts(Uniform(0, 3000)), [5, 0], [30])
    empty = empty.with_model(Model(smooth=empty.model["smooth"], sources=sources))
    smooth_skies = (nptf.simulate(empty, [2, 0], seed=seed) for seed in range(20))
    fits = (nptf.fit(empty.with_counts(counts), correct=False) for counts in smooth_skies)
    best = next(each for each in fits if each.at_bound[1])
    plain, corrected = (nptf.upper_limit(b, "sources.counts") for b in (best, nptf.correct(best)))
    assert 1.2 * plain < corrected < 10 * plain


def fitted_at_prior_quantile(empty):
    truth = empty.to_physical(empty.prior_transform(np.full(empty.ndim, 0.3)))
    likelihood = empty.with_counts(nptf.simulate(empty, truth, seed=1))
    return nptf.fit(likelihood, starts=2, correct=False)


def with_mixture(norm):
    model = Model(
        gas=Poissonian(parts.SHAPES["mixture"], norm),
        sources=PointSources(parts.MAPS["a"], Uniform(0, 0.1), [5, 0], [20]),
    )
    return nptf.Likelihood(parts.SKY, model, parts.wide_psf())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gas.b.weight", "sources.counts"])
def test_any_kind_of_parameter_has_a_corrected_limit(name):
    empty = with_mixture(5) if name == "gas.b.weight" else skies.with_gas(has_field=True)
    best = fitted_at_prior_quantile(empty)
    corrected = nptf.correct(best, skies=40)
    limit = nptf.upper_limit(corrected, name)
    plain, own = (
        nptf.profile(each, name, [limit])["test_statistic"][0] for each in (best, corrected)
    )
    assert own == pytest.approx(2.7055, abs=0.1) and abs(plain - 2.7055) > 0.1


@pytest.mark.slow
def test_a_profile_at_a_weight_of_one_does_not_rest_on_the_shares_of_the_others():
    # The gas is so faint that the skies are simulated at that end. The PSF biases only the weight
    # of the sources' own map, which the profile keeps at 0, so the correction is slight.
    best = fitted_at_prior_quantile(with_mixture(0.3))
    fits = [best, *(nptf.correct(best, skies=100, seed=seed) for seed in range(4))]
    plain, *corrected = (
        np.sqrt(nptf.profile(each, "gas.b.weight", [1])["test_statistic"][0]) for each in fits
    )
    assert corrected == pytest.approx([plain] * 4, abs=0.5)


def on_flat_image(truth, seed, most=0.3):
    """Without the PSF on its template, the image's edge biases the fit."""

    def likelihood(flat, sources):
        ones = np.ones((24, 24))
        model = Model(a=Poissonian(ones, flat), s=PointSources(ones, sources, [3, 0], [10]))
        sky = nptf.Sky(0 * ones, 1e10, pixel_area=np.radians(0.5) ** 2)
        return nptf.Likelihood(
            sky, model, nptf.psf.gaussian(0.3, pixel_size=0.5), smooth_shapes=False
        )

    counts = nptf.simulate(likelihood(*truth), seed=seed)
    return likelihood(Uniform(0, 10), Uniform(0, most)).with_counts(counts)


@pytest.mark.slow
def test_bounds_leave_no_jump_in_a_profile_and_a_remark_on_a_correction():
    corrected = nptf.fit(on_flat_image((0, 0.05), 2))
    assert corrected.at_bound[0]
    assert nptf.profile(corrected, "a.norm", [0, 1e-9])["test_statistic"].max() < 1e-3
    fits = (nptf.fit(on_flat_image((0, 0.4), seed), correct=False) for seed in range(40))
    near = next(own for own in fits if 9 < own.theta[0] < 9.9)
    with pytest.warns(nptf.FitWarning, match="correction of a.norm stops short"):
        assert nptf.correct(near).theta[0] == 10


def test_a_value_outside_the_prior_changes_no_other_row_of_a_profile():
    sky = nptf.Sky(np.full(768, 3), 1e10)
    best = nptf.fit(nptf.Likelihood(sky, Model(a=Poissonian(np.ones(768), Uniform(0, 2.8)))))
    with pytest.warns(nptf.FitWarning, match="outside the prior of a.norm"):
        found = nptf.profile(best, "a.norm", [2.7, 2.8, 3])["test_statistic"]
    wanted = [2 * 768 * (3 * np.log(2.8 / norm) + norm - 2.8) for norm in (2.7, 2.8, 3)]
    assert found.to_list() == pytest.approx(wanted, abs=1e-6)
