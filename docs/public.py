"""What is public, for the reference and for the tests of its docstrings."""

import functools
import importlib
import inspect
from collections.abc import Iterator
from typing import Any

MODULES = ["", "masks", "templates", "psf", "shapes", "laws", "lat", "checks", "plots", "jax"]

_BOTH = (
    "value_and_gradient prior_transform log_prior ndim parameter_names priors to_theta to_physical "
    "threads with_threads with_counts"
)
SOME_MEMBERS = {
    "Sky": "shape nside nest pixel_area solid_angles n_pixels with_counts",
    "SkyMap": "values gaps nside nest frame pixel_area solid_angles write",
    "PSF": "moment scaled",
    "Model": "without",
    "Likelihood": f"{_BOTH} pixel_log_like expected_counts probabilities sky model psf "
    "exposure_groups smooth_shapes mean_exposure with_model",
    "JointLikelihood": f"{_BOTH} bins same_sources",
    "Observation": "energies psf containment_radius diffuse catalog",
    "BackgroundTest": "passed",
    "Catalog": "sources mask template fluxes",
}
# Users get these from a function, and do not make them.
RESULTS = {"SkyMap", "Posterior", "BestFit", "SourceTable"}
RESULTS |= {"BackgroundTest", "Ensemble", "Significance", "Injection"}


def names(module: str) -> Iterator[tuple[str, Any]]:
    """Each function and class of a module, by its full name."""
    found = importlib.import_module(f"nptf_rs.{module}".rstrip("."))
    for name in sorted(found.__all__, key=str.lower):
        if callable(value := getattr(found, name)):
            yield f"{found.__name__}.{name}", value


def members(value: Any) -> list[str]:
    if (name := value.__name__) in SOME_MEMBERS:
        return SOME_MEMBERS[name].split()
    if name not in RESULTS:
        return []
    kinds = (property, functools.cached_property)
    ours = (kind for kind in value.__mro__ if kind.__module__.startswith("nptf_rs"))
    own = dict(item for kind in ours for item in vars(kind).items()).items()
    return [n for n, v in own if n[0] != "_" and (callable(v) or isinstance(v, kinds))]


def callables() -> Iterator[tuple[str, Any]]:
    """All that users call."""
    for module in MODULES:
        for name, value in names(module):
            if value.__name__ not in RESULTS and not (
                inspect.isclass(value) and issubclass(value, BaseException)
            ):
                yield name, value
            for member in members(value):
                if callable(method := getattr(value, member)):
                    yield f"{name}.{member}", method
