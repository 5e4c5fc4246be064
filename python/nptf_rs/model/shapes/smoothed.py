"""A shape as the instrument sees it."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arguments.values import digest
from ...errors import InputError
from ...psf.spread import spreading_matrix
from .. import graph
from ..part import Slot, Values
from .cache import recall
from .fixed import own_shape
from .map_sum import MapSum
from .shape import Pixels, Shape


@dataclass(frozen=True, eq=False, repr=False)
class Smoothed(Shape):
    """`shape`, smoothed by the likelihood's PSF. It is for smooth components only.

    Masked pixels within the PSF's reach shine in, so `shape` must be valid there too.
    """

    shape: Any
    kind = "smoothed"

    def __post_init__(self) -> None:
        vars(self)["shape"] = own_shape(self.shape, "the shape to smooth")

    def slots(self) -> Iterable[Slot]:
        return self.shape.slots()

    def check(self, slots: Mapping[str, Slot]) -> None:
        self.shape.check(slots)

    def on(self, pixels: Pixels, values: Values) -> MapSum:
        psf = pixels.psf
        if pixels.is_population:
            raise InputError(f"{pixels.name} is a population, whose shape must not be smoothed")
        if psf.profile is None:
            raise InputError(
                f"to smooth {pixels.name}, the likelihood needs a PSF made from a profile"
            )
        if pixels.allows_gaps:
            return self._on_whole_map(pixels, values)
        matrix = self._matrix(pixels, pixels.indices)
        needed = pixels.reference.copy()
        needed[matrix.indices] = True
        memo = pixels.memo.setdefault(self.kind, {})
        wider = dataclasses.replace(pixels, indices=np.flatnonzero(needed), memo=memo)
        matrix = matrix[:, wider.indices]
        return self.shape.on(wider, values).through(lambda each: graph.matrix_product(matrix, each))

    @staticmethod
    def _matrix(pixels: Pixels, targets: Any) -> Any:
        from scipy.sparse import vstack

        sky, matrices, rows = pixels.sky, [], []
        for psf, inside in pixels.psf.zones(sky.geometry):
            profile, ordered = psf.profile, np.sort(targets[inside[targets]])
            assert profile is not None
            if not ordered.size:
                continue
            radii = digest(ordered, profile.squared_radii, profile.fractions)
            make = functools.partial(
                spreading_matrix, psf.surface(sky.shape, sky.nest), profile, ordered
            )
            matrices.append(recall((sky.geometry, psf.pixel_size, radii), ordered.size, make))
            rows.append(ordered)
        order = np.argsort(joined := np.concatenate(rows))
        return vstack(matrices, format="csr")[order[np.searchsorted(joined[order], targets)]]

    def _on_whole_map(self, pixels: Pixels, values: Values) -> MapSum:
        """A matrix for every pixel would be slow, so masked ones are smoothed as a template is."""
        plain, fitted = self.shape.on(pixels, values).values(), np.flatnonzero(pixels.reference)
        smooth = pixels.psf.smooth(np.nan_to_num(plain).reshape(pixels.sky.shape), pixels.sky.nest)
        smooth = np.where(np.isnan(plain), np.nan, smooth.ravel())
        smooth[fitted] = self._matrix(pixels, fitted) @ plain
        return MapSum.of(smooth)
