"""Drawing counts from a model, source by source and photon by photon."""

from .simulator import Simulator

__all__ = ["Simulator"]
