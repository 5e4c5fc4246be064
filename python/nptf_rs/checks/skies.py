"""Simulated skies for a check."""

import functools
from collections.abc import Mapping

import numpy as np

from ..arguments.values import Floats, Integers
from ..errors import InputError
from ..likelihood.base import BaseLikelihood
from ..likelihood.fitted_map import FittedMap
from ..likelihood.input_warnings import dark_pixels
from ..psf.tables import PSF, like_a_gaussian
from ..simulation import Simulator
from .neighbours import Neighbours

_MAX_CUT_PIXELS = 30
# Two pixels are taken to share no source beyond this many times the PSF's 95% radius.
_REACH = 1.5

STAND_IN = (
    "The PSF is a bare table, which does not say where photons land, so the simulated skies have a "
    "Gaussian PSF with the same Σf². Give the PSF's profile for its own wings."
)


class Skies:
    """A likelihood's own model, with the correlations between pixels that its PSF makes."""

    def __init__(self, likelihood: BaseLikelihood) -> None:
        if not isinstance(likelihood, BaseLikelihood):
            raise InputError(f"expected a likelihood, not {type(likelihood).__name__}")
        zones = [
            (psf, one.sky.geometry)
            for one in likelihood.maps.values()
            for psf, _ in one.psf.zones(one.sky.geometry)
            if one.populations
        ]
        self.are_correlated = any(psf.profile or psf.lights_several_pixels for psf, _ in zones)
        stand_ins: dict[PSF, PSF] = {
            psf: like_a_gaussian(psf, geometry)
            for psf, geometry in zones
            if psf.profile is None and self.are_correlated and geometry.is_placed
        }
        self._is_possible = all(psf.profile or psf in stand_ins for psf, _ in zones)
        self.has_stand_in = any(psf.lights_several_pixels for psf in stand_ins)
        self._space, self._assembly, self._stand_ins = (
            likelihood.space,
            likelihood.origin,
            stand_ins,
        )
        self._dark = {
            name: np.flatnonzero(dark_pixels(one)[one.kept])
            for name, one in likelihood.maps.items()
        }
        self._simulator = Simulator(likelihood.origin, only_fitted=True, stand_ins=stand_ins)

    def check_is_possible(self) -> None:
        """That they can have those correlations."""
        if not self._is_possible:
            raise InputError(
                "a correction needs to know where photons land: give HEALPix maps or a 2-D array"
            )

    @functools.cached_property
    def neighbours(self) -> Neighbours:
        def reach(one: FittedMap) -> float:
            psfs = (self._stand_ins.get(psf, psf) for psf, _ in one.psf.zones(one.sky.geometry))
            radii = [psf.profile.radius(0.95) for psf in psfs if psf.profile and one.populations]
            return _REACH * float(np.max(radii, initial=0.0))

        maps = self._assembly.maps
        return Neighbours(self._assembly, {name: reach(one) for name, one in maps.items()})

    def draw(self, theta: Floats, rng: np.random.Generator) -> dict[str, Integers]:
        """The counts of each map's unmasked pixels.

        A PSF's far wings can reach pixels where the model expects nothing at all. The data have no
        photons there, or they could not be fitted, and so neither do these skies.
        """
        counts = self._simulator.draw(theta, rng)
        for name, dark in self._dark.items():
            counts[name][dark] = 0
        return counts

    def draw_with_new_fields(self, theta: Floats, rng: np.random.Generator) -> dict[str, Integers]:
        return self.draw(self._space.completed(theta, rng), rng)


def like_the_data(
    counts: Mapping[str, Integers], likelihood: BaseLikelihood
) -> dict[str, Integers] | None:
    """A heavy tail now and then gives a source that the data plainly lack, and that is slow. Its
    core is cut down, which changes a score little. If that is many pixels, there is no such sky."""
    limits = {name: max(20 * one.brightest, 1000) for name, one in likelihood.maps.items()}
    if sum(np.sum(counts[name] > limit) for name, limit in limits.items()) > _MAX_CUT_PIXELS:
        return None
    return {name: np.minimum(counts[name], limit) for name, limit in limits.items()}
