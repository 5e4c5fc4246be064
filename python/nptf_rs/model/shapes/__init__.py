"""Shapes: where on the sky a component is."""

from .shape import Shape

__all__ = ["Shape"]
