"""Refusing a smooth component's map that has not been through the PSF.

A fit would give the light around the map's sharp features to sources. A map is refused only if it
is about as sharp as a source or more, and the counts lack its fine structure too: a detector's own
background may be as sharp as it likes.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..arguments.values import Floats
from ..errors import InputError
from ..model.shapes import Shape, Smoothed
from ..model.shapes.fixed import Fixed
from ..model.shapes.shape import Pixels
from ..sky.cells import fine_structure, mean_of_neighbours
from .fitted_map import FittedMap

# The counts must lack this share of the map's fine structure, by so many standard errors.
_LACKING, _SIGNIFICANCE = 0.3, 5.0
# What they lack must add this much to the pixels' variance. The Fermi bubbles' edges add less.
_MATTERS = 0.02
# Of the sharpness of a source. A filament that is one pixel wide has little more.
_MARGIN = 0.75


def refuse_sharp_maps(maps: Mapping[str, FittedMap]) -> None:
    for map_name, fitted in maps.items():
        if not (
            fitted.smooth_shapes
            and fitted.psf.lights_several_pixels
            and fitted.sky.geometry.is_placed
        ):
            continue
        for name, share in _lacking_structure(fitted):
            raise InputError(
                f"the template of {name}{map_name and f' in {map_name}'} has finer structure than "
                f"the PSF lets through, and the counts lack {min(share, 1):.0%} of it. A fit would "
                "give the difference to sources. Put the map through the PSF, with shapes.Smoothed "
                "or, in a fit's file, `smooth = true`. smooth_shapes=False takes it as it is"
            )


def _lacking_structure(fitted: FittedMap) -> Iterator[tuple[str, float]]:
    """By a weighted linear fit of the counts, with each suspect's fine structure as a template."""
    own_maps = {name: list(_maps_as_seen(fitted, name)) for name in fitted.smooth}
    if not any(np.ptp(values) for each in own_maps.values() for values in each):
        return
    counts, limit = fitted.sky.counts[fitted.kept], _sharpness_of_a_source(fitted.psf.moment(2))
    around = mean_of_neighbours(fitted.sky.geometry, np.flatnonzero(fitted.kept))
    pairs = [(name, values) for name, each in own_maps.items() for values in each]
    suspects = [
        place for place, (_, own) in enumerate(pairs) if _sharpness(own, around) > _MARGIN * limit
    ]
    if not suspects or not counts.any():
        return
    from scipy.optimize import nnls

    columns = [values for _, values in pairs]
    for name in (name for name in fitted.model if not own_maps.get(name)):
        with contextlib.suppress(InputError):
            columns.append(fitted.fixed_template(name))
    design = np.column_stack([own / (np.abs(own).mean() or 1) for own in columns])
    weights = 1 / np.sqrt(np.abs(design.mean(axis=1)) + 0.1)
    norms = nnls(design * weights[:, None], counts * weights, maxiter=10_000)[0]
    weights = 1 / np.sqrt(np.maximum(design @ norms, 0) + 0.1 * counts.mean())
    for place in suspects:
        fine = -fine_structure(design[:, place], around) * norms[place]
        inverse = np.linalg.pinv(weighted := np.column_stack([design, fine]) * weights[:, None])
        *changed, lacking = inverse @ (counts * weights)
        residuals = counts * weights - weighted @ [*changed, lacking]
        # Each pixel's own residual stands for its noise, which sources make far from Poisson's.
        error = np.linalg.norm(inverse[-1] * np.maximum(np.abs(residuals), 1))
        matters = np.mean((lacking * weighted[:, -1]) ** 2) > _MATTERS and changed[place] > 0
        if matters and lacking > max(_LACKING, _SIGNIFICANCE * error):
            yield pairs[place][0], lacking * norms[place] / changed[place]


def _maps_as_seen(fitted: FittedMap, name: str) -> Iterator[Floats]:
    """Those in a component's shape that are taken to have been through the PSF, in counts."""

    def leaves(shape: Shape) -> Iterator[Shape]:
        smoothed = [p for own in shape.family() if isinstance(own, Smoothed) for p in own.family()]
        for part in shape.family():
            if isinstance(part, Fixed) and not part.is_formula and part not in smoothed:
                yield part

    indices, is_in_counts = np.flatnonzero(fitted.kept), fitted.model[name].units == "counts"
    options: dict[str, Any] = {"keeps_scale": False, "is_in_counts": is_in_counts}
    pixels = Pixels(fitted.sky, fitted.psf, indices, fitted.kept, name, False, **options)
    for leaf in leaves(fitted.model[name].parts.shape):
        yield fitted.template(name, leaf.on(pixels, {}), indices).values()


def _sharpness(values: Floats, around: Any) -> float:
    """How much of its fine structure is finer still."""
    fine = fine_structure(values / (np.abs(values).max() or 1), around)
    return float(np.linalg.norm(fine_structure(fine, around)) / (np.linalg.norm(fine) + 1e-9))


def _sharpness_of_a_source(second_moment: float) -> float:
    """Nothing on the sky is sharper. This is for the Gaussian with that Σf², on square pixels."""
    variance = max(1 / (4 * np.pi * second_moment) - 1 / 6, 0)
    waves = np.pi * np.stack(np.meshgrid(*[np.geomspace(1e-3, 1, 60)] * 2))
    fine = 1 - np.cos(waves).mean(axis=0)
    power = np.exp(-variance * np.sum(waves**2, axis=0)) * waves.prod(axis=0)
    return float(np.sqrt(np.sum(power * fine**4) / np.sum(power * fine**2)))
