"""Priors, θ, and the parts of a component: a shape, a law, a norm and a spectrum."""

from .components import Model, PointSources, Poissonian
from .norms import ExpectedCounts, SharedFlux, SourcesAbove, TotalFlux
from .priors import Dirichlet, LogUniform, Normal, Prior, Shared, Uniform
from .spectra import CutoffSpectrum, FreeSpectrum, LogParabolaSpectrum, PowerLawSpectrum

__all__ = [
    "CutoffSpectrum",
    "Dirichlet",
    "ExpectedCounts",
    "FreeSpectrum",
    "LogParabolaSpectrum",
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
