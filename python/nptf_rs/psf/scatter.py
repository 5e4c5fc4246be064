"""Moving photons through a PSF, on HEALPix or on a square grid."""

from dataclasses import dataclass

import numpy as np

from .._values import Floats, Integers
from .profile import Profile

_SMOOTHING_RINGS = 4096


@dataclass(frozen=True)
class Sphere:
    nside: int
    nest: bool

    def place(self, pixels: Integers, rng: np.random.Generator) -> Floats:
        """A uniform point in each pixel, by rejection from a disc that covers it."""
        import healpy

        centers = np.stack(healpy.pix2vec(self.nside, pixels, self.nest), axis=-1)
        points, missing = centers.copy(), np.arange(len(pixels))
        reach = np.sin(healpy.max_pixrad(self.nside) / 2)
        while missing.size:
            radii = 2 * np.arcsin(reach * np.sqrt(rng.random(missing.size)))
            points[missing] = self.move(centers[missing], radii, rng)
            missing = missing[self.pixel(points[missing]) != pixels[missing]]
        return points

    def move(self, points: Floats, distances: Floats, rng: np.random.Generator) -> Floats:
        direction = np.cross(points, rng.standard_normal(points.shape))
        direction *= (np.sin(distances) / np.linalg.norm(direction, axis=1))[:, None]
        return points * np.cos(distances)[:, None] + direction

    def pixel(self, points: Floats) -> Integers:
        import healpy

        return healpy.vec2pix(self.nside, *points.T, nest=self.nest)

    def smooth(self, values: Floats, profile: Profile) -> Floats:
        """Convolves in harmonic space with the PSF, and with the pixel at both ends."""
        import healpy

        ring = healpy.reorder(values, n2r=True) if self.nest else values
        area = healpy.nside2pixarea(self.nside)
        degrees = np.arange(3 * self.nside)
        cosines = np.cos(profile.radius((np.arange(_SMOOTHING_RINGS) + 0.5) / _SMOOTHING_RINGS))
        beam, legendre, before = np.empty(degrees.size), np.ones_like(cosines), 0 * cosines
        for degree in degrees:
            beam[degree] = legendre.mean()
            following = ((2 * degree + 1) * cosines * legendre - degree * before) / (degree + 1)
            legendre, before = following, legendre
        # A narrow PSF blurs little, however large the pixel: the pixels matter only as far as
        # photons leave them.
        blur = float(1 - profile.enclosed(np.sqrt(area) / 4))
        beam *= np.exp(-blur * degrees * (degrees + 1) * area / 12)
        # Transforming only the change keeps the pixel-scale structure that the harmonics miss.
        harmonics = healpy.map2alm(ring - ring.mean(), lmax=degrees[-1], iter=3)
        change = healpy.alm2map(healpy.almxfl(harmonics, beam - beam[-1]), self.nside)
        result = np.maximum(ring.mean() + beam[-1] * (ring - ring.mean()) + change, 0)
        result *= ring.sum() / (result.sum() or 1)
        return healpy.reorder(result, r2n=True) if self.nest else result


@dataclass(frozen=True)
class Grid:
    shape: tuple[int, ...]
    pixel_size: float

    def place(self, pixels: Integers, rng: np.random.Generator) -> Floats:
        return np.stack(np.unravel_index(pixels, self.shape), axis=-1) + rng.random(
            (len(pixels), 2)
        )

    def move(self, points: Floats, distances: Floats, rng: np.random.Generator) -> Floats:
        angles = rng.uniform(0, 2 * np.pi, len(points))
        return points + (distances / self.pixel_size * [np.cos(angles), np.sin(angles)]).T

    def pixel(self, points: Floats) -> Integers:
        """-1 past the edge."""
        rows, columns = np.floor(points).astype(np.int64).T
        inside = np.all((points >= 0) & (points < self.shape), axis=1)
        return np.where(inside, rows * self.shape[1] + columns, -1)

    def smooth(self, values: Floats, profile: Profile) -> Floats:
        """Convolves with the chance that a photon lands each number of pixels away."""
        from scipy.signal import fftconvolve

        count = 1 << 20
        index = np.arange(count) + 0.5
        # A sunflower spiral covers the PSF evenly.
        steps = (
            profile.radius(index / count)
            / self.pixel_size
            * np.exp(1j * np.pi * (5**0.5 - 1) * index)
        )
        offsets = np.stack([steps.real, steps.imag], axis=-1)
        reach = np.minimum(np.ceil(np.abs(offsets).max()), self.shape).astype(int)
        offsets = offsets[np.all(np.abs(offsets) < reach, axis=1)]
        cells, parts = np.divmod(offsets + reach, 1)
        kernel = np.zeros(2 * reach + 2)
        for corner in np.ndindex(2, 2):
            shares = np.prod(np.where(corner, parts, 1 - parts), axis=1) / count
            np.add.at(kernel, tuple((cells.astype(int) + corner).T), shares)
        return np.maximum(fftconvolve(values, kernel[:-1, :-1], mode="same"), 0)
