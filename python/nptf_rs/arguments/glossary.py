"""Arguments that mean the same wherever they stand, described once for every docstring."""

import inspect
import re
from collections.abc import Iterable
from types import ModuleType
from typing import Any

_IN_LAWS_UNITS = "in the law's `units`"
_COMMON = {
    "ax": "Matplotlib axes to draw on. By default there are new ones.",
    "band": "The ends of this bin's energies, in GeV.",
    "catalog": "A `lat.Catalog`, a `SkyCoord`, or a table of positions or its FITS or CSV file.",
    "components": "The names of the components to show.",
    "coordinates": 'The frame of the given angles: "galactic", "equatorial" and so on.',
    "draws": "The number of posterior samples to average over.",
    "energy_bin": "The name of a bin, if the fit has several.",
    "figure": "A Matplotlib figure to draw in. By default there is a new one.",
    "frame": 'Of the pixels, if they do not state it: "galactic", "equatorial" and so on.',
    "gamma": "The halo's inner slope.",
    "highest": f"There are no sources above this number, which is {_IN_LAWS_UNITS}.",
    "likelihood": "A `Likelihood` or a `JointLikelihood`.",
    "log": "Whether to give natural logarithms, which may be of any size.",
    "lowest": f"There are no sources below this number, which is {_IN_LAWS_UNITS}.",
    "luminosity": "Where to give it, in erg / s.",
    "mask": "Another region than the one that was fitted. True is left out.",
    "max_flux": "Only fainter sources count. It is in photons / cm² / s.",
    "max_radius": "Where the PSF ends, in degrees.",
    "min_flux": "Only brighter sources count. It is in photons / cm² / s.",
    "min_luminosity": "Only more luminous sources count. It is in erg / s.",
    "model": "A `Model`.",
    "mpi": "Whether ranks share the work. By default they do so under an MPI launcher.",
    "nest": "Whether plain HEALPix arrays are in NESTED order.",
    "nodes": "The number of flux fractions in the PSF's table.",
    "nside": "The HEALPix resolution of the map that the PSF is for.",
    "overwrite": "Whether to replace what is already there.",
    "pixel_size": "In place of `nside`, the side of the map's square pixels, in degrees.",
    "pixels": "An nside, a `Sky` or a map, whose pixels to use.",
    "population": "The name of a population of sources.",
    "populations": "The names of the populations to show.",
    "posterior": "From `sample`, `correct` or `load`.",
    "progress": "Whether to show how far it has come.",
    "quantiles": "Those to give, each from 0 to 1.",
    "reference": "The ends of the energies to which the norm refers, in GeV.",
    "scale_height": "In kpc.",
    "scale_radius": "In kpc.",
    "seed": "A whole number, which makes the result repeatable.",
    "shape": "A map, or another of `shapes`.",
    "skies": "The number of skies to simulate.",
    "starts": "The number of draws from the prior that a best fit climbs from.",
    "sun_distance": "From the Galactic Center, in kpc.",
    "theta": "A vector in the order of `parameter_names`, or physical values by name.",
    "threads": "By default, one for each CPU that the process may use.",
    "whole_galaxy": "Whether to count all of space, and not only the region.",
}


def _entries(docstring: str) -> tuple[str, list[str], str]:
    """What comes before its `Args`, each entry there, and what follows."""
    head, _, rest = inspect.cleandoc(docstring).partition("\n\nArgs:\n")
    section, gap, tail = rest.partition("\n\n")
    return head, re.split(r"\n(?=    \S)", section) if section else [], gap + tail


def _names(entry: str) -> list[str]:
    return re.findall(r"\w+", entry.partition(":")[0])


def undescribed(function: Any) -> list[str]:
    described = {name for entry in _entries(function.__doc__ or "")[1] for name in _names(entry)}
    return [n for n in inspect.signature(function).parameters if n not in {"self", *described}]


def describe_arguments(modules: Iterable[ModuleType], classes: Iterable[type] = ()) -> None:
    """Completes the docstrings of all that the modules export, and of the classes' methods."""
    exported = [vars(module)[name] for module in modules for name in module.__all__]
    methods = [each for kind in classes for _, each in inspect.getmembers(kind, inspect.isfunction)]
    for each in filter(callable, exported + methods):
        is_error = inspect.isclass(each) and issubclass(each, BaseException)
        # A class that lists its attributes is a result, which users do not make.
        if each.__doc__ and not is_error and "Attributes:" not in each.__doc__:
            _complete(each)


def _complete(function: Any) -> None:
    if added := [f"    {n}: {_COMMON[n]}" for n in undescribed(function) if n in _COMMON]:
        head, entries, tail = _entries(function.__doc__)
        places = {name: place for place, name in enumerate(inspect.signature(function).parameters)}
        entries = sorted(entries + added, key=lambda entry: places.get(_names(entry)[0], 0))
        function.__doc__ = "\n".join([head, "", "Args:", *entries]) + tail
