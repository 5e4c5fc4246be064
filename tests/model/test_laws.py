"""Source-count laws: against quadrature, against differences, and against the simulator."""

import functools
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special

import nptf_rs as nptf
from laws import log_uniform
from nptf_rs import ExpectedCounts, InputError, Model, PointSources, Poissonian, Uniform, laws
from parts import KEPT, LAWS, MAPS, SKY, assert_follows, assert_gradient, two_humps
from support import flat_sky

TABLE = nptf.PSF([0.02, 0.3, 0.8], [250, 10 / 3, 0.9375])
UNITS = st.lists(st.floats(0.02, 0.98), min_size=12, max_size=12).map(np.array)
NORMS = {
    "plain": Uniform(0.01, 0.1),
    "counts": ExpectedCounts(Uniform(200, 900)),
    "flux": nptf.TotalFlux(Uniform(2e-8, 9e-8)),
    "number": nptf.SourcesAbove(9e-11, Uniform(20, 90)),
}


def by_quadrature(log_density, marks, norm, mean, max_count, psf=TABLE):
    """ln p_k for ln(dN / d ln S) = `log_density(u)`, by Simpson's rule between `marks`."""
    u = np.concatenate([np.linspace(a, b, 4001)[None] for a, b in itertools.pairwise(marks)])
    inner = np.clip(u, u[:, :1] + 1e-13, u[:, -1:] - 1e-13)
    weights = np.r_[1, [4, 2] * 1999, 4, 1] / 3 * np.diff(marks)[:, None] / 4000
    with np.errstate(all="ignore"):
        logs, u = (log_density(inner) + np.log(weights * norm)).ravel(), u.ravel()
        x = np.full(max_count + 1, -np.inf)
        for f, w in zip(psf.fractions, psf.weights, strict=True):
            y, base = f * np.exp(u), logs + np.log(w * f)
            detected = np.where(y < 1e-20, u + np.log(f), np.log(-np.expm1(-y)))
            for m in range(max_count + 1):
                terms = m * (u + np.log(f)) - y - special.gammaln(m + 1) if m else detected
                x[m] = np.logaddexp(x[m], special.logsumexp(base + terms))
    a = x + np.log(np.maximum(np.arange(max_count + 1), 1))
    a[1] = np.logaddexp(a[1], np.log(mean))
    q = [0.0]
    for n in range(1, max_count + 1):
        q.append(special.logsumexp(a[1 : n + 1] + q[::-1]) - np.log(n))
    return np.array(q) - mean - np.exp(x[0])


def assert_matches(options, expected, norm, mean, psf=TABLE):
    """Both the kernel's ln p of each count, and a pixel's whole distribution."""
    counts = np.arange(expected.size)
    model = Model(a=Poissonian(mean + 0 * counts), b=PointSources(1 + 0 * counts, norm, **options))
    likelihood = nptf.Likelihood(flat_sky(counts), model, psf)
    np.testing.assert_allclose(likelihood.pixel_log_like([]), expected, rtol=0, atol=1e-6)
    empty = nptf.Likelihood(flat_sky(0 * counts), model, psf)
    found = empty.probabilities([], 0, counts[-1], log=True)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


def gaussian(median, width):
    center, sigma = np.log(median), np.log(10) * width
    marks = np.union1d(center + sigma * np.array([-30, -8, 8, 30]), [-6, 0, 5, 12])
    return (
        lambda u: -0.5 * ((u - center) / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi)),
        marks[np.abs(marks - center) < 31 * sigma],
    )


@pytest.mark.slow
@settings(max_examples=12)
@given(log_uniform(1e-3, 1e3), log_uniform(1e-5, 5), log_uniform(1e-8, 3), log_uniform(0.1, 10))
def test_a_log_normal_law_of_any_width(median, width, norm, mean):
    expected = by_quadrature(*gaussian(median, width), norm, mean, 60)
    assert_matches({"law": laws.LogNormal(median, width)}, expected, norm, mean)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.floats(-40, 1.99), log_uniform(1e-3, 1e4), log_uniform(1e-6, 1), log_uniform(0.1, 10))
def test_a_cutoff_power_law_of_any_index(index, cutoff, sources, mean):
    center = np.log(cutoff)
    norm = sources / (cutoff * min(cutoff, 1) * special.gamma(2 - index))
    marks = np.union1d(center + np.array([-4000, -400, -40, -8, 0, 7]), min(center, -3))
    expected = by_quadrature(
        lambda u: u - index * (u - center) - np.exp(u - center), marks, norm, mean, 60
    )
    assert_matches({"law": laws.CutoffPowerLaw(index, cutoff)}, expected, norm, mean)


@settings(max_examples=8)
@given(
    st.lists(log_uniform(1.01, 30), min_size=1, max_size=4),
    st.lists(log_uniform(1e-12, 1), min_size=5, max_size=5),
    log_uniform(0.01, 100),
)
def test_a_free_form_law_of_any_steepness(ratios, densities, lowest):
    fluxes = lowest * np.cumprod([1, *ratios])
    marks, heights = np.log(fluxes), np.log(densities[: fluxes.size])
    norm = 1 / np.max(fluxes * densities[: fluxes.size])
    expected = by_quadrature(lambda u: u + np.interp(u, marks, heights), marks, norm, 1, 60)
    assert_matches({"law": laws.FreeForm(fluxes, np.exp(heights))}, expected, norm, 1)


@pytest.mark.parametrize("brightness", [1e-3, 7, 400])
def test_a_single_flux_is_a_compound_poisson_distribution(brightness):
    sources, counts = np.arange(200)[:, None], np.arange(500)
    terms = sources * np.log(0.3) - 0.3 - special.gammaln(sources + 1)
    means = 2 + sources * brightness
    terms = terms + counts * np.log(means) - means - special.gammaln(counts + 1)
    for law in (laws.SingleFlux(brightness), laws.LogNormal(brightness, 1e-12)):
        assert_matches({"law": law}, special.logsumexp(terms, axis=0), 0.3, 2, nptf.PSF())


@pytest.mark.parametrize("width", [1e-4, 3e-3, 0.3, 2])
@pytest.mark.parametrize("is_hinted", [True, False])
def test_a_custom_peak_is_found(width, is_hinted):
    width = width if is_hinted else max(width, 1e-3)
    density, marks = gaussian(6.3, width)

    def function(counts, **_):
        return np.exp(density(np.log(counts))) / counts

    law = laws.Custom(function, median=6.3) if is_hinted else laws.Custom(function)
    assert_matches({"law": law}, by_quadrature(density, marks, 0.1, 1, 60), 0.1, 1)


def test_a_custom_jump_is_found():
    law = laws.Custom(lambda counts: (counts > 0.7) * (counts < 13.1) * counts**-1.5)
    expected = by_quadrature(lambda u: -0.5 * u, np.log([0.7, 13.1]), 0.1, 1, 60)
    assert_matches({"law": law}, expected, 0.1, 1)


@pytest.mark.parametrize("indices", [(1.05, 1.97), (3, 0.5), (40, -30)])
def test_quadrature_gives_the_broken_power_law_its_closed_form(indices):
    counts, (bright, faint) = np.array([0, 1, 2, 5, 17, 60, 240, 900]), indices
    sources = [
        {"indices": indices, "breaks": [7.7]},
        {"indices": indices, "breaks": [7.7], "escape": laws.EscapeTable([1, 2], [1, 1])},
        {
            "law": laws.Custom(
                lambda s: np.where(s > 7.7, (s / 7.7) ** -bright, (s / 7.7) ** -faint)
            )
        },
    ]
    closed, *others = (
        nptf.Likelihood(
            flat_sky(counts, np.linspace(1, 1.1, 8)),
            Model(a=Poissonian(np.ones(8)), b=PointSources(np.ones(8), 1e-3, **options)),
            TABLE,
        ).pixel_log_like([])
        for options in sources
    )
    np.testing.assert_allclose(others, [closed] * 2, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("escape", "share"),
    [
        (laws.Threshold(9, 0.2), lambda u: special.expit((np.log(9) - u) / (0.2 * np.log(10)))),
        (laws.Threshold(9, 3e-3), lambda u: special.expit((np.log(9) - u) / (3e-3 * np.log(10)))),
        (laws.EscapeTable([2, 9], [0.9, 0]), lambda u: np.interp(u, np.log([2, 9]), [0.9, 0])),
        (lambda counts: 1.0 * (counts < 9), lambda u: 1.0 * (u < np.log(9))),
    ],
)
def test_the_share_that_escapes_multiplies_the_law(escape, share):
    density, marks = gaussian(5, 0.5)
    marks = np.union1d(marks, np.log([2, 8, 9, 10]))
    expected = by_quadrature(lambda u: density(u) + np.log(share(u)), marks, 0.2, 1, 60)
    assert_matches({"law": laws.LogNormal(5, 0.5), "escape": escape}, expected, 0.2, 1)


@functools.cache
def likelihood_with(name, norm="counts", groups=None):
    sources = PointSources(MAPS["b"], NORMS[norm], spectrum=Uniform(0.8, 1.2), **LAWS[name])
    model = Model(dif=Poissonian(MAPS["a"], Uniform(1, 3)), ps=sources)
    return nptf.Likelihood(SKY, model, TABLE, exposure_groups=groups)


def point(likelihood, unit):
    return likelihood.prior_transform(unit[: likelihood.ndim])


@pytest.mark.parametrize("name", LAWS)
@settings(max_examples=6)
@given(UNITS, st.sampled_from(list(NORMS)))
def test_gradient_matches_differences(name, unit, norm):
    likelihood = likelihood_with(name, norm)
    assert_gradient(likelihood, point(likelihood, unit))


@pytest.mark.parametrize("name", LAWS)
@settings(max_examples=4)
@given(UNITS)
def test_probabilities_sum_to_one_with_the_expected_mean(name, unit):
    likelihood, pixel = likelihood_with(name), np.flatnonzero(KEPT)[5]
    theta = point(likelihood, unit)
    p = likelihood.probabilities(theta, pixel, 2500)
    assert p.sum() == pytest.approx(1, abs=1e-7)
    assert p @ np.arange(p.size) == pytest.approx(
        likelihood.expected_counts(theta)[pixel], rel=1e-6
    )


@pytest.mark.parametrize("name", LAWS)
@settings(max_examples=3)
@given(UNITS)
def test_exact_exposure_is_a_group_for_each_pixel(name, unit):
    exact, grouped = likelihood_with(name), likelihood_with(name, groups=768)
    theta = point(exact, unit)
    np.testing.assert_allclose(
        exact.pixel_log_like(theta), grouped.pixel_log_like(theta), atol=1e-6
    )


@pytest.mark.parametrize("name", LAWS)
@settings(max_examples=3)
@given(UNITS)
def test_simulated_counts_follow_the_probabilities(name, unit):
    ones = np.ones(30_000)
    sources = PointSources(ones, ExpectedCounts(9e4), spectrum=Uniform(0.5, 2), **LAWS[name])
    likelihood = nptf.Likelihood(flat_sky(0 * ones, 1e10), Model(ps=sources), TABLE)
    theta = point(likelihood, unit)
    counts = nptf.simulate(likelihood, theta, seed=(1e6 * unit).astype(int))
    assert_follows(counts, ones.size * likelihood.probabilities(theta, 0, 100))


def test_physical_norms_give_their_totals():
    def density(counts):
        return two_humps(counts, 8, 0.5) * np.exp(-counts / 15)

    photons = integrate.quad(lambda s: s * density(s), 0, 80, points=[8])[0]
    above = integrate.quad(density, 5, 80, points=[8])[0]
    options = {
        "law": laws.Custom(two_humps, first=8, ratio=0.5),
        "escape": lambda s: np.exp(-s / 15),
    }
    norms = [
        0.1,
        ExpectedCounts(photons),
        nptf.TotalFlux(photons / 2),
        nptf.SourcesAbove(2.5, above),
    ]
    values = [
        nptf.Likelihood(
            flat_sky(np.arange(10), 2), Model(ps=PointSources(np.ones(10), norm, **options))
        )([])
        for norm in norms
    ]
    assert values == pytest.approx([values[0]] * 4, rel=1e-8)


def test_the_short_form_is_the_law():
    options = {"indices": [3, 1, 0], "breaks": [Uniform(1e-9, 2e-9), 0.1], "relative_breaks": True}
    short, long = (
        nptf.Likelihood(SKY, Model(ps=PointSources(MAPS["a"], 0.1, **given)))
        for given in (
            options | {"break_units": "flux"},
            {"law": laws.BrokenPowerLaw(**options, units="flux")},
        )
    )
    assert short.parameter_names == long.parameter_names and short([1.5e-9]) == long([1.5e-9])


def build(law, norm=ExpectedCounts(900), **options):  # noqa: B008
    return nptf.Likelihood(SKY, Model(ps=PointSources(MAPS["a"], norm, law=law, **options)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: laws.CutoffPowerLaw(2.2, 5), r"ps.index.*diverges"),
        (lambda: laws.LogNormal(Uniform(-2, 0), 1), r"ps.median.*positive"),
        (lambda: laws.LogNormal(3, -1), r"ps.width.*positive"),
        (lambda: laws.LogNormal(3, nptf.Dirichlet(1)), "only for the weights"),
        (lambda: laws.FreeForm([3, 1], 1), "rise"),
        (lambda: laws.FreeForm([1, 3], [1, 2, 3]), "must be 2"),
        (lambda: laws.FreeForm([1, 3], [1, -2]), r"ps.density_2.*negative"),
        (lambda: laws.Custom(lambda s: 1 / (1 + s) ** 2), "diverges at the bright end"),
        (lambda: laws.Custom(lambda s, n: s**-n, n=Uniform(2.1, 3)), "diverges at the faint end"),
        (lambda: laws.Custom(lambda s: 0 * s), "zero at every flux"),
        (lambda: laws.Custom(lambda s, a: np.sqrt(a - s), a=Uniform(1, 2)), "NaN at S = .*a = 1"),
        (lambda: laws.Custom(lambda s: (5 - s) * np.exp(-s)), "negative value"),
        (lambda: laws.Custom(lambda s: s[1:]), "length must be the same"),
        (lambda: laws.Custom(lambda s: np.exp(-s) * (2 + np.sin(1e7 * s))), "too rough"),
        (lambda: laws.Custom(lambda s, a: s, b=1), "cannot be called"),
        (lambda: "log_normal", "must be one of nptf_rs.laws"),
    ],
)
def test_a_bad_law_is_refused_with_its_cause(make, message):
    with pytest.raises(InputError, match=message):
        build(make())


def test_a_law_excludes_the_short_form_and_a_share_is_at_most_one():
    with pytest.raises(InputError, match="not both"):
        build(laws.SingleFlux(3), indices=[3, 0], breaks=[5])
    with pytest.raises(InputError, match="cannot be above 1"):
        build(laws.SingleFlux(3), escape=lambda counts: 2 + 0 * counts)


def test_a_law_that_diverges_in_part_of_its_prior_is_impossible_there():
    with pytest.warns(nptf.FitWarning, match="diverges at the bright end"):
        likelihood = build(laws.Custom(lambda s, n: (1 + s) ** -n, n=Uniform(1.5, 3)))
    assert np.isfinite(likelihood([[2.1], [2.0], [1.9]])).tolist() == [True, False, False]


@pytest.mark.filterwarnings("error")
def test_a_catalog_lets_the_brightest_index_be_shallow():
    law = laws.BrokenPowerLaw([Uniform(1.2, 3), 0], [5])
    assert np.isfinite(build(law, escape=laws.Threshold(30, 0.1))([1.3]))
    with pytest.warns(nptf.FitWarning, match="above 2"):
        build(law, escape=laws.EscapeTable([10, 30], [1, 0.1]))
