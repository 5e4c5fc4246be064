"""Priors, components, and the one mapping from θ to physical values."""

from .components import Model, PointSources, Poissonian, PowerLawSpectrum
from .norms import ExpectedCounts, SharedFlux, SourcesAbove, TotalFlux
from .priors import LogUniform, Normal, Prior, Shared, Uniform

__all__ = [
    "ExpectedCounts",
    "LogUniform",
    "Model",
    "Normal",
    "PointSources",
    "Poissonian",
    "PowerLawSpectrum",
    "Prior",
    "Shared",
    "SharedFlux",
    "SourcesAbove",
    "TotalFlux",
    "Uniform",
]
