"""The compiled core. As a package of its own, it is imported without the one above it."""

from ._core import *  # noqa: F403
from ._core import __version__ as __version__
