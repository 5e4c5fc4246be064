"""What a posterior asks of `report`, which lies above this package and fills these in on import."""

from collections.abc import Callable
from typing import Any

write_report: Callable[[Any, Any, bool], Any]
"""Takes a posterior, a path, and whether to make the checks that it lacks."""
first_screen: Callable[[Any], str]
"""A posterior's answer, as HTML."""
