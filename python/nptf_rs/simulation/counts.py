"""A counts map drawn from a model."""

import math
from typing import Any

from ..arguments.values import generator
from ..likelihood import JointLikelihood
from ..likelihood.base import BaseLikelihood
from ..model.parameters import Theta
from ..sky.sky import expand, map_on
from . import Simulator

__all__ = ["simulate"]


def simulate(
    likelihood: BaseLikelihood, theta: Theta = (), *, seed: Any = None, only_fitted: bool = False
) -> Any:
    """A counts map drawn from the likelihood's model at θ. Its own counts are not used.

    With a PSF made from a profile, a source's photons scatter over its neighbours. With a bare
    table, pixels are independent, as the likelihood assumes.

    A `JointLikelihood` gives a map for each bin by name. With `same_sources` each source is drawn
    once, and shines through each band's own PSF. If not, each bin has sources of its own.

    Args:
        theta: With a Gaussian field, the named parameters alone draw a new one, and a whole θ,
            such as a fit's, keeps its own.
        only_fitted: Masked pixels are left at zero, and only the sources that can light the others
            are drawn, which is much faster. If not, every pixel is simulated where its exposure and
            templates are valid.
    """
    rng, assembly = generator(seed), likelihood.origin
    theta = likelihood.space.to_simulate(theta, rng)
    if only_fitted not in assembly.simulators:
        assembly.simulators[only_fitted] = Simulator(assembly, only_fitted)
    simulator = assembly.simulators[only_fitted]
    if not simulator.has_drawn(theta) and not (only_fitted and likelihood(theta) > -math.inf):
        for name in likelihood.maps:
            # This refuses a θ outside the domain.
            kernel, parameters = assembly.kernel_at(theta, name)
            kernel.log_probabilities(parameters, 0, 0)
    maps, placed = simulator.draw(theta, rng), expand if only_fitted else map_on
    maps = {name: placed(likelihood.maps[name].sky, counts) for name, counts in maps.items()}
    return maps if isinstance(likelihood, JointLikelihood) else maps[""]
