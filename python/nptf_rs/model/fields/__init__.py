"""Gaussian fields: their nodes, their prior, and their place in θ."""

from .basis import Basis
from .field import Coefficients, Field, Pattern

__all__ = ["Basis", "Coefficients", "Field", "Pattern"]
