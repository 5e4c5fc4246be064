"""Simulated skies for a check, and work on them shared among threads."""

import functools
import math
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import numpy as np

from ..arguments.values import Floats, Integers
from ..errors import InputError
from ..likelihood.base import BaseLikelihood
from ..likelihood.fitted_map import FittedMap
from ..likelihood.input_warnings import dark_pixels
from ..psf.tables import PSF, like_a_gaussian
from ..simulation import Simulator
from .neighbours import Neighbours

T = TypeVar("T")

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
            name: np.flatnonzero(dark_pixels(one)) for name, one in likelihood.maps.items()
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
        """A PSF's far wings can reach pixels where the model expects nothing at all. The data have
        no photons there, or they could not be fitted, and so neither do these skies."""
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


def on_threads(
    work: Callable[[int], T],
    numbers: Iterable[int],
    threads: int,
    seconds: float = math.inf,
    stop: threading.Event | None = None,
) -> dict[int, T]:
    """`work` of those of `numbers` that can begin within `seconds`. Any error sets `stop`."""
    stop, waiting, results, errors = stop or threading.Event(), iter(list(numbers)), {}, []
    deadline = time.monotonic() + seconds

    def serve() -> None:
        for number in waiting:
            results[number] = work(number)
            if stop.is_set() or time.monotonic() > deadline:
                return

    def help_out() -> None:
        try:
            serve()
        except BaseException as error:
            errors.append(error)
            stop.set()

    helpers = [threading.Thread(target=help_out, daemon=True) for _ in range(threads - 1)]
    try:
        for helper in helpers:
            helper.start()
        serve()
        for helper in helpers:
            helper.join()
    except BaseException:
        stop.set()
        if errors:
            raise errors[0] from None
        raise
    if errors:
        raise errors[0]
    return dict(sorted(results.items()))
