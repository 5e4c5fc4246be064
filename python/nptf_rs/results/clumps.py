"""Where the draws of the sources gather. Each clump claims those that are nearest to its center,
and within a radius of it."""

from dataclasses import dataclass

import numpy as np

from ..arguments.values import Floats, Integers

# In radii: the σ of the kernel that smooths the draws, its reach, and the bins that hold them.
_KERNEL, _REACH, _BIN = 0.5, 1.15, 0.35
_CENTERINGS = 2
# A clump on the flank of another has no peak of its own until that is taken away. So much of it
# must then be left, or it would be only the other's fringe.
_LEAST_ON_A_FLANK = 0.25


@dataclass(frozen=True)
class Cloud:
    """The sources of some draws, from the brightest down."""

    points: Floats
    draws: Integers
    count: int
    """Of the draws, also of those without a source."""

    def members(self, centers: Floats, radius: float) -> tuple[Integers, Integers]:
        """The brightest source that each clump has in each draw, as the clump and the source."""
        owners = nearest(centers, self.points, radius)
        rows = np.flatnonzero(owners >= 0)
        rows = rows[np.unique(owners[rows] * self.count + self.draws[rows], return_index=True)[1]]
        return owners[rows], rows

    def probabilities(self, centers: Floats, radius: float) -> Floats:
        return np.bincount(self.members(centers, radius)[0], minlength=len(centers)) / self.count

    def clumps(self, radius: float, least: float) -> Floats:
        """The centers of those that have a source in at `least` this share of the draws."""
        centers = self._centered(self._peaks(radius), radius, least)
        is_left = nearest(centers, self.points, radius) < 0
        left = Cloud(self.points[is_left], self.draws[is_left], self.count)
        others = left._centered(left._peaks(radius), radius, max(least, _LEAST_ON_A_FLANK))
        return self._centered(np.vstack([centers, others]), radius, least)

    def _peaks(self, radius: float) -> Floats:
        """Where the smoothed density is the highest within a radius."""
        from scipy.spatial import KDTree

        if not len(self.points):
            return self.points
        cells = ((self.points - self.points.min(axis=0)) / (_BIN * radius)).astype(np.int64)
        bins = np.unique(np.ravel_multi_index(cells.T, cells.max(axis=0) + 1), return_inverse=True)[
            1
        ]
        spots, weights = _means(bins, self.points), np.bincount(bins)
        pairs = KDTree(spots).query_pairs(_REACH * radius, output_type="ndarray").T
        squares = sum((own[pairs[0]] - own[pairs[1]]) ** 2 for own in spots.T) / radius**2
        kernel = np.exp(-squares / (2 * _KERNEL**2))
        heights = weights + sum(
            np.bincount(own, kernel * weights[other], len(spots))
            for own, other in (pairs, pairs[::-1])
        )
        first, second = pairs[:, squares < 1]
        return np.delete(spots, np.where(heights[first] < heights[second], first, second), axis=0)

    def _centered(self, centers: Floats, radius: float, least: float) -> Floats:
        for _ in range(_CENTERINGS):
            owners, rows = self.members(centers, radius)
            owners = np.unique(owners, return_inverse=True)[1]
            centers = _means(owners, self.points[rows])[np.bincount(owners) >= least * self.count]
        return centers


def nearest(centers: Floats, points: Floats, radius: float) -> Integers:
    """For each point, the nearest center within a radius, or -1."""
    from scipy.spatial import KDTree

    places = KDTree(centers).query(points, distance_upper_bound=radius)[1]
    return np.where(places < len(centers), places, -1)


def _means(groups: Integers, points: Floats) -> Floats:
    sums = np.column_stack([np.bincount(groups, own) for own in points.T])
    return sums / np.bincount(groups)[:, None]
