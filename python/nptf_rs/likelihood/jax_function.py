"""The likelihood as a differentiable JAX function, for NumPyro and the like.

Needs the `jax` extra.
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..arguments.messages import check_choice, import_extra
from ..arguments.values import Floats
from ..errors import InputError
from ..model import graph
from ..model.shapes.map_sum import MapSum
from . import Likelihood
from .assembly import compile_fit
from .base import BaseLikelihood

__all__ = ["wrap"]

jax = import_extra("jax", "jax")
jnp = jax.numpy


def wrap(likelihood: BaseLikelihood) -> Callable[..., Any]:
    """Returns `log_like(theta, mean=None, shapes=None)`, which works under `jit`, `grad` and
    `vmap`.

    `mean` is added to the model's own smooth emission, in counts. `shapes` replaces populations'
    templates as the instrument sees them, by name and in their `units`. Each is a whole map or has
    one value for each unmasked pixel, and a negative value gives -inf. First derivatives by all
    three come from the kernel.
    """
    with_maps = functools.cache(functools.partial(_Maps, likelihood))

    def log_like(theta: Any = (), mean: Any = None, shapes: Mapping[str, Any] | None = None) -> Any:
        if jnp.zeros(()).dtype != np.float64:
            raise InputError(
                "single precision is too coarse for ln L: call "
                "jax.config.update('jax_enable_x64', True) or numpyro.enable_x64() first"
            )
        theta = jnp.asarray(theta, dtype=float)
        likelihood.space.vector(np.empty(theta.shape))
        if mean is None and not shapes:
            return _differentiable(likelihood.value_and_gradient)(theta)
        if not isinstance(likelihood, Likelihood):
            raise InputError(
                "maps can be passed only to the likelihood of one bin: add up several of those"
            )
        maps = with_maps(tuple(shapes or {}))
        given = [0.0 if mean is None else mean, *(shapes or {}).values()]
        return _differentiable(maps.value_and_gradients)(theta, *map(maps.unmasked, given))

    return log_like


def _differentiable(evaluate: Callable[..., tuple[Any, ...]]) -> Callable[..., Any]:
    """From a NumPy function that returns its value and then its gradient by each argument."""

    def call(*arguments: Any) -> Any:
        shapes = [
            jax.ShapeDtypeStruct(shape, np.float64) for shape in [(), *(a.shape for a in arguments)]
        ]

        def on_host(*arrays: Any) -> list[Floats]:
            return [np.asarray(part) for part in evaluate(*map(np.array, arrays))]

        return jax.pure_callback(on_host, shapes, *arguments, vmap_method="sequential")

    function = jax.custom_jvp(lambda *arguments: call(*arguments)[0])

    @function.defjvp
    def derivative(arguments: Any, tangents: Any) -> tuple[Any, Any]:
        value, *gradients = call(*arguments)
        return value, sum(map(jnp.vdot, gradients, tangents))

    return function


class _Maps:
    """A likelihood with an extra mean, and with some of its shapes replaced."""

    def __init__(self, likelihood: BaseLikelihood, replaced: tuple[str, ...]) -> None:
        assembly, fitted = likelihood.assembly, likelihood.maps[""].as_moving()
        for name in replaced:
            check_choice("population", name, fitted.populations)
            if name in fitted.layers:
                raise InputError(
                    f"the shape of {name} gives its distances, so no map can replace it"
                )
        self.sky, self.threads, self.order = fitted.sky, likelihood.threads, fitted.kernel.order()
        # The maps follow θ in one long input.
        self.ends = [likelihood.ndim + self.order.size * i for i in range(len(replaced) + 2)]
        mean, *shapes = (
            graph.section(assembly.theta, *ends) for ends in itertools.pairwise(self.ends)
        )
        with np.errstate(all="ignore"):
            kernel, parameters, maps = assembly.factor("", fitted=fitted)
        maps[0] = maps[0] + mean
        for name, shape in zip(replaced, shapes, strict=True):
            template = fitted.template(name, MapSum.of(shape), assembly.components["", name].pixels)
            earlier = fitted.populations[: fitted.populations.index(name)]
            maps[1 + len(fitted.kernel_forms(*earlier))] = template.values()
        self.fit = compile_fit([(kernel, parameters, maps)])

    def unmasked(self, values: Any) -> Any:
        values, sky = jnp.asarray(values, dtype=float), self.sky
        if values.size == sky.mask.size:
            return values.ravel()[np.flatnonzero(~sky.mask)]
        if values.shape not in ((), (sky.n_pixels,)):
            raise InputError(
                f"a map needs {sky.mask.size} or {sky.n_pixels} values, "
                f"not the shape {values.shape}"
            )
        return jnp.broadcast_to(values, sky.n_pixels)

    def value_and_gradients(self, theta: Floats, *maps: Floats) -> tuple[Any, ...]:
        if not all(np.all(np.isfinite(values) & (values >= 0)) for values in maps):
            return -np.inf, *map(np.zeros_like, (theta, *maps))
        joined = np.concatenate([theta, *(values[self.order] for values in maps)])
        total, gradient = self.fit.value_and_gradient(joined, self.threads)
        by_theta, *by_maps = np.split(gradient, self.ends[:-1])
        return total, by_theta, *(slopes[np.argsort(self.order)] for slopes in by_maps)
