"""Properties that hold for every source-count law."""

import mpmath
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import nptf_rs as nptf
from laws import exact_log_probability, exact_x, laws, log_uniform
from nptf_rs import Model, PointSources, Poissonian, Uniform
from nptf_rs.model.laws import BrokenPowerLaw
from support import FERMI_TABLE, flat_sky

COUNTS = np.array([0, 0, 1, 1, 2, 3, 3, 4, 5, 7, 8, 9, 12, 16, 17, 25, 31, 40, 90, 300])
SHAPE = np.linspace(0.2, 3, COUNTS.size)


def log_likes(components, psf=FERMI_TABLE, counts=COUNTS):
    return nptf.Likelihood(flat_sky(counts), Model(components), psf).pixel_log_like([])


@given(laws(), st.integers(1, 70), st.integers(1, 3000))
@example(([60, -60], [1e-5]), 59, 3000)
@example(([60, 60, -60], [1e4, 1e-5]), 30, 61)
@example(([1.5, -60, 1], [1e4, 9e3]), 1, 2999)
def test_source_table_matches_mpmath(law, low, high):
    table = nptf.source_table(1, *law, max(low, high), log=True)
    with mpmath.workdps(120):
        for m, value in (
            (0, table.total),
            (1, table.x[0]),
            (low, table.x[low - 1]),
            (high, table.x[high - 1]),
        ):
            assert value == pytest.approx(float(mpmath.log(exact_x(*law, m))), abs=1e-10)


@given(laws(), st.integers(1, 200))
def test_psf_sum_is_a_sum_of_tables(law, length):
    indices, breaks = law
    nodes = [(f, w) for f, w in zip(FERMI_TABLE.fractions, FERMI_TABLE.weights, strict=True) if w]
    parts = [
        nptf.source_table(w, indices, np.multiply(breaks, f), 300, log=True).x[:length]
        for f, w in nodes
    ]
    table = nptf.source_table(1, indices, breaks, length, psf=FERMI_TABLE, log=True)
    np.testing.assert_allclose(table.x, np.logaddexp.reduce(parts), rtol=0, atol=1e-10)


@given(
    laws(brightest=12, breaks=(0.01, 20), steepest=30), log_uniform(0.01, 30), log_uniform(1e-3, 20)
)
def test_probabilities_sum_to_one_with_the_right_moments(law, mean, from_sources):
    first, second = (BrokenPowerLaw(*law).integral([*law[0], *law[1]], power) for power in (1, 2))
    norm = from_sources / first
    model = Model(smooth=Poissonian([mean]), sources=PointSources([1.0], norm, *law))
    p = nptf.Likelihood(flat_sky([0]), model, FERMI_TABLE).probabilities([], 0, 1500)
    k = np.arange(p.size)
    expected = mean + from_sources * FERMI_TABLE.moment(1)
    assert p.sum() == pytest.approx(1, abs=1e-10)
    assert p @ k == pytest.approx(expected, rel=1e-9)
    assert p @ (k - expected) ** 2 == pytest.approx(
        expected + norm * second * FERMI_TABLE.moment(2), rel=1e-8
    )


@given(laws(), log_uniform(1e-8, 1e4), st.sampled_from([0, 1e-3, 2, 600, 1e7]))
def test_fast_recursions_match_the_plain_one(law, norm, mean):
    counts = np.repeat(COUNTS, 5)
    shape = np.repeat(SHAPE, 5)
    model = Model(smooth=Poissonian(mean * shape[::-1]), sources=PointSources(shape, norm, *law))
    likelihood = nptf.Likelihood(flat_sky(counts), model)
    plain = [
        likelihood.probabilities([], pixel, counts[pixel], log=True)[-1]
        for pixel in range(0, counts.size, 5)
    ]
    np.testing.assert_allclose(likelihood.pixel_log_like([])[::5], plain, rtol=1e-11, atol=1e-10)
    assert likelihood([]) == pytest.approx(5 * sum(plain), rel=1e-11)


@given(laws(), log_uniform(1e-6, 100), st.data())
def test_a_break_between_equal_indices_changes_nothing(law, norm, data):
    indices, breaks = law
    place = data.draw(st.integers(1, len(breaks)))
    floor = breaks[place] if place < len(breaks) else breaks[-1] / 100
    extra = min(max(data.draw(log_uniform(floor, breaks[place - 1])), floor), breaks[place - 1])
    split = [*indices[: place + 1], *indices[place:]], [*breaks[:place], extra, *breaks[place:]]
    plain, broken = (
        log_likes({"smooth": Poissonian(SHAPE), "sources": PointSources(SHAPE, norm, *one)})
        for one in (law, split)
    )
    np.testing.assert_allclose(broken, plain, rtol=1e-10, atol=1e-10)


@given(laws(), log_uniform(1e-6, 100), st.floats(0, 1))
def test_splitting_a_population_changes_nothing(law, norm, share):
    whole = log_likes({"all": PointSources(SHAPE, norm, *law)})
    parts = log_likes(
        {
            "one": PointSources(SHAPE, share * norm, *law),
            "two": PointSources((1 - share) * SHAPE, norm, *law),
        }
    )
    np.testing.assert_allclose(parts, whole, rtol=1e-10, atol=1e-10)


@given(laws(brightest=20, breaks=(1e-11, 1e-10), steepest=30), log_uniform(0.5, 20))
def test_very_faint_sources_are_poissonian(law, mean):
    counts = COUNTS[COUNTS < 10]
    sources = PointSources(np.ones(counts.size), nptf.ExpectedCounts(mean * counts.size), *law)
    expected = stats.poisson.logpmf(counts, mean * FERMI_TABLE.moment(1))
    np.testing.assert_allclose(log_likes({"faint": sources}, counts=counts), expected, atol=1e-7)


@pytest.mark.slow
@given(
    laws(steepest=12, brightest=1.01, faintest=1.99, breaks=(0.01, 60)),
    log_uniform(0.01, 5),
    st.integers(0, 9),
)
@example(([3, 1, 2, 0], [30, 5, 0.5]), 1.0, 7)
@settings(max_examples=settings.default.max_examples // 2)
def test_gradient_matches_high_precision_differences(law, detected, count):
    indices, breaks = law[0], [b * 0.9**i for i, b in enumerate(law[1])]
    norm = detected / nptf.source_table(1, indices, breaks, 0).total
    theta = [1.5, norm, *indices, *breaks]
    priors = [
        Uniform(value - 1e-3 * abs(value) - 1e-3 * (value == 0), value + 1e-3 * abs(value) + 1e-300)
        for value in theta
    ]
    priors[2 : 2 + len(indices)] = [Uniform(n - 1e-3, n + 1e-3) for n in indices]
    middle = 2 + len(indices)
    # Enough equal pixels to fill the lanes, and one more that is done alone.
    sources = PointSources(np.ones(17), priors[1], priors[2:middle], priors[middle:])
    likelihood = nptf.Likelihood(
        flat_sky(np.full(17, count)), Model(a=Poissonian(np.ones(17), priors[0]), b=sources)
    )

    def exact(place, step):
        moved = [mpmath.mpf(value) + step * (i == place) for i, value in enumerate(theta)]
        return exact_log_probability(moved[0], moved[1], moved[2:middle], moved[middle:], count)

    with mpmath.workdps(110):
        sizes = [abs(value) if i == 1 or i >= middle else 1 for i, value in enumerate(theta)]
        centre = exact(0, 0)
        expected = [
            float((exact(i, size * mpmath.mpf(1e-25)) - centre) * 1e25)
            for i, size in enumerate(sizes)
        ]
    np.testing.assert_allclose(
        likelihood.value_and_gradient(theta)[1] / 17 * sizes, expected, rtol=1e-6, atol=1e-9
    )


@pytest.mark.slow
@given(laws(breaks=(1e-3, 300)), log_uniform(0.01, 5), st.sampled_from([1.05, 1.5, 10]))
def test_interpolated_exposure_matches_a_table_for_each_pixel(law, detected, spread):
    counts = np.tile(COUNTS, 20)
    exposure = np.geomspace(1, spread, counts.size)
    norm = np.exp(
        np.clip(np.log(detected) - nptf.source_table(1, *law, 0, log=True).total, -600, 600)
    )
    model = Model(
        smooth=Poissonian(np.ones(counts.size)),
        sources=PointSources(np.tile(SHAPE, 20), norm, *law),
    )
    interpolated, each = (
        nptf.Likelihood(flat_sky(counts, exposure), model, FERMI_TABLE, exposure_groups=groups)
        for groups in (None, counts.size)
    )
    # Each x_m is held to 1e-7, and a probability is a product of up to k of them.
    errors = np.abs(interpolated.pixel_log_like([]) - each.pixel_log_like([]))
    assert np.all(errors <= 1e-6 * (1 + counts) + 1e-11 * np.abs(each.pixel_log_like([])))
    assert interpolated([]) == pytest.approx(interpolated.pixel_log_like([]).sum(), rel=1e-11)
