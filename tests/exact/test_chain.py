"""The chain against what is known without it: the PSF's moments, the prior, and the product over
pixels where that is exact."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import exact_cases as cases
import nptf_rs as nptf
import skies
from exact_calibration import counts, on_image
from nptf_rs import LogUniform, PointSources, Poissonian, Uniform, laws, masks, psf
from nptf_rs.exact.blend import Member
from nptf_rs.exact.emitters import lit_first
from nptf_rs.exact.process import Process
from nptf_rs.exact.teams import NO_SOURCES
from parts import LAWS, MAPS, SHAPES, SKY, wide_psf
from support import QUICK, quadrature

EXACT = {"exact": True, "background_test": False, "seed": 1, "live_points": 30, "progress": False}


def process_of(likelihood, theta, resolutions=None):
    return Process([Member(likelihood, np.atleast_2d(theta))], 1, resolutions)


def lists_at(process, count, effort, seed=0):
    start = process.blend.typical_point(), NO_SOURCES
    return process.core.advance(
        start, ([], start[0][None], 0, []), [*effort, 1e6], [count + 20, 5, 1], seed
    )[1][20:]


@pytest.mark.parametrize(
    ("beam", "latitudes", "moments"),
    [
        (lambda: psf.gaussian(0.1812, nside=128), (-90, 90), (0.3201, 0.1341)),
        (
            lambda: psf.double_king(*skies.FERMI, max_radius=5, nside=128),
            (-90, 90),
            (0.385, 0.1998),
        ),
        (lambda: psf.gaussian(0.1812, nside=128), (86, 90), None),
        (lambda: psf.gaussian(1.5, nside=128), (-90, 90), None),
    ],
)
def test_footprints_have_the_psfs_light_and_moments(beam, latitudes, moments):
    flat, rng = np.ones(196608), np.random.default_rng(0)
    sources = PointSources(flat, 1e-12, law=laws.SingleFlux(3000))
    model = nptf.Model(smooth=Poissonian(flat, Uniform(0, 1)), sources=sources)
    likelihood = nptf.Likelihood(nptf.Sky(0 * flat, 1e10), model, beam := beam())
    resolution = process_of(
        on_image(
            4,
            1,
            smooth=Poissonian(np.ones((4, 4)), Uniform(0, 1)),
            sources=dataclasses.replace(sources, template=np.ones((4, 4))),
        ),
        [0.5],
    ).resolutions[0]
    cells = len(resolution.edges) - 1
    resolution = dataclasses.replace(resolution, tables=[], within_rim=0, radii=[[16.0] * cells])
    process = process_of(likelihood, [0.5], [resolution])
    pixels = rng.choice(np.flatnonzero(~masks.outside_latitudes(128, *latitudes)), 1500)
    maps = (
        process.core.render((0, 0), np.array([[0, 0, pixel, *rng.random(2), 10]]), np.ones(1))
        for pixel in pixels
    )
    sums = np.array([[np.sum(own**j) for j in (1, 2, 3)] for own in (m[m > 0] for m in maps)])
    assert np.abs(sums[:, 0] - 1).max() < 4e-3
    errors = 4 * sums.std(axis=0)[1:] / np.sqrt(len(sums))
    expected = moments or (beam.moment(2), beam.moment(3))
    # The pixels near a pole are longer than most.
    assert np.all(
        np.abs(sums.mean(axis=0)[1:] - expected)
        < errors + (0.02 if latitudes[0] > 0 else 0.005) * np.array(expected)
    )


@pytest.mark.parametrize("effort", [(1, 0, 0), (0, 0, 400)], ids=["births", "local moves"])
def test_where_the_counts_say_nothing_the_sources_follow_their_law(effort):
    slope = np.tile(np.linspace(0.5, 2, 8), (8, 1))
    parts = {
        "smooth": Poissonian(1 + 0 * slope, Uniform(0, 2e12)),
        "even": PointSources(1 + 0 * slope, counts(0, 1), [3, 0], [6]),
        "sloped": PointSources(slope, counts(0, 1), [5, -1], [12]),
    }
    parts |= {
        name: dataclasses.replace(parts[name], norm=nptf.ExpectedCounts(25))
        for name in ("even", "sloped")
    }
    likelihood = on_image(8, 0.7, **parts)
    # Cells as for a dark sky, and then a sky so bright that no source shows.
    resolutions = process_of(likelihood, [1.0]).resolutions
    bright = likelihood.with_counts(np.full((8, 8), 1e7))
    process = process_of(bright, [1e7], resolutions)
    lists = lists_at(process, 3000, effort)
    for place, name in enumerate(("even", "sloped")):
        law, columns = parts[name].parts.law, [*parts[name].indices, *parts[name].breaks]
        for low in (2, 6, 12):
            mean = 25 * law.integral(columns, 0, low) / law.integral(columns, 1)
            numbers = np.array([np.sum((own[:, 1] == place) & (own[:, 5] > low)) for own in lists])
            error = np.std(numbers.reshape(30, -1).mean(axis=1)) / np.sqrt(29)
            assert abs(numbers.mean() - mean) < 4 * error + 0.04 * mean
            assert numbers.var() == pytest.approx(numbers.mean(), rel=0.25)
    rows = np.concatenate(lists[::10])
    columns = process.scenes[0].pixels[rows[rows[:, 1] == 1, 2].astype(int)] % 8
    assert np.mean(columns) == pytest.approx(np.average(np.arange(8), weights=slope[0]), abs=0.3)
    assert np.mean(rows[:, 3:5], axis=0) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("exposure", [1e-3, 3e4])
def test_without_exposure_the_chain_returns_the_prior(exposure):
    flat = np.ones((8, 8))
    sky = nptf.Sky(0 * flat, exposure, pixel_area=np.radians(0.1) ** 2)
    law = laws.BrokenPowerLaw([Uniform(3, 5), 0], [LogUniform(1e-9, 1e-8)], units="flux")
    model = nptf.Model(
        smooth=Poissonian(flat, nptf.TotalFlux(nptf.Normal(5e-8, 1e-8, low=0)), units="flux"),
        sources=PointSources(flat, nptf.TotalFlux(Uniform(0, 1e-7)), law=law),
    )
    likelihood = nptf.Likelihood(sky, model, psf.gaussian(0.1, pixel_size=0.1))
    posterior = nptf.sample(likelihood, **EXACT)
    assert posterior.is_trusted and posterior.source_draws().height < 20
    for column, prior in zip(posterior.theta.T, likelihood.priors.values(), strict=True):
        levels = np.linspace(0.1, 0.9, 9)
        assert np.mean(column[:, None] < prior.transform(levels), axis=0) == pytest.approx(
            levels, abs=0.06
        )


def test_an_empty_sky_gives_the_chance_that_no_source_sent_a_photon():
    flat = np.ones((10, 10))
    sources = PointSources(flat, counts(0, 40), law=laws.SingleFlux(4))
    likelihood = on_image(10, 1.0, 2, sources=sources)
    posterior = nptf.sample(likelihood, **EXACT)
    edges = stats.norm.cdf(np.array([[8], [2]]) - (np.arange(200) + 0.5) / 20)
    inside = np.outer(*[edges[0] - edges[1]] * 2)
    rate = np.sum(-np.expm1(-4 * inside)) / 400 / 36 / 4
    assert posterior.samples["sources.counts"].mean() == pytest.approx(1 / rate, rel=0.1)


@pytest.mark.parametrize(
    "law",
    [
        laws.BrokenPowerLaw([2.5, 1.8], [Uniform(5, 20)]),
        pytest.param(laws.SingleFlux(Uniform(5, 15)), marks=pytest.mark.slow),
        laws.LogNormal(Uniform(4, 12), 0.3, highest=25),
    ],
    ids=lambda law: law.kind,
)
def test_without_a_psf_it_agrees_with_the_product(law):
    sky = nptf.Sky(np.zeros(60), np.linspace(0.6e10, 1.4e10, 60), pixel_area=1e-4)
    escape = laws.Threshold(15, 0.2) if law.kind == "broken_power_law" else None
    sources = PointSources(np.linspace(1, 3, 60), counts(10, 300), law=law, escape=escape)
    empty = nptf.Likelihood(sky, nptf.Model(smooth=Poissonian(np.ones(60), 1.5), sources=sources))
    likelihood = empty.with_counts(nptf.simulate(empty, empty.prior_transform([0.5, 0.5]), seed=2))
    posterior = nptf.sample(likelihood, **EXACT, effective_samples=400)
    log_evidence, theta, weights = quadrature(likelihood, 30)
    spread = np.sqrt(weights @ (theta - weights @ theta) ** 2)
    assert np.all(np.abs(posterior.theta.mean(axis=0) - weights @ theta) < 0.2 * spread)
    assert posterior.theta.std(axis=0) == pytest.approx(spread, rel=0.15)
    assert posterior.log_evidence == pytest.approx(log_evidence, abs=0.3)


def assert_shines_as_simulated(likelihood, theta, skies=300):
    """The faint light and the mean of the sources' own make up the mean of `simulate`."""
    process = process_of(likelihood, theta)
    (scene,), point = process.scenes, process.blend.points(np.atleast_2d(theta))[0]
    populations, rng = list(scene.populations()), np.random.default_rng(0)
    terms = [each for own in populations for term in own.terms for each in term]
    means = [scene.smooth_mean(band) for band in range(len(scene.bands))]
    values = iter(process.blend.function([*means, *terms])(point))
    means = [next(values) for _ in means]
    orders = [np.argsort(own) for own in means]
    for own, (_, emitter) in zip(populations, scene.emitters, strict=True):
        numbers = sum(np.outer(next(values), next(values)) for _ in own.terms)
        numbers *= np.arange(len(numbers))[:, None] < scene.reach
        light = np.maximum(numbers, 0) * scene.resolution.fluxes
        # Cells that have one window are drawn together, at 16 random points of each pixel.
        windows = np.sum(scene.resolution.radii, axis=0)
        firsts = np.flatnonzero(np.diff(windows, prepend=0) + np.diff(scene.reach, prepend=0))
        light = np.add.reduceat(light, firsts, axis=1)
        pixels, cells = np.repeat(np.nonzero(light > 1e-6), 16, axis=1)
        places, fluxes = rng.random((pixels.size, 2)), scene.resolution.fluxes[firsts[cells]]
        rows = np.column_stack([0 * pixels, 0 * pixels, pixels, places, fluxes])
        for band, share in enumerate(process.blend.function(emitter.shares)(point)):
            means[band] += process.core.render((0, band), rows, share * light[pixels, cells] / 16)
    drawn = [nptf.simulate(likelihood, theta, seed=seed, only_fitted=True) for seed in range(skies)]
    for name, one, mean, order in zip(scene.bands, scene.maps, means, orders, strict=True):
        maps = np.array([np.ravel(own[name] if name else own)[lit_first(one)] for own in drawn])
        for part in np.array_split(order, 4):
            totals = maps[:, part].sum(axis=1)
            assert (
                abs(totals.mean() - mean[part].sum())
                < 4 * totals.std() / skies**0.5 + 0.015 * totals.mean()
            )


@pytest.mark.slow
@pytest.mark.parametrize("name", [*(f"law {name}" for name in LAWS), *SHAPES])
def test_every_part_shines_as_it_is_simulated(name):
    law = LAWS.get(name.partition(" ")[2], {"law": laws.BrokenPowerLaw([4, 0], [8])})
    sources = PointSources(SHAPES.get(name, MAPS["a"]), nptf.ExpectedCounts(2000), **law)
    parts = {"smooth": Poissonian(MAPS["b"], counts(300, 400)), "sources": sources}
    likelihood = nptf.Likelihood(SKY, nptf.Model(parts), wide_psf())
    assert_shines_as_simulated(
        likelihood, likelihood.prior_transform(np.full(likelihood.ndim, 0.6))
    )


@pytest.mark.parametrize("smooth_shapes", [True, False])
def test_sources_under_the_mask_shine_through_each_zones_psf(smooth_shapes):
    rows, columns = np.indices((24, 24))
    sky = nptf.Sky(
        0.0 * rows,
        1e10 * (1 + columns / 12),
        np.abs(rows - 11.5) < 3,
        pixel_area=np.radians(0.1) ** 2,
    )
    beams = [psf.king(sigma, 3, max_radius=1, pixel_size=0.1) for sigma in (0.04, 0.09)]
    sources = PointSources(np.exp(-np.abs(rows - 11.5) / 2), counts(2000, 4000), [5, 1.5], [6])
    likelihood = nptf.Likelihood(
        sky,
        nptf.Model(sources=sources),
        psf.by_zone(columns // 12, beams),
        smooth_shapes=smooth_shapes,
    )
    assert_shines_as_simulated(likelihood, np.array([3000.0]))


@pytest.mark.parametrize(
    "name", ["tiny", "two_populations", pytest.param("three_bands", marks=pytest.mark.slow)]
)
def test_the_reference_cases(name):
    case, options = cases.SMALL[name], {"seed": 1, "progress": False, "background_test": False}
    posterior = nptf.sample(cases.small_fit(name), exact=True, **options)
    median, width = cases.misses(posterior, case)
    assert posterior.is_trusted and median < 0.25 and width < 0.25
    assert cases.map_miss(posterior, case) < 0.1
    if expected := case["exact"].get("log_bayes_factor"):
        simpler = nptf.sample(cases.small_fit(name, True), exact=False, **options)
        row = nptf.compare(simpler, posterior, progress=False).row(1, named=True)
        assert row["log_bayes_factor"] == pytest.approx(expected, abs=0.3)
        assert row["kind"] == "exact" and row["trusted"] and row["log_evidence"] is None


@pytest.mark.slow
def test_both_modes_of_twin_populations_are_kept():
    flat = np.ones((20, 20))
    twins = {
        name: PointSources(
            flat, nptf.ExpectedCounts(500), law=laws.LogNormal(LogUniform(2, 60), 0.25)
        )
        for name in "ab"
    }
    empty = on_image(20, 0.4, smooth=Poissonian(flat, 0.5), **twins)
    likelihood = empty.with_counts(nptf.simulate(empty, {"a.median": 3, "b.median": 25}, seed=1))
    posterior = nptf.sample(likelihood, **EXACT | QUICK | {"effective_samples": 100})
    samples = posterior.samples
    assert (samples["a.median"] > samples["b.median"]).mean() == pytest.approx(0.5, abs=0.1)
    assert posterior.is_trusted and posterior.modes.height == 2
