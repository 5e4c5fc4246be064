"""A first look for the scale of a PSF, of which a scan says nothing.

A chain that began with too narrow a PSF would ring each bright source with false ones, and lose
them only slowly. Nothing makes up for one that is too wide, so the look begins with the widest.
"""

from typing import Any

import numpy as np

from ..arguments.values import Floats
from ..likelihood.base import BaseLikelihood
from .blend import Member
from .process import IDLE, Process
from .teams import NO_SOURCES

_ITERATIONS, _MOVES = 150, (0.0, 1.0, 20.0, IDLE[-1])
# A source is bright from so many times the flux at which it is visible. With fewer photons than
# this from bright ones, the prior is as good a start.
_BRIGHT, _LEAST_PHOTONS = 5.0, 200.0
# Of the starts in ln(scale): beside the photons' own noise, the faint sources are missing.
_SCATTER, _LEAST_SCATTER = 2.0, 0.015


def with_likely_scales(likelihood: BaseLikelihood, theta: Floats) -> Floats:
    """A scan's draws, with any scales of the PSF near those that the bright sources ask for."""
    if not (slots := likelihood.assembly.scale_slots):
        return theta
    columns = sorted({likelihood.parameter_names.index(own.name) for own in slots.values()})
    low, high = theta[:, columns].min(axis=0), theta[:, columns].max(axis=0)
    process = Process([Member.of(likelihood, theta)], 1, for_bright_sources=True)
    blend, start = process.blend, process.blend.typical_point()
    start[columns] = blend.layout[0][:, columns].max(axis=0)
    steps: Any = [], start[None], 0.0, blend.scalings(1.0)
    (points, *_), (rows,), _ = process.core.advance(
        (start, NO_SOURCES), steps, _MOVES, (1, _ITERATIONS, 1), 0
    )
    visible = [own.edges[own.first_visible] if own else 0 for own in process.resolutions]
    photons = rows[rows[:, 5] > _BRIGHT * np.take(visible, rows[:, 0].astype(int)), 5].sum()
    if photons < _LEAST_PHOTONS:
        return theta
    scatter = np.hypot(_SCATTER * np.sqrt(len(columns) / photons), _LEAST_SCATTER)
    points, rng = np.repeat(points, len(theta), axis=0), np.random.default_rng(0)
    for entry, unit in blend.scales.items():
        points[:, entry] += unit * scatter * rng.standard_normal(len(theta))
    theta = theta.copy()
    theta[:, columns] = np.clip(blend.thetas(points)[:, columns], low, high)
    return theta
