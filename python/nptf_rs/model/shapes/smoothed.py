"""A shape as the instrument sees it."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ...arguments.values import Flags, Floats, Integers, digest
from ...errors import InputError
from ...psf.matrices import pooling_matrix, spreading_matrix
from ...psf.tables import PSF
from .. import graph
from ..part import Slot, Values
from .cache import recall
from .fixed import own_shape
from .map_sum import MapSum
from .shape import Pixels, Shape

# From so many pixels on, and this share of the map's, a transform of it all is the faster way.
_MANY_PIXELS, _LARGE_SHARE = 2000, 1 / 40
_KEPT_MAPS = 8
# Every fit of a simulated sky asks for them again.
_transforms: WeakKeyDictionary[PSF, dict[Any, Floats]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False, repr=False)
class Smoothed(Shape):
    """`shape`, smoothed by the likelihood's PSF. It is for a smooth component's map that has not
    been through the PSF. A formula needs none, and is not smoothed twice.

    Masked pixels within the PSF's reach shine in, so a map must be valid there too.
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
        matrix = _matrix(pixels, pixels.indices, is_pooled=False)
        wider = _widened(pixels, matrix.indices)
        matrix = matrix[:, wider.indices]
        return self.shape.on(wider, values).through(lambda each: graph.matrix_product(matrix, each))

    def _on_whole_map(self, pixels: Pixels, values: Values) -> MapSum:
        """A matrix for every pixel would be slow, so masked ones are smoothed as a template is."""
        plain, fitted = self.shape.on(pixels, values).values(), np.flatnonzero(pixels.reference)
        smooth = np.where(np.isnan(plain), np.nan, self._transformed(pixels, plain))
        own = dataclasses.replace(pixels, indices=fitted, allows_gaps=False, memo={})
        smooth[fitted] = self.on(own, values).values()
        return MapSum.of(smooth)

    def _transformed(self, pixels: Pixels, whole: Floats) -> Floats:
        sky = pixels.sky
        return pixels.psf.smooth(np.nan_to_num(whole).reshape(sky.shape), sky.nest).ravel()


class Seen(Smoothed):
    """What `smooth_shapes` makes of a formula, or of a population's template.

    A formula goes on past an image's edge and through any gaps. Sources lie only where the
    simulator puts them, so near those places fewer of their photons arrive.
    """

    def on(self, pixels: Pixels, values: Values) -> MapSum:
        if pixels.allows_gaps:
            return self._on_whole_map(pixels, values)
        assert pixels.have_values is not None
        size, reach = pixels.reference.size, functools.cache(lambda: _Reach(pixels))
        formulas = (part for part in self.shape.family() if getattr(part, "is_formula", False))
        is_whole = pixels.indices.size > max(_MANY_PIXELS, _LARGE_SHARE * size) and not any(
            slot.is_floated for part in formulas for slot in part.slots()
        )
        near = np.arange(size) if is_whole else reach().pixels
        wider = _widened(pixels, near[pixels.have_values(near)])

        def smoothed(each: Any) -> Any:
            # A transform rings, which could turn a sum of signed maps negative.
            if not is_whole or graph.is_free(each) or each.min() < 0:
                return reach().smoothed(each, wider.indices, not pixels.is_population)
            whole = np.full(size, np.nan)
            whole[wider.indices] = each
            return self._transformed(pixels, whole)[pixels.indices]

        summed = self.shape.on(wider, values)
        if not (pixels.is_population and pixels.is_in_counts):
            return summed.through(smoothed)
        # The PSF spreads the sources' flux, and each pixel then has its own exposure.
        before, after = (pixels.sky.exposure[own.indices] for own in (wider, pixels))
        return summed.through(lambda each: smoothed(each / before) * after)

    def _transformed(self, pixels: Pixels, whole: Floats) -> Floats:
        sky, kept = pixels.sky, _transforms.get(pixels.psf, {})
        given = np.nan_to_num(whole) if pixels.is_population else whole
        if sky.nside and np.ptp(given) == 0:
            return given
        if (
            found := kept.get(key := (digest(given), sky.shape, sky.nest, pixels.is_population))
        ) is None:
            found = pixels.psf.smooth(given.reshape(sky.shape), sky.nest, not pixels.is_population)
            _transforms[pixels.psf] = dict([*kept.items(), (key, found)][-_KEPT_MAPS:])
        return found.ravel()


def as_fitted(shape: Shape, smooths_formulas: bool) -> Shape:
    """A smooth component's shape, in which the PSF meets no part twice."""
    if isinstance(shape, Smoothed):
        inner = unsmoothed(shape)
        return Seen(inner) if smooths_formulas and inner.is_formula else Smoothed(inner)
    if shape.is_formula:
        return Seen(shape) if smooths_formulas else shape
    return shape.with_parts(lambda part: as_fitted(part, smooths_formulas))


def unsmoothed(shape: Shape) -> Shape:
    return unsmoothed(shape.shape) if isinstance(shape, Smoothed) else shape.with_parts(unsmoothed)


class _Reach:
    """The pixels whose light reaches some others, and how much of it."""

    def __init__(self, pixels: Pixels) -> None:
        from scipy.sparse import csr_array

        matrix = _matrix(pixels, pixels.indices, is_pooled=True)
        cells, columns = np.unique(matrix.indices, return_inverse=True)
        self._spread = csr_array(
            (matrix.data, columns, matrix.indptr), (matrix.shape[0], cells.size)
        )
        self._pool = pooling_matrix(pixels.psf.surface(pixels.sky.shape, pixels.sky.nest), cells)
        self.pixels = np.unique(self._pool.indices)

    def smoothed(self, values: Any, pixels: Integers, keeps_edges: bool) -> Any:
        """From `values` on some `pixels`. With `keeps_edges`, the others shine as those do."""
        from scipy.sparse import diags_array

        pool, spread = self._pool[:, pixels], self._spread
        if keeps_edges:
            spread = diags_array(1 / np.maximum(spread @ pool.sum(axis=1), 1e-300)) @ spread
        if pool.nnz <= pool.shape[0]:
            return graph.matrix_product(spread @ pool, values)
        return graph.matrix_product(spread, graph.matrix_product(pool, values))


def _widened(pixels: Pixels, others: Integers) -> Pixels:
    needed: Flags = pixels.reference.copy()
    needed[others] = True
    indices = np.flatnonzero(needed)
    memo = pixels.memo.setdefault(digest(indices), {})
    return dataclasses.replace(pixels, indices=indices, memo=memo)


def _matrix(pixels: Pixels, targets: Integers, is_pooled: bool) -> Any:
    """A target that is in no zone of the PSF gets nothing."""
    from scipy.sparse import csr_array, vstack

    sky, matrices, rows = pixels.sky, [], []
    for psf, inside in pixels.psf.zones(sky.geometry):
        profile, ordered = psf.profile, np.sort(targets[inside[targets]])
        assert profile is not None
        if not ordered.size:
            continue
        key = (
            sky.geometry,
            psf.pixel_size,
            digest(ordered, profile.squared_radii, profile.fractions),
        )
        surface = psf.surface(sky.shape, sky.nest)
        make = functools.partial(spreading_matrix, surface, profile, ordered, is_pooled)
        matrices.append(recall((*key, is_pooled), ordered.size, make))
        rows.append(ordered)
    places, joined = np.full(sky.geometry.size, -1), np.concatenate(rows)
    places[joined] = np.arange(joined.size)
    return vstack([*matrices, csr_array((1, matrices[0].shape[1]))], format="csr")[places[targets]]
