"""What a map asks of `formats`, which lies above this package and fills these in on import."""

from collections.abc import Callable
from typing import Any

write_map: Callable[[Any, Any, bool], None]
"""Takes a `SkyMap`, a path, and whether to replace a file there."""
from_gammapy: Callable[[Any, str], Any]
"""A `SkyMap` from a gammapy map and its name."""
