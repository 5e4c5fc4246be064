"""Priors, units, physical normalisations, shared parameters and energy bins."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats

import nptf_rs as nptf
from nptf_rs import LogUniform, Model, Normal, PointSources, Poissonian, Shared, Uniform
from support import QUICK, flat_sky

RNG = np.random.default_rng(3)
COUNTS, SHAPE, EXPOSURE = (
    RNG.poisson(6, 300),
    RNG.uniform(0.5, 2, 300),
    RNG.uniform(1e10, 1.4e10, 300),
)
MASK = np.arange(300) < 40
SKY = flat_sky(COUNTS, EXPOSURE, MASK)


def likelihood_of(sky=SKY, **components):
    return nptf.Likelihood(sky, Model(components))


def test_parameter_names_and_prior_transform():
    likelihood = likelihood_of(
        ps=PointSources(
            SHAPE,
            LogUniform(1e-4, 1),
            [Normal(5, 0.3), 1, Normal(0, 1, -1, 1.5)],
            [stats.gamma(3, 1), 0.5],
        ),
        dif=Poissonian(SHAPE, Uniform(1, 3)),
    )
    assert likelihood.parameter_names == (
        "dif.norm",
        "ps.norm",
        "ps.index_1",
        "ps.index_3",
        "ps.break_1",
    )
    references = [
        stats.uniform(1, 2),
        stats.uniform(-4, 4),
        stats.norm(5, 0.3),
        stats.truncnorm(-1, 1.5),
        stats.gamma(3, 1),
    ]
    theta = likelihood.prior_transform(np.full((2, 5), [[0.3], [0.9]]))
    np.testing.assert_allclose(theta.T, [prior.ppf([0.3, 0.9]) for prior in references], rtol=1e-12)
    assert likelihood.log_prior(theta[0]) == pytest.approx(
        sum(p.logpdf(t) for p, t in zip(references, theta[0], strict=True))
    )
    assert likelihood.to_physical(theta[0])["ps.norm"] == pytest.approx(10**-2.8)
    np.testing.assert_allclose(likelihood.to_theta(likelihood.to_physical(theta[0])), theta[0])


def test_units_and_relative_breaks_are_the_same_model():
    mean = EXPOSURE[~MASK].mean()
    plain = likelihood_of(a=Poissonian(SHAPE), b=PointSources(SHAPE, 0.1, [3, 1.5, 0], [20, 2]))
    other = likelihood_of(
        a=Poissonian(SHAPE / EXPOSURE, units="flux"),
        b=PointSources(
            SHAPE * EXPOSURE / EXPOSURE.mean(),
            0.1,
            [3, 1.5, 0],
            [20 / mean, 0.1],
            relative_breaks=True,
            break_units="flux",
            units="counts",
        ),
    )
    assert other([]) == pytest.approx(plain([]), rel=1e-12)


def test_nested_order_gives_the_same_fit():
    healpy = pytest.importorskip("healpy")
    counts, shape = RNG.poisson(5, 192), RNG.random(192)
    values = []
    for nest, order in ((False, np.arange(192)), (True, healpy.nest2ring(4, np.arange(192)))):
        sky = nptf.Sky(
            counts[order], 1 + shape[order], nptf.masks.band(4, 20, nest=nest), nest=nest
        )
        values.append(likelihood_of(sky, b=PointSources(shape[order], 1, [3, 0], [4]))([]))
    assert values[0] == pytest.approx(values[1], rel=1e-12)


@pytest.mark.parametrize("indices", [(3.5, 2.0, 0.5), (2.2, 1.0, 1.9)])
def test_physical_norms_give_their_totals(indices):
    mean, breaks = EXPOSURE[~MASK].mean(), (20, 2)

    def density(s):
        n1, n2, n3 = indices
        return (
            (s / 20) ** -n1 if s > 20 else (s / 20) ** -n2 if s > 2 else 0.1**-n2 * (s / 2) ** -n3
        )

    def integral(power, low):
        edges = [low, *(b for b in breaks[::-1] if b > low), np.inf]
        return sum(
            integrate.quad(lambda s: s**power * density(s), *ends)[0]
            for ends in itertools.pairwise(edges)
        )

    # dN/dF in a pixel is A × shape × the reference exposure × B(F × the mean exposure).
    sources = 0.1 * SHAPE[~MASK] * EXPOSURE.mean() / mean
    flux = sources * integral(1, 0) / mean
    norms = [
        nptf.TotalFlux(flux.sum()),
        nptf.ExpectedCounts(flux @ EXPOSURE[~MASK]),
        nptf.SourcesAbove(5 / mean, sources.sum() * integral(0, 5)),
    ]
    plain = likelihood_of(b=PointSources(SHAPE, 0.1, indices, breaks))
    assert plain.expected_counts([]).sum() == pytest.approx(norms[1].value, rel=1e-8)
    for norm in norms:
        assert likelihood_of(b=PointSources(SHAPE, norm, indices, breaks))([]) == pytest.approx(
            plain([]), rel=1e-8
        )


def elaborate_likelihood():
    excess, index = (
        nptf.SharedFlux("excess", LogUniform(1e-8, 1e-6), Uniform(0, 1)),
        Shared("slope", Uniform(2.1, 6)),
    )
    spectrum = nptf.PowerLawSpectrum(Uniform(0, 3), (1, 3), (1, 10))
    return likelihood_of(
        glow=Poissonian(SHAPE, excess),
        flat=Poissonian(
            np.ones(300), nptf.ExpectedCounts(Uniform(0, 900)), spectrum=Uniform(0.5, 1)
        ),
        one=PointSources(
            SHAPE,
            excess,
            [index, Uniform(0, 3), Uniform(-1, 1.5)],
            [Uniform(5, 20), Uniform(0.1, 1)],
            relative_breaks=True,
        ),
        two=PointSources(
            SHAPE[::-1],
            nptf.SourcesAbove(4e-10, LogUniform(1, 100)),
            [index, 1],
            [LogUniform(1e-10, 1e-9)],
            break_units="flux",
            spectrum=spectrum,
        ),
    )


def test_shared_flux_is_split_by_its_fraction():
    likelihood = elaborate_likelihood()
    assert likelihood.parameter_names.count("slope") == 1
    theta = likelihood.prior_transform(np.full(likelihood.ndim, 0.3))
    total = likelihood.to_physical(theta)["excess.flux"]
    for name, share in (("glow", 0.7), ("one", 0.3)):
        assert np.sum(likelihood.expected_counts(theta, name) / EXPOSURE) == pytest.approx(
            share * total
        )


@pytest.mark.parametrize("whole_indices", [False, True])
def test_gradient_by_every_kind_of_parameter(whole_indices):
    likelihood = elaborate_likelihood()
    values = likelihood.to_physical(
        likelihood.prior_transform(np.linspace(0.3, 0.6, likelihood.ndim))
    )
    if whole_indices:
        values |= {"slope": 3, "one.index_2": 2, "one.index_3": 1, "two.spectral_index": 1}
    theta = likelihood.to_theta(values)
    steps = 1e-3 * np.eye(theta.size)
    near, far = (
        (likelihood(theta + n * steps) - likelihood(theta - n * steps)) / 1e-3 for n in (1, 2)
    )
    np.testing.assert_allclose(
        likelihood.value_and_gradient(theta)[1], (8 * near - far) / 12, rtol=1e-6
    )


def test_one_name_with_two_priors_is_refused():
    with pytest.raises(nptf.InputError, match="n is one parameter"):
        likelihood_of(
            a=Poissonian(SHAPE, Shared("n", Uniform(0, 1))),
            b=Poissonian(SHAPE, Shared("n", Uniform(0, 2))),
        )


@pytest.mark.parametrize(
    "norm",
    [
        LogUniform(1e-3, 1),
        nptf.TotalFlux(LogUniform(1e-8, 1e-7)),
        nptf.SourcesAbove(3e-10, Uniform(1, 90)),
    ],
)
def test_two_regions_with_everything_shared_are_the_single_fit(norm):
    model = Model(
        dif=Poissonian(SHAPE, nptf.ExpectedCounts(Uniform(500, 1500))),
        ps=PointSources(SHAPE, norm, [Uniform(2.1, 9), 0.5], [Uniform(2, 20)]),
    )
    low = EXPOSURE < 1.1e10
    parts = {
        name: nptf.Likelihood(flat_sky(COUNTS, EXPOSURE, MASK | half), model)
        for name, half in (("a", low), ("b", ~low))
    }
    joint, single = nptf.JointLikelihood(parts, shared="all"), nptf.Likelihood(SKY, model)
    assert joint.parameter_names == single.parameter_names
    theta = single.prior_transform(RNG.random((5, single.ndim)))
    np.testing.assert_allclose(joint(theta), single(theta), rtol=1e-9)
    np.testing.assert_allclose(
        joint.value_and_gradient(theta[0])[1], single.value_and_gradient(theta[0])[1], rtol=1e-6
    )
    assert nptf.JointLikelihood(parts, ["ps.index_1", "dif"]).ndim == 6


@pytest.mark.slow
def test_a_three_bin_sky_returns_its_spectrum(tmp_path):
    bins = {}
    for name, band, exposure in [
        ("low", (1, 2), 1.0),
        ("mid", (2, 4), 1.5),
        ("high", (4, 20), 2.0),
    ]:
        spectrum = nptf.PowerLawSpectrum(Uniform(1, 4), band, reference=(1, 20))
        bins[name] = likelihood_of(
            flat_sky(np.zeros(3000), exposure),
            flat=Poissonian(np.ones(3000), Uniform(0, 5)),
            ps=PointSources(np.ones(3000), LogUniform(1e-3, 0.1), [4, 0], [40], spectrum=spectrum),
        )
    truth = {
        "low.flat.norm": 3,
        "mid.flat.norm": 2,
        "high.flat.norm": 1,
        "ps.norm": 0.01,
        "ps.spectral_index": 2.2,
    }
    joint = nptf.JointLikelihood(bins, shared=["ps"])
    nptf.sample(joint.with_counts(nptf.simulate(joint, truth, seed=1)), tmp_path, seed=1, **QUICK)
    posterior = nptf.load(tmp_path)
    for name, value in truth.items():
        assert abs(posterior.samples[name].mean() - value) < 4 * posterior.samples[name].std()
    assert posterior.samples["ps.spectral_index"].std() < 0.06
    # The same sources shine in every bin, with the fluxes of the power law.
    low, mid, high = posterior.sources_above(0).row(0)
    assert low == pytest.approx(mid) == high
    intensities, index = posterior.intensities(), posterior.samples["ps.spectral_index"]
    np.testing.assert_allclose(
        intensities["mid.ps"] / intensities["low.ps"], 2 ** (1 - index.to_numpy())
    )
