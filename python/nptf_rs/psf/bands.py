"""The PSFs of several energy bands, as they fall on the pixels around one source."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arguments.values import Flags, Floats
from .fractions import fractions_in_bands, gauss_rule
from .tables import NODES, PSF

# The pixels are pooled between these shares of the photons, from the wings to the core.
_RINGS = np.array([0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9])
# The share of the photons that counts as wings. Of 0.3, 0.5 and 0.7, this leaves the least bias.
_WINGS = 0.7


def are_alike(psfs: Sequence[PSF]) -> bool:
    first = np.stack([psfs[0].fractions, psfs[0].weights])
    tables = (np.stack([psf.fractions, psf.weights]) for psf in psfs[1:])
    return all(t.shape == first.shape and np.allclose(t, first, rtol=1e-9, atol=0) for t in tables)


@functools.lru_cache(4)
def footprint(psfs: tuple[PSF, ...]) -> tuple[Floats, Floats]:
    """Kinds of pixel: each band's fraction in one, by row, and how many of them a source has."""
    if any(psf.profile is None for psf in psfs):
        return paired_tables(psfs)
    first = psfs[0]
    side = first.surface((1, 1), nest=False).side
    profiles = [psf.profile for psf in psfs if psf.profile is not None]
    fractions, numbers = fractions_in_bands(profiles, first.nside, side)
    return fractions / (fractions @ numbers)[:, None], numbers


def paired_tables(psfs: Sequence[PSF]) -> tuple[Floats, Floats]:
    """`footprint` from tables alone. The brightest pixels of one band are taken to be another's."""
    if are_alike(psfs):
        fractions, weights = psfs[0].fractions, psfs[0].weights
        return np.tile(fractions, (len(psfs), 1)), fractions * weights
    orders = [np.argsort(-psf.fractions) for psf in psfs]
    falling = [psf.fractions[order] for psf, order in zip(psfs, orders, strict=True)]
    ends = [np.cumsum(f * p.weights[o]) for f, p, o in zip(falling, psfs, orders, strict=True)]
    edges = np.union1d(0.0, np.concatenate(ends))
    middles = (edges[1:] + edges[:-1]) / 2
    rows = [
        np.append(f, 0)[np.searchsorted(e, middles)] for f, e in zip(falling, ends, strict=True)
    ]
    return np.array(rows), np.diff(edges)


@dataclass(frozen=True)
class Blend:
    """Some pixels around a source, with all bands' photons together, and their color by ring."""

    psf: PSF
    fractions: Floats
    """The typical fraction in the pixels of each ring."""
    photons: Floats
    """The share of each band's photons in each ring, with a row for each band."""
    pooled: Floats
    """The same for all bands together."""
    is_part: bool
    """Whether it is the wings or the core alone."""


def blends(psfs: Sequence[PSF], among: list[int], shares: Floats, parts: int) -> list[Blend]:
    """The whole PSF, or with two `parts` its wings and its core.

    The bands are those `among` the ones of `psfs`, and have these `shares` of the photons.
    """
    by_band, numbers = footprint(tuple(psfs))
    fractions = shares @ by_band[among] / shares.sum()
    order = np.argsort(fractions)
    order = order[(fractions * numbers)[order] > 0]
    flux = (numbers * fractions)[order]
    below = (np.cumsum(flux) - flux / 2) / flux.sum()
    nodes = min(max(NODES, *(psf.fractions.size for psf in psfs)), 2 * NODES)

    def blend(inside: Flags) -> Blend:
        kinds, own = order[inside], flux[inside]
        table, weights = gauss_rule(fractions[kinds], own / own.sum(), nodes)
        rings = np.unique(np.searchsorted(_RINGS, below[inside]), return_inverse=True)[1]
        pooled = np.bincount(rings, own).astype(np.float64)
        return Blend(
            PSF(table, weights * own.sum() / table**2),
            np.bincount(rings, own * fractions[kinds]) / pooled,
            np.array([np.bincount(rings, (numbers * by_band[band])[kinds]) for band in among]),
            pooled,
            not inside.all(),
        )

    is_core = (below > _WINGS) & (parts > 1)
    return [blend(inside) for inside in (~is_core, is_core) if inside.any()]
