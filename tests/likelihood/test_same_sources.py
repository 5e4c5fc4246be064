"""The likelihood of several bands with the same sources."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import nptf_rs as nptf
import parts
from band_fits import joint_of, plain_log_like
from laws import laws, log_uniform
from nptf_rs import (
    Dirichlet,
    InputError,
    JointLikelihood,
    LogUniform,
    Model,
    PointSources,
    Poissonian,
    Shared,
    Uniform,
    _core,
)
from support import FERMI_TABLE, flat_sky

pytestmark = pytest.mark.filterwarnings("ignore:.*mask it for a faster fit")
SOFT, HARD = (0.6, 0.3, 0.1), (0.2, 0.3, 0.5)
TABLE = nptf.PSF([0.1, 0.6], [30, 0.7 / 0.36])
EDGES = (1, 2, 5, 20)


def population(shares, size, norm=0.02, indices=(3, 0.5), breaks=(8,)):
    template = np.linspace(0.5, 1.5, size)
    return shares, {"template": template, "norm": norm, "indices": indices, "breaks": breaks}


def assert_plain(joint, theta=()):
    assert joint(theta) == pytest.approx(plain_log_like(joint, theta), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("instructions", _core.instruction_sets())
@pytest.mark.parametrize("spectra", [[SOFT], [SOFT, SOFT], [SOFT, HARD]], ids=["1", "1+1", "2"])
@pytest.mark.parametrize("spread", [0, 0.05, 2])
def test_ln_l_is_the_plain_sum(spectra, spread, instructions, monkeypatch):
    monkeypatch.setenv("NPTF_RS_INSTRUCTIONS", instructions)
    rng, size = np.random.default_rng(1), 40
    counts = rng.poisson(rng.gamma(1.5, 2, size) * np.c_[[1, 0.6, 0.2]])
    exposures = np.c_[[1, 2, 3]] * np.exp(spread * rng.random((3, size)))
    masks = rng.random((3, size)) < 0.15 * (spread == 2)
    populations = [population(own, size, breaks=[4 + 6 * i]) for i, own in enumerate(spectra)]
    assert_plain(
        joint_of(counts, rng.uniform(0, 3, (3, size)), populations, exposures, masks, TABLE)
    )


@pytest.mark.parametrize(
    ("counts", "means", "law"),
    [
        ((3000, 900), (5, 2), (1e-3, (2.2, 0), (20,))),
        ((2900, 1100), (2800, 1200), (1e-3, (2.2, 0), (20,))),
        ((700, 800), (0, 0), (1e-3, (2.2, 0), (20,))),
        ((700, 800), (0, 790), (1e-3, (30, 0), (2,))),
        ((0, 1200), (1e-8, 1e-8), (1e4, (4, 1.9), (0.5,))),
        ((150, 60), (1e-3, 1e-3), (1e-30, (60, -5), (0.01,))),
        ((90, 100), (3, 2), (1e9, (4, 1.9), (0.1,))),
        ((239, 0), (1e6, 1), (1, (2.5, 0), (3,))),
    ],
)
@pytest.mark.slow
def test_bright_pixels_stay_in_range(counts, means, law):
    joint = joint_of(np.c_[list(counts)], np.c_[list(means)], [population((0.7, 0.3), 1, *law)])
    assert_plain(joint)
    assert joint.value_and_gradient(())[0] == pytest.approx(joint(()), rel=1e-12)


@pytest.mark.parametrize(
    ("counts", "means", "index"),
    [
        ((400, 3), (5, 2), 2.2),
        ((580, 1), (570, 1), 3),
        ((300, 2), (0, 0), 50),
        ((9, 60), (0, 0), 3),
    ],
)
def test_bright_pixels_of_two_spectra_stay_in_range(counts, means, index):
    populations = [population(own, 1, 1e-3, (index, 0), (0.3,)) for own in ((0.9, 0.1), (0.2, 0.8))]
    assert_plain(joint_of(np.c_[list(counts)], np.c_[list(means)], populations))


def test_counts_where_nothing_shines_are_impossible():
    shares, arguments = population((0.5, 0.5), 2)
    dark = [(shares, arguments | {"template": np.array([0.0, 1.0])})]
    assert joint_of([[1, 0], [2, 0]], np.c_[[1, 0]], dark)(()) == -np.inf
    assert_plain(joint_of([[1, 3], [0, 2]], np.c_[[1, 0]], dark))


mild_populations = st.lists(
    st.tuples(
        st.lists(log_uniform(0.02, 1), min_size=3, max_size=3),
        log_uniform(1e-3, 0.1),
        laws(steepest=12, brightest=9, faintest=1.5, breaks=(0.3, 3), most=1),
    ),
    min_size=1,
    max_size=2,
)
some_counts = st.lists(st.integers(0, 12), min_size=3, max_size=3)
some_means = st.lists(log_uniform(1e-2, 5), min_size=3, max_size=3)


def as_populations(drawn, bands=slice(None)):
    return [
        (shares[bands], {"template": [1.0], "norm": norm, "indices": law[0], "breaks": law[1]})
        for shares, norm, law in drawn
    ]


@settings(max_examples=12)
@given(mild_populations, some_counts, some_means, st.sampled_from([None, TABLE]))
def test_summing_over_a_bands_count_leaves_the_likelihood_without_it(drawn, counts, means, psf):
    without = joint_of(
        np.c_[counts[:2]], np.c_[means[:2]], as_populations(drawn, slice(2)), psf=psf
    )
    whole = joint_of(np.c_[counts], np.c_[means], as_populations(drawn), psf=psf)
    logs = [whole.with_counts({"b2": [count]})(()) for count in range(130)]
    # The terms that are left out fall as a power of the count.
    left_out = 130 * np.exp(logs[-1] - without(()))
    assert logsumexp(logs) == pytest.approx(without(()), abs=1e-9 + left_out)


@settings(max_examples=30)
@given(laws(steepest=20, breaks=(1e-2, 1e3)), log_uniform(1e-6, 10), st.integers(0, 2**31))
def test_one_band_is_the_likelihood_of_its_map(law, norm, seed):
    rng = np.random.default_rng(seed)
    sky = flat_sky(rng.poisson(rng.gamma(0.3, 80, 60)), rng.uniform(1, 1.3, 60))
    model = Model(
        flat=Poissonian(rng.uniform(0, 9, 60), Uniform(0, 2)),
        ps=PointSources(rng.uniform(0, 2, 60), LogUniform(1e-7, 20), *law),
    )
    single = nptf.Likelihood(sky, model, FERMI_TABLE)
    joint, theta = JointLikelihood({"only": single}, "all", same_sources=True), [1, np.log10(norm)]
    (value, gradient), wanted = joint.value_and_gradient(theta), single.value_and_gradient(theta)
    assert value == pytest.approx(wanted[0], rel=1e-9)
    np.testing.assert_allclose(gradient, wanted[1], rtol=1e-6, atol=1e-6)


@settings(max_examples=6)
@given(mild_populations, some_means, st.sampled_from([None, TABLE]), st.integers(0, 2**31))
def test_simulated_counts_follow_p(drawn, means, psf, seed):
    size, means, exposures = 60_000, np.c_[means[:2]] / 3, np.c_[[1.0, 3.0]]
    few = [(own[:2], one | {"norm": 5 * one["norm"]}) for own, one in as_populations(drawn)]
    many = [(own, one | {"template": np.ones(size)}) for own, one in few]
    maps = nptf.simulate(joint_of(np.zeros((2, size)), means, many, exposures, psf=psf), seed=seed)
    one, cells = joint_of(np.zeros((2, 1)), means, few, exposures, psf=psf), list(np.ndindex(7, 7))
    expected = size * np.exp([one.with_counts({"b0": [a], "b1": [b]})(()) for a, b in cells])
    observed = np.array([np.sum((maps["b0"] == a) & (maps["b1"] == b)) for a, b in cells])
    common = expected > 10
    common[np.flatnonzero(common)[expected[common].argmin()]] = False
    pooled = (np.append(each[common], size - each[common].sum()) for each in (observed, expected))
    assert stats.chisquare(*pooled).pvalue > 1e-5


def spectra_of(band):
    index, reference = Uniform(1.5, 3), (EDGES[0], EDGES[-1])
    return {
        "power law": nptf.PowerLawSpectrum(index, band, reference),
        "cutoff": nptf.CutoffSpectrum(index, LogUniform(2, 30), band, reference),
        "log parabola": nptf.LogParabolaSpectrum(index, Uniform(0, 0.5), band, reference),
        "free": nptf.FreeSpectrum(Dirichlet(2), band, EDGES),
    }


def free_fit(spectra, shape=parts.MAPS["a"], law=None, psfs=(None,) * 3, brightest=0, **options):
    """Three bands on a small sphere, each with a mask and an exposure of its own."""
    rng, bins = np.random.default_rng(2), {}
    law = law or {"indices": [Uniform(2.2, 5), 0.5], "breaks": [Uniform(3, 15)]}
    for place, band in enumerate(itertools.pairwise(EDGES)):
        counts = rng.binomial(parts.SKY.counts.astype(int), 0.5 - 0.15 * place)
        counts[np.flatnonzero(parts.KEPT)[-1]] += brightest
        mask = parts.SKY.mask | (np.arange(768) // 40 == 4 + place)
        sky = nptf.Sky(counts, parts.SKY.exposure * rng.uniform(1, 1.03, 768), mask)
        populations = {
            f"p{i}": PointSources(
                shape, nptf.ExpectedCounts(Uniform(50, 900)), **law, spectrum=spectra_of(band)[kind]
            )
            for i, kind in enumerate(spectra)
        }
        model = Model(flat=Poissonian(parts.MAPS["b"], Uniform(0.1, 3)), **populations)
        bins[f"b{place}"] = nptf.Likelihood(sky, model, psfs[place])
    return JointLikelihood(bins, list(populations), same_sources=True, **options)


def inner_point(joint):
    return joint.prior_transform(np.random.default_rng(3).uniform(0.3, 0.7, joint.ndim))


@pytest.mark.parametrize("brightest", [0, 90])
@pytest.mark.parametrize(
    "spectra", [["power law"], ["cutoff"], ["free"], ["log parabola", "free"]], ids="+".join
)
def test_the_gradient_of_each_spectrum(spectra, brightest):
    joint = free_fit(spectra, psfs=[TABLE] * 3, brightest=brightest)
    parts.assert_gradient(joint, inner_point(joint))


@pytest.mark.parametrize(
    ("shape", "law"),
    list(zip(parts.SHAPES, itertools.cycle(parts.LAWS), strict=False)),
)
@pytest.mark.slow
def test_every_shape_and_law(shape, law):
    joint = free_fit(["power law"], parts.SHAPES[shape], parts.LAWS[law])
    theta = inner_point(joint)
    parts.assert_gradient(joint, theta, 2e-4 if "jump" in law or "escape" in law else 1e-5)
    assert_plain(joint, theta)


def test_threads_and_pickling_change_nothing():
    joint = free_fit(["cutoff", "free"], brightest=90, threads=1)
    value, gradient = joint.value_and_gradient(theta := inner_point(joint))
    for other in (joint.with_threads(3), pickle.loads(pickle.dumps(joint))):
        assert other.same_sources and other.value_and_gradient(theta)[0] == value
        np.testing.assert_array_equal(other.value_and_gradient(theta)[1], gradient)


def test_a_population_may_be_absent_from_a_band():
    rng, flat = np.random.default_rng(4), Poissonian(np.ones(30), 1.5)
    ps = PointSources(np.ones(30), 0.05, [3, 0], [6], spectrum=0.5)
    models = [Model(flat=flat, ps=ps), Model(flat=flat), Model(flat=flat, ps=ps)]
    bins = {
        f"b{i}": nptf.Likelihood(flat_sky(rng.poisson(2, 30), 1, rng.random(30) < 0.4), model)
        for i, model in enumerate(models)
    }
    assert_plain(JointLikelihood(bins, same_sources=True))


@pytest.mark.slow
def test_zones_and_unequal_psfs_have_gradients():
    narrow = nptf.psf.gaussian(2, nside=parts.NSIDE, nodes=4)
    zoned = nptf.psf.by_zone(np.arange(768) // 384, [narrow, parts.wide_psf()])
    for psfs in ([parts.wide_psf(), zoned, narrow], [TABLE, FERMI_TABLE, None]):
        joint = free_fit(["power law", "cutoff"], psfs=psfs)
        parts.assert_gradient(joint, inner_point(joint))


def two_bands(first=None, second=None, sky=None, shared="all", **options):
    def sources(changes):
        usual = {"template": np.ones(48), "norm": Uniform(0, 1), "indices": [3, 0], "breaks": [5]}
        return Model(ps=PointSources(**usual | (changes or {})))

    plain = nptf.Sky(np.ones(48), 1)
    bins = {
        "low": nptf.Likelihood(plain, sources(first)),
        "high": nptf.Likelihood(sky or plain, sources(second)),
    }
    return JointLikelihood(bins, shared, **{"same_sources": True} | options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sky": nptf.Sky(np.ones(192), 1), "second": {"template": np.ones(192)}}, "resample"),
        ({"sky": nptf.Sky(np.ones(48), 1, nest=True)}, "NESTED.*resample"),
        ({"sky": flat_sky(np.ones(48))}, "different size.*resample"),
        ({"shared": ()}, "low.ps.norm and high.ps.norm are separate: add 'ps'"),
        ({"second": {"template": np.arange(48.0)}}, "ps has other values of its template"),
        ({"second": {"break_units": "flux"}, "sky": nptf.Sky(np.ones(48), 2)}, "values of its law"),
        ({"second": {"indices": [4, 0]}, "shared": "ps.norm"}, "ps.index_1 is one parameter"),
        ({"second": {"indices": [3, 1, 0], "breaks": [5, 1]}}, "ps.index_2|other parameters"),
        ({"same_sources": "yes"}, "True or False"),
    ],
)
def test_bands_that_cannot_hold_the_same_sources_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        two_bands(**arguments)


def test_what_cannot_be_afforded_is_refused():
    three = [population(shares, 2) for shares in (SOFT, HARD, (1, 1, 1))]
    with pytest.warns(nptf.FitWarning, match="two spectra at most.*takes p2 for smooth light"):
        joint_of(np.ones((3, 2)), 1, three)
    with pytest.raises(InputError, match=r"pixel 1 has 900 counts.*600.*two spectra"):
        joint_of([[0, 300]] * 3, 1, three[:2])
    with pytest.raises(InputError, match=r"pixel 0 has 120,000 counts.*100,000"):
        joint_of(np.ones((3, 2)), 1, three[:1]).with_counts({"b0": [119_998, 0]})


def test_populations_with_one_spectrum_count_as_one():
    index, bins = Shared("index", Uniform(1, 3)), {}
    for band in itertools.pairwise(EDGES):
        populations = {
            name: PointSources(**population(SOFT, 2)[1], spectrum=spectrum)
            for name, spectrum in {
                "a": nptf.PowerLawSpectrum(index, band, (1, 20)),
                "b": nptf.PowerLawSpectrum(index, band, (2, 5)),
                "c": nptf.PowerLawSpectrum(2, band, (1, 20)),
            }.items()
        }
        bins[str(band)] = nptf.Likelihood(flat_sky([2, 3]), Model(populations))
    joint = JointLikelihood(bins, "all", same_sources=True)
    assert_plain(joint, [2.4])
    parts.assert_gradient(joint, np.array([2.4]))


def test_the_product_warns_only_of_overlapping_bands_that_share_a_population(recwarn):
    two_bands(shared=(), same_sources=False)
    half = np.arange(48) < 24
    model = two_bands().bins["low"].model
    regions = {str(i): nptf.Likelihood(nptf.Sky(np.ones(48), 1, half == i), model) for i in (0, 1)}
    JointLikelihood(regions, "all")
    assert not recwarn.list
    finer = {"sky": nptf.Sky(np.ones(192), 1), "second": {"template": np.ones(192)}}
    for arguments in ({}, finer):
        with pytest.warns(nptf.FitWarning, match="low and high overlap.*ps.*same_sources=False"):
            two_bands(same_sources=False, **arguments)
    assert two_bands(same_sources=None).same_sources
    assert not JointLikelihood(regions, "all").same_sources
    with pytest.raises(nptf.InputError, match=r"must hold the same sources.*same_sources=False"):
        two_bands(same_sources=None, **finer)


@pytest.mark.parametrize("kind", ["power law", "cutoff", "log parabola"])
def test_a_spectrum_is_its_integral(kind):
    from scipy.integrate import quad

    density, spectrum = {
        "power law": (lambda e: e**-2.3, nptf.PowerLawSpectrum(2.3, (30, 90), (1, 100))),
        "cutoff": (
            lambda e: e**-1.2 * np.exp(-e / 0.8),
            nptf.CutoffSpectrum(1.2, 0.8, (30, 90), (1, 100)),
        ),
        "log parabola": (
            lambda e: (e / 10) ** -(2 + 0.4 * np.log(e / 10)),
            nptf.LogParabolaSpectrum(2, 0.4, (30, 90), (1, 100)),
        ),
    }[kind]
    model = Model(flat=Poissonian(np.ones(2), 1, spectrum=spectrum))
    band, whole = (quad(density, *ends, epsabs=0, epsrel=1e-12)[0] for ends in ((30, 90), (1, 100)))
    share = nptf.Likelihood(flat_sky([0, 0]), model).expected_counts(())[0]
    assert share == pytest.approx(band / whole, rel=1e-8, abs=0)


def test_free_shares_add_up_over_a_band_and_need_its_edges():
    model = Model(flat=Poissonian(np.ones(1), spectrum=nptf.FreeSpectrum(SOFT, (2, 20), EDGES)))
    assert nptf.Likelihood(flat_sky([0]), model).expected_counts(())[0] == pytest.approx(0.4)
    with pytest.raises(InputError, match="begins and ends on them"):
        nptf.FreeSpectrum(Dirichlet(), (2, 6), EDGES)
    with pytest.raises(InputError, match="must sum to 1"):
        nptf.FreeSpectrum([0.5, 0.5, 0.5], (2, 5), EDGES)
