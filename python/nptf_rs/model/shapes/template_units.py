"""A template that states its unit, in that of its component."""

from typing import TYPE_CHECKING, Any

from ...arguments.units import COUNTS, EXPOSURE, FLUX, factor_to, is_per_area
from ...errors import InputError

if TYPE_CHECKING:
    from .shape import Pixels


def unit_factor(unit: Any, pixels: "Pixels", name: str) -> Any:
    """For each pixel. A population's shape has no scale, so only the pixels' sizes matter there."""
    sky, per_area = pixels.sky, is_per_area(unit)
    relative = sky.geometry.relative_areas(pixels.indices) if per_area else 1.0
    if pixels.is_population:
        return relative
    area, suffix = (sky.pixel_area * relative, " sr-1") if per_area else (1.0, "")
    if factor := factor_to(unit, FLUX + suffix):
        return factor * area * (sky.exposure[pixels.indices] if pixels.is_in_counts else 1.0)
    # An exposure map is the template of a uniform flux.
    if factor := factor_to(unit, COUNTS + suffix) or factor_to(unit, EXPOSURE + suffix):
        return factor * area
    if not pixels.keeps_scale:
        return relative
    raise InputError(
        f"{name} is in {str(unit)!r}, which cannot be converted to counts, a flux or an intensity. "
        'To use its bare numbers, read it with unit = ""'
    )
