"""One of each shape and law, and the checks that every one of them must pass."""

import functools

import numpy as np
from scipy import stats

import nptf_rs as nptf
from nptf_rs import Dirichlet, LogUniform, Uniform, laws, masks, shapes, templates

NSIDE = 8
_RNG = np.random.default_rng(7)
MAPS = {name: _RNG.uniform(0.2, 2, 768) for name in "abc"}
SKY = nptf.Sky(
    _RNG.poisson(_RNG.gamma(1.5, 4, 768)),
    1e10 * _RNG.uniform(0.9, 1.1, 768),
    masks.band(NSIDE, 5) | masks.outside_ring(NSIDE, outer=80),
)
KEPT = ~SKY.mask
RIPPLES = templates.harmonics(SKY, [(1, 0), (2, -1)])


@functools.cache
def wide_psf():
    return nptf.psf.gaussian(4, nside=NSIDE, nodes=4)


def band(lon, lat, width, tilt):
    return np.exp(-((lat / width) ** 2)) * (1 + tilt * np.sin(np.radians(lon))) + 0.1


def band_gradient(lon, lat, width, tilt):
    peak, wave = np.exp(-((lat / width) ** 2)), np.sin(np.radians(lon))
    return {"width": peak * (1 + tilt * wave) * 2 * lat**2 / width**3, "tilt": peak * wave}


def two_humps(counts, first, ratio):
    return np.exp(-(np.log(counts / first) ** 2) / 0.1) + ratio * counts * np.exp(-counts)


def sharp_end(counts, index, highest):
    return np.where(counts < highest, counts**-index, 0)


_HALO = shapes.NFWSquared(gamma=Uniform(0.2, 2))
_MIXTURE = shapes.Mixture(MAPS, Dirichlet([0.5, 1, 2]))
SHAPES = {
    "mixture": _MIXTURE,
    "nested": shapes.Mixture({"old": _MIXTURE, "halo": _HALO}, Dirichlet(1)),
    "fixed_weights": shapes.Mixture({"a": MAPS["a"], "halo": _HALO}, {"halo": 0.3, "a": 0.7}),
    "modulated_map": shapes.Modulated(MAPS["a"], RIPPLES, [Uniform(-1, 1), 0.2]),
    "modulated_mixture": shapes.Modulated(_MIXTURE, RIPPLES, Uniform(-0.5, 0.5)),
    "nfw": shapes.NFWSquared(Uniform(0.5, 1.5), Uniform(15, 25), Uniform(8, 9)),
    "disk": shapes.Disk(Uniform(0.5, 2), LogUniform(3, 8)),
    "beta": shapes.Beta(Uniform(-20, 10), Uniform(0, 25), Uniform(10, 30), Uniform(0.4, 0.8)),
    "custom": shapes.Custom(band, width=Uniform(10, 50), tilt=Uniform(0, 0.9)),
    "custom_gradient": shapes.Custom(
        band, gradient=band_gradient, width=Uniform(10, 50), tilt=Uniform(0, 0.9)
    ),
}
_BROKEN = laws.BrokenPowerLaw([Uniform(2.2, 5), Uniform(-1, 1.5)], [Uniform(2, 12)])
LAWS = {
    "log_normal": {"law": laws.LogNormal(LogUniform(0.5, 20), LogUniform(1e-3, 0.4))},
    "cutoff": {"law": laws.CutoffPowerLaw(Uniform(-4, 1.9), Uniform(0.5, 10))},
    "single": {"law": laws.SingleFlux(Uniform(1e-10, 2e-9), units="flux")},
    "free_form": {"law": laws.FreeForm([0.5, 2, 6, 30], LogUniform(1e-3, 1))},
    "custom": {"law": laws.Custom(two_humps, first=Uniform(3, 15), ratio=Uniform(0, 2))},
    "custom_jump": {"law": laws.Custom(sharp_end, index=Uniform(0, 1.5), highest=Uniform(4, 20))},
    "threshold": {"law": _BROKEN, "escape": laws.Threshold(Uniform(5, 30), Uniform(0.02, 0.1))},
    "escape_table": {"law": _BROKEN, "escape": laws.EscapeTable([4, 10, 25], [1, 0.6, 0])},
    "escape_function": {"law": _BROKEN, "escape": lambda counts: np.exp(-counts / 15)},
}


def assert_gradient(likelihood, theta, tolerance=1e-5):
    """Against differences of fourth order, in units of each prior's range."""
    ranges = np.array([np.ptp(prior.bounds) for prior in likelihood.priors.values()])
    steps = 2e-4 * np.diag(ranges)
    near, far = (likelihood(theta + n * steps) - likelihood(theta - n * steps) for n in (1, 2))
    expected = (8 * near - far) / (12 * 2e-4)
    value, gradient = likelihood.value_and_gradient(theta)
    assert np.isfinite(value) and abs(value - likelihood(theta)) < 1e-9 * abs(value)
    np.testing.assert_allclose(
        gradient * ranges, expected, rtol=tolerance, atol=tolerance * np.abs(expected).max() / 100
    )


def assert_follows(counts, expected):
    """A χ² test of counts against the expected number of pixels with 0, 1, 2, ..."""
    expected = np.append(expected, counts.size - expected.sum())
    observed = np.bincount(np.minimum(counts, expected.size - 1), minlength=expected.size)
    cells = np.unique(np.cumsum(expected) * 12 // counts.size, return_inverse=True)[1]
    cells = np.minimum(cells, np.flatnonzero(np.bincount(cells, expected) > 20)[-1])
    assert stats.chisquare(np.bincount(cells, observed), np.bincount(cells, expected)).pvalue > 1e-5
