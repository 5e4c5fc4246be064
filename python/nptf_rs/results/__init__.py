"""The posterior, and what is derived from it."""

from .posterior import Posterior

__all__ = ["Posterior"]
