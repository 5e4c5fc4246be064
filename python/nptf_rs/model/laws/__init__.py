"""Source-count laws."""

from .broken_power_law import BrokenPowerLaw
from .law import Law

__all__ = ["BrokenPowerLaw", "Law"]
