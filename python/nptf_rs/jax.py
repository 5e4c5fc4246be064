"""The likelihood as a function that JAX can differentiate. Needs the `jax` extra."""

from .likelihood.jax_function import wrap

__all__ = ["wrap"]
