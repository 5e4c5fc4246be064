"""A population's sources, and where their photons land."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.values import MAX_PHOTONS, Floats, Integers, repeats
from ..errors import TooBrightError
from ..model.laws import Law
from ..psf.bands import paired_tables
from ..psf.tables import PSF
from ..sky import Sky
from .sight_lines import Sampler, SightLines

# Below this many expected counts, only the sources that give a photon are drawn.
_FAINT = 1.0
_GIANTS, _TRIAL = 1000, 100_000


@dataclass(frozen=True)
class Population:
    """dN/dS is `abundance` × the law, for the counts of all bands together."""

    name: str
    law: Law
    columns: Any
    shares: Floats
    """Of a source's photons, for each band."""
    pixels: Integers
    abundance: Floats
    least_shares: Floats | None = None
    """For each band and pixel, the share of the PSF that is too near to matter."""
    sight_lines: SightLines | None = None
    """For a law whose sources lie at many distances."""

    def arrivals(
        self, psfs: Sequence[PSF], scales: np.ndarray, sky: Sky, rng: np.random.Generator
    ) -> Iterator[tuple[int, Integers]]:
        """A band, and the pixel of each of some photons in it, which is -1 off the map."""
        if any(psf.profile is None for psf in psfs):
            yield from self._unscattered(psfs, rng)
            return
        surface, profiles = (
            psfs[0].surface(sky.shape, sky.nest),
            [p.profile for p in psfs if p.profile],
        )
        least = self.least_shares
        if least is None:
            least = np.zeros((len(psfs), self.pixels.size))
        for places, photons in self._sources(self.abundance, self.columns, rng):
            by_band, nearest = _split(photons, self.shares, rng), least.take(places, axis=1)
            far = np.flatnonzero(nearest > 0)
            by_band.put(far, rng.binomial(by_band.take(far), 1 - nearest.take(far)))
            seen = np.flatnonzero(by_band.any(axis=0))
            frames = surface.frames(self.pixels[places[seen]], rng)
            depths = -np.log1p(-nearest.take(seen, axis=1)).astype(np.float32)
            for band, profile in enumerate(profiles):
                for owners in repeats(by_band[band][seen]):
                    distances = scales[band] * profile.radii_beyond(depths[band].take(owners), rng)
                    yield band, surface.land(frames.take(owners, axis=1), distances, rng)

    def _unscattered(
        self, psfs: Sequence[PSF], rng: np.random.Generator
    ) -> Iterator[tuple[int, Integers]]:
        """Each pixel has sources of its own, as the likelihood assumes."""
        fractions, numbers = paired_tables(psfs)
        for by_band, number in zip(fractions.T * self.shares, numbers, strict=True):
            if number * (fraction := by_band.sum()) > 0:
                columns = self.law.stretched(self.columns, fraction)
                for places, photons in self._sources(
                    number / fraction * self.abundance, columns, rng
                ):
                    for band, own in enumerate(_split(photons, by_band / fraction, rng)):
                        yield from ((band, self.pixels[places[each]]) for each in repeats(own))

    def _sources(
        self, abundance: Floats, columns: Any, rng: np.random.Generator
    ) -> Iterator[tuple[Integers, Integers]]:
        """The place among `pixels` and the photon number of each source with a photon.

        Faint sources may be infinitely many, but their photons are not. So each photon of theirs
        proposes a source, with its siblings, and a source of m photons is kept one time in m.
        """
        samplers = {
            power: self._sampler(columns, power, low, high)
            for power, low, high in ((1, 0.0, _FAINT), (0, _FAINT, np.inf))
        }
        for total, draw in samplers.values():
            self._check_total(abundance * total, draw)
        for power, (total, draw) in samplers.items():
            for places in self._places(abundance * total, rng):
                means = draw(places, rng)
                self._check_size(means.max() / 1e6)
                photons = rng.poisson(means) + power
                self._check_size(photons.sum(dtype=float))
                kept = rng.random(places.size) * photons < 1 if power else photons > 0
                yield places[kept], photons[kept]

    def _sampler(self, columns: Any, power: int, low: float, high: float) -> Sampler:
        if self.sight_lines is not None:
            return self.sight_lines.sampler(columns, power, low, high)
        total, draw = self.law.sampler(columns, power, low, high)
        return total, lambda places, rng: draw(places.size, rng)

    def _places(self, means: Floats, rng: np.random.Generator) -> Iterator[Integers]:
        """Each place a Poisson number of times. Few sources are faster dealt out than counted."""
        if self.least_shares is None or not 0 < (total := means.sum()) < means.size / 4:
            yield from repeats(rng.poisson(means))
        elif count := rng.poisson(total):
            ends = np.cumsum(means)
            yield np.searchsorted(ends[:-1], np.sort(rng.random(count)) * ends[-1], side="right")

    def _check_total(self, numbers: Floats, draw: Any) -> None:
        """A trial of many sources tells what all will give, but for any giant in it."""
        self._check_size(number := numbers.sum())
        if number > _TRIAL:
            rng = np.random.default_rng(0)
            means = draw(rng.choice(numbers.size, _TRIAL, p=numbers / number), rng)
            self._check_size(number * np.minimum(means, MAX_PHOTONS / _GIANTS).mean())

    def _check_size(self, photons: float) -> None:
        if not photons <= MAX_PHOTONS:
            raise TooBrightError(
                f"{self.name} gives more photons than the {MAX_PHOTONS:.0e} that can be simulated"
            )


def _split(photons: Integers, shares: Floats, rng: np.random.Generator) -> Integers:
    """With a row for each band."""
    return photons[None] if shares.size == 1 else rng.multinomial(photons, shares).T
