"""The likelihood as a differentiable JAX function, for NumPyro and the like.

Needs the `jax` extra.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ._values import Floats
from .errors import InputError, check_choice, import_extra
from .likelihood import Likelihood
from .likelihood.base import BaseLikelihood

__all__ = ["wrap"]

jax = import_extra("jax", "jax")
jnp = jax.numpy


def wrap(likelihood: BaseLikelihood) -> Callable[..., Any]:
    """Returns `log_like(theta, mean=None, shapes=None)`, which works under `jit`, `grad` and
    `vmap`.

    `mean` is added to the model's own smooth emission, in counts. `shapes` replaces populations'
    templates, by name and in their `units`. Each is a whole map or has one value for each unmasked
    pixel, and a negative value gives -inf. First derivatives by all three come from the kernel.
    """

    def log_like(theta: Any = (), mean: Any = None, shapes: Mapping[str, Any] | None = None) -> Any:
        if jnp.zeros(()).dtype != np.float64:
            raise InputError(
                "single precision is too coarse for ln L: call "
                "jax.config.update('jax_enable_x64', True) or numpyro.enable_x64() first"
            )
        theta = jnp.asarray(theta, dtype=float)
        likelihood._vector(np.empty(theta.shape))
        if mean is None and not shapes:
            return _differentiable(likelihood.value_and_gradient)(theta)
        if not isinstance(likelihood, Likelihood):
            raise InputError(
                "maps can be passed only to the likelihood of one bin: add up several of those"
            )
        maps = _Maps(likelihood, list(shapes or {}))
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

    def __init__(self, likelihood: Likelihood, replaced: list[str]) -> None:
        self.likelihood, self.bin, self.replaced = likelihood, likelihood._bin, replaced
        for name in replaced:
            check_choice("population", name, self.bin.populations)
        self.smooth = [self.bin.template(name) for name in self.bin.smooth]
        self.sources = {name: self.bin.template(name) for name in self.bin.populations}
        self.factors = [self.bin.shape_factor(name, self.bin.kept) for name in replaced]

    def unmasked(self, values: Any) -> Any:
        values, sky = jnp.asarray(values, dtype=float), self.bin.sky
        if values.size == sky.mask.size:
            return values.ravel()[np.flatnonzero(self.bin.kept)]
        if values.shape not in ((), (sky.n_pixels,)):
            raise InputError(
                f"a map needs {sky.mask.size} or {sky.n_pixels} values, "
                f"not the shape {values.shape}"
            )
        return jnp.broadcast_to(values, sky.n_pixels)

    def value_and_gradients(self, theta: Floats, mean: Floats, *shapes: Floats) -> tuple[Any, ...]:
        if not all(np.all(np.isfinite(values) & (values >= 0)) for values in (mean, *shapes)):
            return -np.inf, *map(np.zeros_like, (theta, mean, *shapes))
        mapping = self.likelihood._mapping
        values = mapping(theta)
        sources = self.sources | {
            n: s * f for n, s, f in zip(self.replaced, shapes, self.factors, strict=True)
        }
        # The extra mean is one more template, at a norm of 1.
        total, gradient, (_, by_mean, *by_source) = self.bin.kernel.evaluate(
            np.append(1.0, values[: mapping.width]),
            self.likelihood.threads,
            gradient=True,
            pixels=True,
            templates=[mean, *self.smooth, *sources.values()],
        )
        by_name = dict(zip(sources, by_source, strict=True))
        by_shapes = (
            by_name[name] * factor for name, factor in zip(self.replaced, self.factors, strict=True)
        )
        return total, mapping.pull_back(theta, gradient[1:]), by_mean, *by_shapes
