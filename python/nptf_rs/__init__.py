"""Non-Poissonian template fitting. `docs/api.md` lists what is public."""

import importlib
import sys as _sys
from types import ModuleType

from . import checks, laws, masks, psf, shapes, templates
from ._core import __version__
from .analysis import fit, profile, sample, upper_limit
from .arguments.glossary import describe_arguments as _describe_arguments
from .checks.correction import correct
from .comparison import compare
from .errors import FitWarning, InputError, RunError
from .examples import example
from .fit_file import load_fit
from .formats import read_map
from .formats.gammapy_datasets import from_gammapy
from .formats.responses import effective_area
from .halos import j_factor
from .inference.frequentist import BestFit, test_statistic
from .likelihood import JointLikelihood, Likelihood, SourceTable, source_table
from .model import (
    CutoffSpectrum,
    Dirichlet,
    ExpectedCounts,
    FreeSpectrum,
    LogParabolaSpectrum,
    LogUniform,
    Model,
    Normal,
    PointSources,
    Poissonian,
    PowerLawSpectrum,
    Shared,
    SharedFlux,
    SourcesAbove,
    TotalFlux,
    Uniform,
)
from .psf.tables import PSF
from .results import Posterior
from .results.census import census, luminosity_function
from .simulation.counts import simulate
from .sky import Sky, SkyMap, resample
from .sky.events import bin_events, exposure_by_declination
from .sky.rebinning import rebin
from .sky.spectral import photons_per_erg
from .store import load

__all__ = [
    "PSF",
    "BestFit",
    "CutoffSpectrum",
    "Dirichlet",
    "ExpectedCounts",
    "FitWarning",
    "FreeSpectrum",
    "InputError",
    "JointLikelihood",
    "Likelihood",
    "LogParabolaSpectrum",
    "LogUniform",
    "Model",
    "Normal",
    "PointSources",
    "Poissonian",
    "Posterior",
    "PowerLawSpectrum",
    "RunError",
    "Shared",
    "SharedFlux",
    "Sky",
    "SkyMap",
    "SourceTable",
    "SourcesAbove",
    "TotalFlux",
    "Uniform",
    "__version__",
    "bin_events",
    "census",
    "checks",
    "compare",
    "correct",
    "effective_area",
    "example",
    "exposure_by_declination",
    "fit",
    "from_gammapy",
    "j_factor",
    "laws",
    "load",
    "load_fit",
    "luminosity_function",
    "masks",
    "photons_per_erg",
    "profile",
    "psf",
    "read_map",
    "rebin",
    "resample",
    "sample",
    "shapes",
    "simulate",
    "source_table",
    "templates",
    "test_statistic",
    "upper_limit",
]

_describe_arguments(
    [_sys.modules[__name__], checks, laws, masks, psf, shapes, templates],
    [*Likelihood.__mro__, JointLikelihood, Posterior, SkyMap],
)


def __getattr__(name: str) -> ModuleType:
    # These load Matplotlib, JAX or Astropy, so they wait until they are used.
    if name in ("plots", "jax", "lat"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
