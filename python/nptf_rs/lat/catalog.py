"""A catalog as an observation sees it."""

import functools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from ..arguments.doubts import keeps_doubts
from ..arguments.messages import unknown
from ..arguments.units import ANGLE
from ..arguments.values import Floats, Integers, number
from ..errors import InputError
from ..psf.tables import PSF
from ..runtime.files import as_path
from ..sky import SkyMap, frames, masks
from ..sky.maps import MapLike, mask_on_geometry
from ..sky.overlaps import centers
from .band_data import BandData
from .catalog_file import Sources
from .plain_data import PlainData

# A source is left out of the template if less than this share of its photons can reach the map.
_NEGLIGIBLE = 1e-3
_POINTS = 3e7
_GOLDEN = np.pi * (5**0.5 - 1)


class Catalog:
    """A 3FGL, 3FHL or 4FGL file, on any map's pixels. `Observation.catalog` makes one too.

    A mask by radius needs only the pixels, and fluxes also the energies. A template needs a `Sky`
    and a PSF.

    Args:
        path: Of its FITS file.
        pixels: An nside, a `Sky` or a map.
        psf: For a template, or a mask by containment.
        energies: The ends of the band in GeV, if the `Sky` or the map does not state them.
    """

    @keeps_doubts()
    def __init__(
        self,
        path: str | os.PathLike[str],
        pixels: Any,
        psf: PSF | None = None,
        *,
        energies: Any = None,
    ) -> None:
        self._data = pixels if isinstance(pixels, BandData) else PlainData(pixels, psf, energies)
        self._sources = Sources.read(as_path(path))
        self._directions = frames.directions(self._sources.lon, self._sources.lat)

    @property
    def sources(self) -> pl.DataFrame:
        """Each one's `name`, Galactic `lon` and `lat`, `extent` in degrees, and `pixel` or -1."""
        own = self._sources
        columns = {"name": own.names, "lon": own.lon, "lat": own.lat, "extent": own.extents}
        return pl.DataFrame(columns | {"pixel": self._pixels})

    @functools.cached_property
    def _pixels(self) -> Integers:
        return self._data.geometry.pixels_at(self._directions)

    def _rows(self, names: Sequence[str] | str | None) -> Integers:
        known = {name: row for row, name in enumerate(self._sources.names)}
        chosen = list(known) if names is None else [names] if isinstance(names, str) else names
        for name in (name for name in chosen if name not in known):
            raise InputError(str(unknown("source", name, known)).partition(" The choices")[0])
        return np.array([known[name] for name in chosen], dtype=np.int64)

    @keeps_doubts()
    def mask(
        self,
        radius: float | None = None,
        *,
        containment: float | None = None,
        extended: bool = False,
        names: Sequence[str] | str | None = None,
    ) -> SkyMap:
        """A disc around each source, or each of `names`.

        Args:
            radius: In degrees.
            containment: In its place, the share of the PSF that a disc holds, from 0 to 1.
            extended: Whether to add each source's own size.
            names: The catalog's names of the sources. By default it takes all.
        """
        if (radius is None) == (containment is None):
            raise InputError("a catalog's mask needs a radius or a containment, and not both")
        if containment is not None:
            radius = self._data.containment_radius(containment)
        own, rows = self._sources, self._rows(names)
        radii = number(radius, "radius", unit=ANGLE) + extended * own.extents[rows]
        return masks.discs(self._data, own.lon[rows], own.lat[rows], radii)  # type: ignore[return-value]

    def _spectra(self, rows: Integers) -> Floats:
        """The flux at each of the band's nodes."""
        band = self._data.band
        try:
            band.check_within(*self._sources.energies)
        except InputError as error:
            raise InputError(f"{self._sources.path}: {error}") from None
        energies, weights = band.quadrature()
        return self._sources.spectra(rows, energies) * weights

    def fluxes(self, mask: MapLike | None = None) -> Floats:
        """In the band, of the sources in the pixels with counts that `mask` leaves. Without one,
        a `Sky` gives its own.

        Args:
            mask: True where a pixel is left out.
        """
        hidden = self._data.hidden()
        if mask is not None:
            hidden = self._data.counts.gaps.ravel()
            hidden = hidden | mask_on_geometry(mask, self._data.geometry, "the mask")
        return self._spectra(np.flatnonzero(~np.append(hidden, True)[self._pixels])).sum(axis=1)

    @keeps_doubts()
    def template(self, names: Sequence[str] | str | None = None) -> SkyMap:
        """The expected counts of all sources, or of `names`. An extended one is a uniform disc.

        Args:
            names: The catalog's names of the sources. By default it takes all.
        """
        from scipy.spatial import KDTree

        data, rows = self._data, self._rows(names)
        known = np.flatnonzero(~data.exposure.gaps.ravel())
        tree = KDTree(centers(data.geometry)[known], balanced_tree=False)
        chords, nearest = tree.query(self._directions[rows])
        reach = data.containment_radius(1 - _NEGLIGIBLE) + self._sources.extents[rows]
        is_near = chords < np.radians(reach) + data.geometry.side
        rows, homes = rows[is_near], known[nearest[is_near]]
        spectra, total = self._spectra(rows), np.zeros(data.geometry.size + 1)
        photons = spectra * data.exposures_in(homes)
        count = int(np.clip(_POINTS / max(rows.size, 1), 1 << 12, 1 << 16))
        for row, home, own in zip(rows, homes, photons, strict=True):
            if own.sum() > 0:
                landed = data.geometry.pixels_at(self._landings(row, home, own, count))
                np.add.at(total, landed, own.sum() / count / data.exposure.values.flat[home])
        return data.expected_counts(total[:-1] * data.exposure.values.ravel(), self._sources.path)

    def _landings(self, row: int, home: int, photons: Floats, count: int) -> Floats:
        """Directions that cover the source's image evenly."""
        shares, turns, disc = _spiral(count)
        steps = self._data.radii(home, photons, shares) * turns
        if extent := self._sources.extents[row]:
            steps = steps + extent * disc
        center: Any = self._directions[row]
        axes, lengths = np.linalg.svd(center[None])[2][1:], np.radians(np.abs(steps))
        along = steps * (np.radians(1) * np.sinc(lengths / np.pi))
        return (np.vstack([center, axes]).T @ [np.cos(lengths), along.real, along.imag]).T

    def __repr__(self) -> str:
        return f"Catalog({self._sources.kind}, {len(self._sources.names):,} sources)"


@functools.lru_cache(1)
def _spiral(count: int) -> tuple[Any, ...]:
    """A sunflower's shares of the PSF and directions, and as many points of a unit disc."""
    index = np.arange(count) + 0.5
    disc = np.sqrt(index * 2**0.5 % 1) * np.exp(2j * np.pi * 3**0.5 * index)
    return index / count, np.exp(1j * _GOLDEN * index), disc
