"""Drawing a counts map from a model, source by source and photon by photon."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ._values import Flags, Floats, Integers
from .errors import InputError
from .likelihood import JointLikelihood
from .likelihood.base import BaseLikelihood, Theta
from .likelihood.energy_bin import EnergyBin
from .model import power_law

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
    rng = np.random.default_rng(seed)
    theta = likelihood._vector(theta)
    values = likelihood._mapping(theta)
    maps = {}
    for bin_name, energy_bin in likelihood._bins.items():
        laws = {name: values[likelihood._spans[bin_name, name]] for name in energy_bin.model}
        # This refuses a θ outside the domain.
        energy_bin.kernel.log_probabilities(values[likelihood._bin_spans[bin_name]].tolist(), 0, 0)
        maps[bin_name] = _simulate_bin(energy_bin, laws, rng)
    return maps if isinstance(likelihood, JointLikelihood) else maps[""]


def _simulate_bin(
    energy_bin: EnergyBin, laws: dict[str, Floats], rng: np.random.Generator
) -> Integers:
    sky = energy_bin.sky
    valid = np.isfinite(sky.exposure) & (sky.exposure > 0)
    for name in laws:
        template = energy_bin.given_template(name)[0]
        valid &= np.isfinite(template) & (template >= 0)
    counts = np.zeros(valid.size, dtype=np.int64)
    mean = np.zeros(np.count_nonzero(valid))
    for name in energy_bin.smooth:
        mean += laws[name][0] * energy_bin.template(name, valid)
    counts[valid] = rng.poisson(np.maximum(mean, 0))
    for name in energy_bin.populations:
        counts += _population_counts(energy_bin, name, laws[name], valid, rng)
    return counts.reshape(sky.shape)


def _population_counts(
    energy_bin: EnergyBin, name: str, law: Floats, valid: Flags, rng: np.random.Generator
) -> Integers:
    """Draws photons at the highest exposure, and keeps each with its pixel's share of that."""
    psf, sky = energy_bin.psf, energy_bin.sky
    factors, abundance = np.zeros((2, valid.size))
    factors[valid] = sky.exposure[valid] / energy_bin.exposure
    amplitude, indices, breaks = power_law.split_law(law)
    abundance[valid] = amplitude * energy_bin.template(name, valid) * factors[valid] / factors.max()
    breaks = breaks * factors.max()

    arrived = np.zeros(valid.size, dtype=np.int64)
    if psf._profile is None:
        for fraction, weight in zip(psf.fractions, psf.weights, strict=True):
            if fraction * weight > 0:
                for pixels, photons in _sources(
                    name, weight * abundance, indices, fraction * breaks, rng
                ):
                    np.add.at(arrived, pixels, photons)
    else:
        surface = psf._surface(sky.shape, sky.nest)
        for pixels, photons in _sources(name, abundance, indices, breaks, rng):
            _check_size(name, photons.sum(dtype=float))
            positions = surface.place(pixels, rng)
            for owners in _repeats(photons):
                distances = psf._profile.radius(rng.random(owners.size))
                landed = surface.pixel(surface.move(positions[owners], distances, rng))
                arrived += np.bincount(landed[landed >= 0], minlength=valid.size)
    return rng.binomial(arrived, factors / factors.max())


def _sources(
    name: str, abundance: Floats, indices: Floats, breaks: Floats, rng: np.random.Generator
) -> Iterator[tuple[Integers, Integers]]:
    """The pixel and photon number of each source with a photon, where dN/dS = `abundance` × B.

    Faint sources may be infinitely many, but their photons are not. So each photon of theirs
    proposes a source, with its siblings, and a source of m photons is kept one time in m.
    """
    for power, low, high in ((1, 0.0, _FAINT), (0, _FAINT, np.inf)):
        shares = power_law.segment_integrals(indices, breaks, power, low, high)
        _check_size(name, abundance.sum() * shares.sum())
        for pixels in _repeats(rng.poisson(abundance * shares.sum())):
            segment = rng.choice(shares.size, pixels.size, p=shares / shares.sum())
            edges = np.clip(np.concatenate([[np.inf], breaks, [0.0]]), low, high)
            means = _power_law_draws(
                power + 1 - indices[segment], edges[segment + 1], edges[segment], rng
            )
            _check_size(name, means.max() / 1e6)
            photons = rng.poisson(means) + power
            kept = rng.random(pixels.size) * photons < 1 if power else photons > 0
            yield pixels[kept], photons[kept]


def _power_law_draws(rate: Floats, low: Floats, high: Floats, rng: np.random.Generator) -> Floats:
    """S between `low` and `high` with density S^(`rate` - 1), measured from the likelier end."""
    with np.errstate(divide="ignore", over="ignore"):
        decay = np.maximum(np.abs(rate), 1e-100)
        distance = -np.log1p(rng.random(rate.size) * np.expm1(-decay * np.log(high / low))) / decay
        return np.where(rate > 0, high, low) * np.exp(np.where(rate > 0, -distance, distance))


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
