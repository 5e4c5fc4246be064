"""The J-factor of a fitted halo, by which its flux becomes an annihilation cross section."""

from typing import Any

import numpy as np

from .arguments.messages import check_choice
from .arguments.values import Floats, number
from .errors import InputError
from .fit_file.finding import likelihood_of
from .inference.frequentist import BestFit
from .likelihood.base import BaseLikelihood
from .likelihood.map_component import MapComponent, qualified
from .model.shapes import NFWSquared, Smoothed
from .model.shapes.fixed import Evaluated
from .results.posterior import Posterior
from .results.regions import needed
from .sky import Sky, sight_lines

_KPC_IN_CM = 3.0856775814913673e21
# With free parameters, it is worked out at so many samples, and interpolated.
_NODES = 80


def j_factor(
    fitted: BaseLikelihood | BestFit | Posterior, component: str, local_density: Any = 0.4
) -> Any:
    """∫∫ρ² ds dΩ over the fitted pixels, in GeV² / cm⁵, each pixel by the line through its center.

    If a parameter of the halo floats, a posterior gives an array with a value for each sample, and
    a best fit gives its own.

    Args:
        fitted: A likelihood, a `BestFit` or a `Posterior`.
        component: The name of one whose template is a `shapes.NFWSquared`.
        local_density: Of dark matter at the Sun, in GeV / cm³.
    """
    density = number(local_density, "local_density", positive=True, unit="GeV / cm3")
    likelihood = fitted.likelihood if isinstance(fitted, BestFit | Posterior) else fitted
    if isinstance(fitted, Posterior):
        likelihood = needed(likelihood or likelihood_of(fitted, [], None), "a J-factor")
    if not isinstance(likelihood, BaseLikelihood):
        raise InputError(f"a J-factor needs a likelihood or its fit, not {type(fitted).__name__}")
    components = {qualified(*key): own for key, own in likelihood.assembly.components.items()}
    check_choice("component", component, components)
    columns = _arguments(own := components[component], fitted)
    if all(np.ndim(each) == 0 for each in columns):
        return density**2 * _for_unit_density(own.fitted.sky, *columns)
    return density**2 * _interpolated(
        own.fitted.sky, np.column_stack(np.broadcast_arrays(*columns))
    )


def _arguments(own: MapComponent, fitted: Any) -> list[Any]:
    """Those of its halo, each as a number or as one for each sample."""
    shape = own.component.template
    while isinstance(shape, Smoothed | Evaluated):
        shape = shape.shape if isinstance(shape, Smoothed) else shape.formula
    if not isinstance(shape, NFWSquared):
        raise InputError(
            f"the template of {own.name} is no shapes.NFWSquared. A map or a mixture does not say "
            "which density it stands for"
        )
    if not any(slot.is_floated for slot in shape.slots()):
        return [slot.range[0] for slot in shape.slots()]
    if not isinstance(fitted, BestFit | Posterior):
        raise InputError(f"the halo of {own.name} has free parameters: give a fit or a posterior")
    values = fitted.values if isinstance(fitted, BestFit) else fitted.samples
    slots = (own.slots["shape", slot.name] for slot in shape.slots())
    return [np.asarray(values[slot.name]) if slot.is_floated else slot.range[0] for slot in slots]


def _for_unit_density(sky: Sky, *arguments: Any) -> float:
    gamma, scale_radius, sun_distance = map(float, arguments)
    geometry, pixels = sky.geometry, np.flatnonzero(~sky.mask)
    columns = sight_lines.nfw_squared(
        geometry.galactic_vectors(pixels), sky.pixel_area, gamma, scale_radius, sun_distance
    )
    local = np.exp(sight_lines.halo_log_density(np.array(sun_distance), gamma, scale_radius))
    return float(
        np.sum(columns * geometry.relative_areas(pixels)) * sky.pixel_area / local * _KPC_IN_CM
    )


def _interpolated(sky: Sky, rows: Floats) -> Floats:
    from scipy.interpolate import RBFInterpolator

    is_free = np.ptp(rows, axis=0) > 0
    points = rows[:, is_free] / rows[:, is_free].std(axis=0)
    # Each node is the sample that is farthest from those before it.
    nodes, gaps = [0], np.full(len(rows), np.inf)
    while len(nodes) < _NODES:
        gaps = np.minimum(gaps, np.linalg.norm(points - points[nodes[-1]], axis=1))
        if gaps.max() < 0.02:
            break
        nodes.append(int(gaps.argmax()))
    logs = [np.log(_for_unit_density(sky, *rows[node])) for node in nodes]
    return np.exp(RBFInterpolator(points[nodes], logs, kernel="cubic")(points))
