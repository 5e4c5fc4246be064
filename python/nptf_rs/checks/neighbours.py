"""The variance of a sky's score, from the pairs of pixels that one source can light.

Pixels that are farther apart are independent, so their products would add nothing but noise. One
sky then tells as much as many would by their total scores alone.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arguments.values import Floats, Integers
from ..likelihood.assembly import Assembly
from ..sky.cells import cells_of

_MAX_CELLS = 2000
_CELLS_IN_REACH = 3


class Neighbours:
    """Pixels are pooled in cells. `reaches` are in radians, for each map."""

    def __init__(self, assembly: Assembly, reaches: Mapping[str, float]) -> None:
        from scipy.sparse import block_diag, eye_array

        maps = assembly.maps
        scenes = [list(maps)] if assembly.has_same_sources else [[name] for name in maps]
        self._cells: dict[str, tuple[Integers, Integers]] = {}
        """The pixels of each map's scene, and the cell of each."""
        links: list[Any] = []
        for names in scenes:
            pixels = np.flatnonzero(np.any([maps[name].kept for name in names], axis=0))
            geometry = maps[names[0]].sky.geometry
            reach = max(reaches[name] for name in names) / (geometry.side or 1.0)
            side = max(1.0, reach / _CELLS_IN_REACH, np.sqrt(pixels.size / _MAX_CELLS))
            cells, own = cells_of(geometry, pixels, side, reach + 1.5 * side)
            own.data[:] = 1
            cells += sum(each.shape[0] for each in links)
            self._cells |= dict.fromkeys(names, (pixels, cells))
            links.append(own + own.T + eye_array(own.shape[0]))
        self._links = block_diag(links, format="csr")
        self._usual = assembly, self._pooling(assembly)
        sizes = self._usual[1].sum(axis=1)
        self.linked_share = float(sizes @ (self._links @ sizes) / sizes.sum() ** 2)
        """Of all pairs of pixels."""

    def _pooling(self, assembly: Assembly) -> Any:
        from scipy.sparse import csr_array

        cells = np.concatenate(
            [
                self._cells[name][1][np.searchsorted(self._cells[name][0], pixels)]
                for name, pixels in assembly.term_pixels()
            ]
        )
        entries = np.ones(cells.size), (cells, np.arange(cells.size))
        return csr_array(entries, (self._links.shape[0], cells.size))

    def products(self, assembly: Assembly, scores: Floats) -> Floats:
        """The sum over linked pairs. `scores` has a row for each term of the assembly's ln L."""
        pooling = self._usual[1] if assembly is self._usual[0] else self._pooling(assembly)
        sums = pooling @ scores
        return sums.T @ (self._links @ sums)
