"""Small skies with a Gaussian field, and their exact results from the dense covariance."""

import functools

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import nptf_rs as nptf
from nptf_rs import ExpectedCounts, LogUniform, Model, PointSources, Poissonian, Uniform, shapes

SIDE, PIXEL = 10, 0.5
RIDGE = np.repeat(10 + 30 * np.exp(-np.abs(np.linspace(-2, 2, SIDE))), SIDE).reshape(SIDE, SIDE)
AMPLITUDE, LENGTH = LogUniform(0.02, 0.5), LogUniform(0.7, 6)
FIELD_TRUTH = {"gas.norm": 1.0, "gas.amplitude": 0.25, "gas.length": 2.0}
SOURCES_TRUTH = FIELD_TRUTH | {"sources.counts": 500.0}
LIGHT = {"seed": 1, "effective_samples": 100, "progress": False}
NORM = Uniform(0.5, 2)


def image(counts=0.0, side=SIDE):
    return nptf.Sky(np.full((side, side), counts), 1.0, pixel_area=np.radians(PIXEL) ** 2)


def matern(points, length):
    x = np.sqrt(3) * cdist(points, points) / length
    return (1 + x) * np.exp(-x)


def grid_points(side=SIDE):
    return PIXEL * np.column_stack(np.divmod(np.arange(side**2), side))


@functools.cache
def counts():
    """Drawn without the package."""
    rng = np.random.default_rng(1)
    field = np.linalg.cholesky(matern(grid_points(), 2.0)) @ rng.standard_normal(SIDE**2)
    return rng.poisson(RIDGE * np.exp(0.25 * field.reshape(SIDE, SIDE)))


def smooth_fit(amplitude=AMPLITUDE, length=LENGTH, norm=NORM, **options):
    gas = Poissonian(shapes.GaussianField(RIDGE, amplitude, length), norm)
    return nptf.Likelihood(image(counts()), Model(gas=gas), **options)


def fit_with_sources(position=40):
    counts = ExpectedCounts(Uniform(0, 1500))
    sources = PointSources(np.ones_like(RIDGE), counts, [5, 0], [position])
    model = Model(smooth_fit().model, sources=sources)
    empty = nptf.Likelihood(image(), model, nptf.psf.gaussian(0.15, pixel_size=PIXEL))
    return empty.with_counts(nptf.simulate(empty, SOURCES_TRUTH, seed=1))


def exact(counts, mean, covariance, other=0.0, draws=4000):
    """ln of the Poisson likelihood's integral over ln of the factor on `mean`, by importance
    sampling about its peak. Also gives the posterior's mean and spread of that."""
    counts, mean, root = np.ravel(counts), np.ravel(mean), np.linalg.cholesky(covariance)
    white = np.zeros(counts.size)
    for _ in range(15):
        own = mean * np.exp(root @ white)
        curvature = np.eye(white.size) + (root.T * own**2 / (own + other)) @ root
        white += np.linalg.solve(curvature, root.T @ (own * (counts / (own + other) - 1)) - white)
    factor = np.linalg.cholesky(np.linalg.inv(curvature))
    noise = np.random.default_rng(0).standard_normal((draws, white.size))
    points = white + noise @ factor.T
    logs = points @ root.T
    weights = stats.poisson.logpmf(counts, other + mean * np.exp(logs)).sum(axis=1)
    weights += np.sum(noise**2 - points**2, axis=1) / 2 + np.log(factor.diagonal()).sum()
    shares = np.exp(weights - logsumexp(weights))
    center = shares @ logs
    return logsumexp(weights) - np.log(draws), center, np.sqrt(shares @ (logs - center) ** 2)


def exact_smooth(norm, amplitude, length, draws=4000):
    covariance = amplitude**2 * matern(grid_points(), length)
    return exact(counts(), norm * RIDGE, covariance, draws=draws)


FIELD_TOML = """\
[data]
counts = "counts.npy"
exposure = 1
pixel_area = 7.615435494667714e-05

[poissonian.gas]
norm = { uniform = [0.5, 2] }

[poissonian.gas.template]
file = "gas.npy"
field.amplitude = { log_uniform = [0.02, 0.5] }
field.length = { log_uniform = [0.7, 6] }

[sampler]
seed = 1
effective_samples = 100
"""


def write_field_fit(folder, text=FIELD_TOML):
    """The files of `smooth_fit()`."""
    np.save(folder / "counts.npy", counts())
    np.save(folder / "gas.npy", RIDGE)
    (folder / "fit.toml").write_text(text, encoding="utf-8")
    return folder / "fit.toml"
