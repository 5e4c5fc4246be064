"""Moving photons through a PSF, on HEALPix or on a square grid."""

import functools
from dataclasses import dataclass

import numpy as np

from ..arguments.values import Floats, Integers
from .profile import Profile

_STEPS = 4096
# In pixel sides.
_SHORT_STEP = 0.25
# A source lies at the center of one of so many parts of its pixel, along each side.
_CELLS = 4096


@dataclass(frozen=True)
class Sphere:
    nside: int
    nest: bool

    @property
    def size(self) -> int:
        return 12 * self.nside**2

    @property
    def side(self) -> float:
        return float(np.sqrt(4 * np.pi / self.size))

    @property
    def pixel_radius(self) -> float:
        """No point of a pixel is farther from its center."""
        import healpy

        return healpy.max_pixrad(self.nside)

    def centers(self, pixels: Integers) -> Floats:
        import healpy

        return np.stack(healpy.pix2vec(self.nside, pixels, self.nest), axis=-1)

    def corners(self, pixels: Integers) -> Floats:
        """In pixel sides, by pixel, corner and axis. They run round from x = y = 0 to x = 1."""
        import healpy

        from_north = healpy.boundaries(self.nside, pixels, nest=self.nest).reshape(-1, 3, 4)
        return np.roll(from_north, 2, axis=2).swapaxes(1, 2) / self.side

    def pixels_at(self, points: Floats) -> Integers:
        """For points like the `corners`."""
        import healpy

        return healpy.vec2pix(self.nside, *np.moveaxis(points, -1, 0), nest=self.nest)

    def angles(self, distances: Floats) -> Floats:
        """From straight distances, in pixel sides."""
        return 2 * np.arcsin(np.minimum(distances * self.side / 2, 1))

    def cells(self, pixels: Integers, level: int) -> Integers:
        """For each, its number among cells that are 2^`level` pixels wide."""
        import healpy

        vectors = healpy.pix2vec(self.nside, pixels, self.nest)
        return healpy.vec2pix(max(self.nside >> level, 1), *vectors)

    def neighbours(self, pixels: Integers, steps: np.ndarray) -> tuple[Integers, Floats]:
        """The four pixels that each pixel overlaps when moved by each step, and its share in each.

        Pixels are taken to lie nearby on the lattice of its own two sides.
        """
        import healpy

        centers = self.centers(pixels)
        corners = healpy.boundaries(self.nside, pixels, nest=self.nest).reshape(-1, 3, 4)
        sides = corners @ np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
        sides -= centers[..., None] * np.einsum("pi,pis->ps", centers, sides)[:, None]
        # In the lattice's coordinates. The PSF is round, so its axes may lie any way.
        ends = np.linalg.solve(np.linalg.qr(sides)[1], np.array([[steps.real, steps.imag]]))
        points, weights = _lattice_points(ends.swapaxes(0, 1))
        offsets = np.einsum("pis,cspk->icpk", sides, points)
        length = np.linalg.norm(offsets, axis=0)
        vectors = centers.T[:, None, :, None] * np.cos(length) + offsets * np.sinc(length / np.pi)
        return healpy.vec2pix(self.nside, *vectors, nest=self.nest), weights

    def frames(self, pixels: Integers, rng: np.random.Generator) -> Floats:
        """A uniform point in each pixel, as the sines and cosines of its two angles."""
        import healpy

        finer, cells = self.nside * _CELLS, rng.integers(_CELLS**2, size=pixels.size)
        if self.nside.bit_count() == 1:
            nested = pixels if self.nest else healpy.ring2nest(self.nside, pixels)
            x, y, z = healpy.pix2vec(finer, nested * _CELLS**2 + cells, nest=True)
        else:
            x, y, face = healpy.pix2xyf(self.nside, pixels)
            x, y = x * _CELLS + cells // _CELLS, y * _CELLS + cells % _CELLS
            x, y, z = healpy.pix2vec(finer, healpy.xyf2pix(finer, x, y, face))
        aside = np.sqrt(x * x + y * y)
        return np.array([aside, z, y / aside, x / aside], dtype=np.float32)

    def land(self, frames: Floats, distances: Floats, rng: np.random.Generator) -> Integers:
        """The pixel at each distance in a random direction. Single precision is 0.03 arcseconds."""
        import healpy

        sine, cosine, turn_sine, turn_cosine = frames
        angles = rng.random(distances.size, np.float32) * np.float32(2 * np.pi)
        along, step = np.cos(distances), np.sin(distances)
        south, east = step * np.cos(angles), step * np.sin(angles)
        out, z = along * sine + south * cosine, along * cosine - south * sine
        x, y = out * turn_cosine - east * turn_sine, out * turn_sine + east * turn_cosine
        return healpy.vec2pix(self.nside, x, y, z, self.nest)

    def smooth(self, values: Floats, profile: Profile) -> Floats:
        """Short steps only cross a pixel's edges. Longer ones are smooth enough for harmonics."""
        import healpy

        side = self.side
        steps = profile.radius((np.arange(_STEPS) + 0.5) / _STEPS)
        is_short = steps < _SHORT_STEP * side
        # Buffon's needle: a step of length r crosses a given side with the chance r / (π side).
        crossing = steps[is_short].sum() / (np.pi * side * _STEPS)
        across_edges = healpy.get_all_neighbours(
            self.nside, np.arange(values.size), nest=self.nest
        )[::2]
        result = (is_short.mean() - 4 * crossing) * values + crossing * values[across_edges].sum(
            axis=0
        )
        if not is_short.all():
            # The harmonics of a map's own pixels cannot tell where in them a photon starts.
            finer = 2 * self.nside if profile.enclosed(1.5 * side) > 0.3 else self.nside
            parents = healpy.vec2pix(
                self.nside, *healpy.pix2vec(finer, np.arange(12 * finer**2)), nest=self.nest
            )
            spread = _convolved(values[parents], finer, steps[~is_short])
            result += (
                (1 - is_short.mean()) * np.bincount(parents, spread) * (self.nside / finer) ** 2
            )
        return result


def _lattice_points(ends: Floats) -> tuple[Integers, Floats]:
    """The four whole points around each of `ends`, with their bilinear weights."""
    points = np.floor(ends).astype(np.int64) + np.reshape(list(np.ndindex(2, 2)), (4, 2, 1, 1))
    return points, np.prod(1 - np.abs(points - ends), axis=1)


def _convolved(values: Floats, nside: int, steps: Floats) -> Floats:
    """A map in RING order, with its photons moved by each of `steps` alike."""
    import healpy

    cosines, beam = np.cos(steps), np.empty(3 * nside)
    legendre, before = np.ones_like(cosines), np.zeros_like(cosines)
    for degree in range(beam.size):
        beam[degree] = legendre.mean()
        following = ((2 * degree + 1) * cosines * legendre - degree * before) / (degree + 1)
        legendre, before = following, legendre
    # A photon starts and ends anywhere in a pixel, not at its center.
    beam *= np.exp(-(np.arange(beam.size) ** 2) * healpy.nside2pixarea(nside) / 12)
    harmonics = healpy.map2alm(values - values.mean(), iter=1)
    return values.mean() + healpy.alm2map(healpy.almxfl(harmonics, beam), nside)


@dataclass(frozen=True)
class Grid:
    shape: tuple[int, ...]
    side: float

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def pixel_radius(self) -> float:
        return self.side / np.sqrt(2)

    def centers(self, pixels: Integers) -> Floats:
        return self.side * np.stack(np.unravel_index(pixels, self.shape), axis=-1, dtype=float)

    def corners(self, pixels: Integers) -> Floats:
        rows, columns = np.divmod(pixels, self.shape[1])
        firsts = np.stack([columns, rows, 0.0 * rows], axis=-1)
        return firsts[:, None] + [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]

    def pixels_at(self, points: Floats) -> Integers:
        """-1 past the edge."""
        columns, rows = np.moveaxis(np.floor(points[..., :2]).astype(np.int64), -1, 0)
        inside = (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])
        return np.where(inside, rows * self.shape[1] + columns, -1)

    def angles(self, distances: Floats) -> Floats:
        return distances * self.side

    def cells(self, pixels: Integers, level: int) -> Integers:
        rows, columns = np.divmod(pixels, self.shape[1])
        return (rows >> level) * self.shape[1] + (columns >> level)

    def neighbours(self, pixels: Integers, steps: np.ndarray) -> tuple[Integers, Floats]:
        """As on the sphere. Past the edge, the weight is zero."""
        rows, columns = (each[:, None] for each in np.unravel_index(pixels, self.shape))
        ends = np.array([rows + steps.real / self.side, columns + steps.imag / self.side])
        points, weights = _lattice_points(ends)
        inside = np.all((points >= 0) & (points < np.reshape(self.shape, (2, 1, 1))), axis=1)
        return points[:, 0] * self.shape[1] + points[:, 1], weights * inside

    def frames(self, pixels: Integers, rng: np.random.Generator) -> Floats:
        return np.divmod(pixels, self.shape[1]) + rng.random((2, pixels.size))

    def land(self, frames: Floats, distances: Floats, rng: np.random.Generator) -> Integers:
        """-1 past the edge."""
        angles = rng.random(distances.size, np.float32) * np.float32(2 * np.pi)
        points = frames + distances / self.side * [np.cos(angles), np.sin(angles)]
        rows, columns = np.floor(points).astype(np.int64)
        inside = (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])
        return np.where(inside, rows * self.shape[1] + columns, -1)

    def smooth(self, values: Floats, profile: Profile) -> Floats:
        """Convolves with the chance that a photon lands each number of pixels away."""
        from scipy.signal import fftconvolve

        return fftconvolve(values, _landing_chances(self, profile), mode="same")


@functools.lru_cache(2)
def _landing_chances(grid: Grid, profile: Profile) -> Floats:
    count = 1 << 20
    index = np.arange(count) + 0.5
    # A sunflower spiral covers the PSF evenly.
    steps = profile.radius(index / count) / grid.side * np.exp(1j * np.pi * (5**0.5 - 1) * index)
    offsets = np.stack([steps.real, steps.imag], axis=-1)
    reach = np.minimum(np.ceil(np.abs(offsets).max()), grid.shape).astype(int)
    offsets = offsets[np.all(np.abs(offsets) < reach, axis=1)]
    cells, parts = np.divmod(offsets + reach, 1)
    kernel = np.zeros(2 * reach + 2)
    for corner in np.ndindex(2, 2):
        shares = np.prod(np.where(corner, parts, 1 - parts), axis=1) / count
        np.add.at(kernel, tuple((cells.astype(int) + corner).T), shares)
    return kernel[:-1, :-1]
