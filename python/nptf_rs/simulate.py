"""Drawing a counts map from a model, source by source and photon by photon."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ._values import Flags, Floats, Integers, generator
from .errors import InputError
from .likelihood import JointLikelihood
from .likelihood.base import BaseLikelihood
from .likelihood.fitted_map import FittedMap
from .model.laws import Law
from .model.parameters import Theta
from .model.shapes.field import Field
from .psf import PSF
from .sky import Sky
from .sky.sky import map_on

__all__ = ["simulate"]

MAX_PHOTONS = 1e9
_CHUNK = 1 << 19
# Below this many expected counts, only the sources that give a photon are drawn.
_FAINT = 1.0


def simulate(likelihood: BaseLikelihood, theta: Theta = (), *, seed: Any = None) -> Any:
    """A counts map drawn from the likelihood's model at θ. Its own counts are not used.

    Masked pixels are simulated too, where their exposure and templates are valid. With a PSF made
    from a profile, a source's photons scatter over its neighbours. With a bare table, pixels are
    independent, as the likelihood assumes.

    A `JointLikelihood` gives a map for each bin by name, each with sources of its own.
    """
    rng = generator(seed)
    theta, assembly = likelihood.space.vector(theta), likelihood.assembly
    values, columns, maps = likelihood.space.values(theta), assembly.columns(theta), {}
    for map_name, fitted in likelihood.maps.items():
        # This refuses a θ outside the domain.
        kernel, parameters = assembly.kernel_at(theta, map_name)
        kernel.log_probabilities(parameters, 0, 0)
        shapes = {
            name: assembly.placed[map_name, name].whole_shape(values) for name in fitted.model
        }
        own = {name: columns[assembly.spans[map_name, name]] for name in fitted.model}
        with np.errstate(all="ignore"):
            maps[map_name] = _simulate_map(fitted, shapes, own, rng)
    return maps if isinstance(likelihood, JointLikelihood) else maps[""]


def _simulate_map(
    fitted: FittedMap,
    shapes: dict[str, Floats],
    columns: dict[str, Floats],
    rng: np.random.Generator,
) -> Integers:
    sky = fitted.sky
    valid = np.isfinite(sky.exposure) & (sky.exposure > 0) & ~sky.geometry.is_off_sky()
    for shape in shapes.values():
        valid &= np.isfinite(shape)
    pixels = np.flatnonzero(valid)

    def scaled_template(name: str) -> Floats:
        return (
            columns[name][0] * fitted.template(name, Field.of(shapes[name][valid]), pixels).values()
        )

    counts = np.zeros(valid.size, dtype=np.int64)
    mean = sum(map(scaled_template, fitted.smooth), np.zeros(pixels.size))
    counts[valid] = rng.poisson(np.maximum(mean, 0))
    for name in fitted.populations:
        counts += _population_counts(
            fitted, name, scaled_template(name), columns[name][1:], valid, rng
        )
    return map_on(sky, counts)


def _population_counts(
    fitted: FittedMap,
    name: str,
    template: Floats,
    columns: Any,
    valid: Flags,
    rng: np.random.Generator,
) -> Integers:
    """Draws photons at the highest exposure, and keeps each with its pixel's share of that."""
    psf, sky, law = fitted.psf, fitted.sky, fitted.laws[name]
    factors, abundance = np.zeros((2, valid.size))
    factors[valid] = sky.exposure[valid] / fitted.exposure
    abundance[valid] = template * factors[valid] / factors.max()
    columns = law.stretched(list(columns), factors.max())

    arrived = sum(
        _arrivals(name, own, sky, abundance * inside, law, columns, rng)
        for own, inside in psf.zones(sky.geometry)
    )
    return rng.binomial(arrived, factors / factors.max())


def _arrivals(
    name: str,
    psf: PSF,
    sky: Sky,
    abundance: Floats,
    law: Law,
    columns: Any,
    rng: np.random.Generator,
) -> Integers:
    arrived = np.zeros(abundance.size, dtype=np.int64)
    if psf.profile is None:
        for fraction, weight in zip(psf.fractions, psf.weights, strict=True):
            if fraction * weight > 0:
                for pixels, photons in _sources(
                    name, weight * abundance, law, law.stretched(columns, fraction), rng
                ):
                    np.add.at(arrived, pixels, photons)
        return arrived
    surface = psf.surface(sky.shape, sky.nest)
    for pixels, photons in _sources(name, abundance, law, columns, rng):
        _check_size(name, photons.sum(dtype=float))
        positions = surface.place(pixels, rng)
        for owners in _repeats(photons):
            distances = psf.profile.radius(rng.random(owners.size))
            landed = surface.pixel(surface.move(positions[owners], distances, rng))
            arrived += np.bincount(landed[landed >= 0], minlength=abundance.size)
    return arrived


def _sources(
    name: str, abundance: Floats, law: Law, columns: Any, rng: np.random.Generator
) -> Iterator[tuple[Integers, Integers]]:
    """The pixel and photon number of each source with a photon, where dN/dS = `abundance` × B.

    Faint sources may be infinitely many, but their photons are not. So each photon of theirs
    proposes a source, with its siblings, and a source of m photons is kept one time in m.
    """
    for power, low, high in ((1, 0.0, _FAINT), (0, _FAINT, np.inf)):
        total, draw = law.sampler(columns, power, low, high)
        _check_size(name, abundance.sum() * total)
        for pixels in _repeats(rng.poisson(abundance * total)):
            means = draw(pixels.size, rng)
            _check_size(name, means.max() / 1e6)
            photons = rng.poisson(means) + power
            kept = rng.random(pixels.size) * photons < 1 if power else photons > 0
            yield pixels[kept], photons[kept]


def _repeats(counts: Integers) -> Iterator[Integers]:
    """Each index as often as its count, in pieces of bounded size."""
    ends = np.cumsum(counts)
    total = int(counts.sum())
    for start in range(0, total, _CHUNK):
        yield np.searchsorted(ends, np.arange(start, min(start + _CHUNK, total)), side="right")


def _check_size(name: str, photons: float) -> None:
    if not photons <= MAX_PHOTONS:
        raise InputError(
            f"{name} gives more photons than the {MAX_PHOTONS:.0e} that can be simulated"
        )
