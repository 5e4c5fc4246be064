"""The PSF as a sparse matrix, for smoothing a shape anew in every call."""

from typing import Any

import numpy as np

from ..arguments.values import Floats, Integers
from ..errors import InputError
from .profile import Profile
from .scatter import Grid, Sphere

# The photons beyond the radius that holds this share are taken to lie at that radius.
_ENCLOSED = 1 - 1e-4
_CORE_RINGS = 24
# Between samples, in pixel sides.
_SPACING = 0.6
_MAX_SAMPLES = 2e8


def spreading_matrix(surface: Sphere | Grid, profile: Profile, targets: Integers) -> Any:
    """For each of `targets`, the share that it gets of every pixel's photons."""
    from scipy.sparse import csr_array, vstack

    reach, spacing = float(profile.radius(_ENCLOSED)), _SPACING * surface.side
    if targets.size * np.pi * (reach / spacing) ** 2 > _MAX_SAMPLES:
        raise InputError(
            f"a PSF that reaches {np.degrees(reach):.3g}° covers too many pixels to smooth a shape "
            "in each call: lower its max_radius, or smooth fixed maps with templates.smooth"
        )
    steps, shares = _steps(profile, reach, spacing)
    parts = []
    for part in np.array_split(targets, targets.size * steps.size // 100_000 + 1):
        pixels, weights = surface.neighbours(part, steps)
        rows = np.broadcast_to(np.arange(part.size)[:, None], pixels.shape)
        used = weights > 0
        entries = (weights * shares)[used], (rows[used], pixels[used])
        parts.append(csr_array(entries, (part.size, surface.size)))
    return vstack(parts, format="csr")


def _steps(profile: Profile, reach: float, spacing: float) -> tuple[Any, Floats]:
    """Steps in rings, as complex numbers, and the share of the photons that takes each."""
    by_distance = profile.enclosed(np.arange(0, reach, spacing))
    edges = np.union1d(np.linspace(0, 1, _CORE_RINGS + 1), by_distance)
    inside = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(16) + 0.5) / 16
    radii = np.minimum(profile.radius(inside), reach).mean(axis=1)
    steps, shares = [], []
    for ring, (radius, share) in enumerate(zip(radii, np.diff(edges), strict=True)):
        count = 2 * max(4, int(np.ceil(np.pi * radius / spacing)))
        turns = (np.arange(count) + 0.618034 * ring) / count
        steps.append(radius * np.exp(2j * np.pi * turns))
        shares.append(np.full(count, share / count))
    return np.concatenate(steps), np.concatenate(shares)
