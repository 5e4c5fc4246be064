"""The likelihood as a function that JAX can differentiate. Needs the `jax` extra."""

import sys

from .arguments.glossary import describe_arguments
from .likelihood.jax_function import wrap

__all__ = ["wrap"]

describe_arguments([sys.modules[__name__]])
