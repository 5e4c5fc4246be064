"""Shapes whose parameters can float, for both kinds of component. See `docs/models.md`."""

from .model.shapes import (
    Beta,
    Custom,
    Disk,
    GaussianField,
    Mixture,
    Modulated,
    NFWSquared,
    Smoothed,
)

__all__ = [
    "Beta",
    "Custom",
    "Disk",
    "GaussianField",
    "Mixture",
    "Modulated",
    "NFWSquared",
    "Smoothed",
]
