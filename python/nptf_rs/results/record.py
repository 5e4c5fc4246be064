"""A fit described in plain values, which is all that a run folder needs to know of it."""

import itertools
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arguments.doubts import doubts_of
from ..arguments.values import Flags
from ..likelihood.base import BaseLikelihood, Kind
from ..likelihood.fitted_map import FittedMap
from ..likelihood.map_component import MapComponent, qualified
from ..model import graph
from ..model.laws import is_restorable
from ..model.parameters import Parameter, weight_names
from ..model.part import ENERGY_FLUX_UNIT
from ..model.priors import FlatPrior, Prior, plain_value, value_range
from ..model.shapes import Shape
from ..runtime.files import without_folders
from ..runtime.forks import check_polars_works
from ..sky import Sky
from ..sky.skymap import place_of
from .sameness import Content, IfStated, Roughly

Record = dict[str, Any]

PRIOR_NODES = np.linspace(-4, 4, 33)
"""Where a prior's `quantiles` are, in standard deviations of a normal one."""

# Every definition has these keys, whether or not one of its parts sets them.
_UNSET: Record = {
    "relative_breaks": None,
    "break_units": None,
    "threshold": None,
    "energies": [[], []],
}


def describe_fit(likelihood: BaseLikelihood) -> Record:
    """The `parameters`, `mixtures`, `fields`, `components` and `bins` of summary.json."""
    # Every scan starts here, and ends in tables. Better to fail before the sampling than after.
    check_polars_works()
    assembly, space = likelihood.assembly, likelihood.space
    extras = itertools.count(max(span.stop for span in assembly.spans.values()))
    mixtures = [slot for slot in space.slots.values() if slot.members]
    return {
        "parameters": [_describe_parameter(each) for each in space.parameters],
        "mixtures": [
            {
                "name": slot.name,
                "label": slot.text,
                "parts": list(slot.members),
                "weights": weight_names(slot),
                "last": _describe_last(last),
            }
            for slot, last in zip(mixtures, space.last_weights, strict=True)
        ],
        "fields": [
            {
                "name": field.name,
                "owner": plan.owner,
                "bins": list(dict.fromkeys(map_name for map_name, _ in plan.holders)),
                "size": field.basis.size,
                "spacing": field.spacing,
                "kriging_length": field.basis.kriging_length,
            }
            for plan, field in zip(assembly.plans, space.fields, strict=True)
        ],
        "components": [
            _describe_component(key[0], map_component, assembly.spans[key], extras)
            for key, map_component in assembly.components.items()
        ],
        "warnings": [without_folders(doubt) for doubt in doubts_of(likelihood)],
        "same_sources": assembly.has_same_sources,
        "as_smooth": assembly.bands.as_smooth if assembly.bands else [],
        "bins": [_describe_map(name, fitted) for name, fitted in likelihood.maps.items()],
    }


def _describe_parameter(parameter: Parameter) -> Record:
    names = {"name": parameter.name, "label": list(parameter.label), "unit": parameter.unit}
    return names | describe_prior(parameter.prior)


def _describe_last(weight: Parameter) -> Record:
    own = {"prior": "what the others leave", "is_log": False, "range": [0.0, 1.0]}
    return {"name": weight.name, "label": list(weight.label), "unit": weight.unit} | own


def describe_prior(prior: Prior) -> Record:
    described = {"prior": repr(prior), "is_log": prior.is_log, "range": list(value_range(prior))}
    if isinstance(prior, FlatPrior):
        return described
    return described | {
        "quantiles": np.asarray(prior.transform(graph.normal_cdf(PRIOR_NODES))).tolist(),
        "is_bounded": np.isfinite(prior.transform(np.array([0.0, 1.0]))).tolist(),
    }


def _describe_component(
    map_name: str, map_component: MapComponent, span: slice, extras: Iterator[int]
) -> Record:
    slots = map_component.slots.values()
    definition = {
        "values": {slot.name: repr(plain_value(slot.value)) for slot in slots},
        "order": [slot.name for slot in slots],
        "units": map_component.component.units,
        **_UNSET,
    }
    for part in map_component.parts.by_name().values():
        definition |= part.definition()
    if any(slot.unit == ENERGY_FLUX_UNIT for slot in slots) or "threshold_unit" in definition:
        definition["photons_per_erg"] = map_component.fitted.sky.photons_per_erg
        definition["in_erg"] = [slot.name for slot in slots if slot.unit == ENERGY_FLUX_UNIT]
    return {
        "name": qualified(map_name, map_component.name),
        "bin": map_name,
        "kind": "sources" if map_component.is_population else "poissonian",
        "label": (map_component.component.label or map_component.name)
        + (f", {map_name}" if map_name else ""),
        "definition": definition,
        "columns": [span.start, span.stop],
        "extra_columns": {name: next(extras) for name in extra_columns(map_component)},
        "totals": None
        if map_component.is_free
        else map_component.totals(map_component.fitted.kept)._asdict(),
        "is_tabulated": map_component.is_population and not is_restorable(map_component.law),
    }


def extra_columns(map_component: MapComponent) -> dict[str, Any]:
    """What a run keeps for each draw because it takes the maps, a function or a quadrature."""
    law = map_component.parts.law
    with np.errstate(all="ignore"):
        columns = (
            map_component.totals(map_component.fitted.kept)._asdict()
            if map_component.is_free
            else {}
        )
        return columns | (
            {"photons": map_component.photons()} if law and not law.kernel_breaks else {}
        )


def _describe_map(name: str, fitted: FittedMap) -> Record:
    sky, psf, file = fitted.sky, fitted.psf, fitted.sky.geometry.file
    return {
        "name": name,
        **describe_region(sky, fitted.kept),
        "mean_exposure": fitted.exposure,
        "reference_exposure": sky.reference_exposure,
        "exposure_groups": fitted.exposure_groups,
        "smooth_shapes": fitted.has_smoothed_shapes,
        "geometry": {**vars(sky.geometry), "shape": list(sky.shape), "origin": None}
        | {"file": file and vars(file)},
        "energies": sky.energies and list(sky.energies),
        "photons_per_erg": sky.photons_per_erg,
        "psf": {
            "fractions": psf.fractions.tolist(),
            "weights": psf.weights.tolist(),
            "half_light_radius": psf.profile and float(np.degrees(psf.profile.radius(0.5))),
            "scale": fitted.psf_scale and repr(fitted.psf_scale.value),
        },
        "files": _files(fitted),
        **fitted.signatures(),
    }


def _files(fitted: FittedMap) -> dict[str, str]:
    """Those that its maps were read from, as far as they know. A record gets passed around, so it
    has their names without their folders."""
    files = {role: os.path.basename(path) for role, path in fitted.sky.origins.items()}
    for name, component in fitted.model.items():
        shapes = (part for part in component.parts.shape.family() if isinstance(part, Shape))
        places = (place_of(values) for shape in shapes for values in shape.own_maps())
        if origins := [os.path.basename(own.origin) for own in places if own and own.origin]:
            files[f"the template of {name}"] = ", ".join(dict.fromkeys(origins))
    return files


def describe_region(sky: Sky, region: Flags) -> Record:
    pixels, areas = int(np.count_nonzero(region)), sky.geometry.relative_areas(region)
    return {
        "pixels": pixels,
        "photons": float(sky.counts[region].sum()),
        "solid_angle": sky.pixel_area * float(np.sum(np.broadcast_to(areas, pixels))),
    }


def field_sizes(record: Record) -> dict[str, int]:
    return {field["name"]: field["size"] for field in record.get("fields", ())}


def predates_smoothing(record: Record) -> bool:
    """Whether it is of a run that was begun before the PSF could meet the shapes."""
    return record["bins"][0].get("smooth_shapes") is None


def as_recorded(likelihood: Kind, record: Record | None) -> Kind:
    """Such a run keeps its shapes as they were, whatever the default has become."""
    is_changed = any(one.has_smoothed_shapes for one in likelihood.maps.values())
    is_older = record is not None and predates_smoothing(record)
    return likelihood.without_smoothing() if is_older and is_changed else likelihood


def continuing(record: Record, stored: Record) -> Record:
    """The record of a fit that takes up a `stored` one."""
    if not predates_smoothing(stored):
        return record
    return record | {"bins": [one | {"smooth_shapes": None} for one in record["bins"]]}


def identity(record: Record) -> Record:
    """What must be equal for two records to be of one fit. Labels and last bits may differ."""
    parts: Record = {
        f"component {c['name']}": Roughly(c["definition"]) for c in record["components"]
    }
    parts["list of parameters"] = [p["name"] for p in record["parameters"]]
    parts["sizes of the fields"] = field_sizes(record)
    parts["same_sources"] = record.get("same_sources", False)
    for one in record["bins"]:
        suffix = f" in bin {one['name']}" if one["name"] else ""
        for name, digest in one["hashes"].items():
            parts[name + suffix] = Content(digest, one.get("fingerprints", {}).get(name))
        parts["scale of the PSF" + suffix] = one["psf"].get("scale")
        parts["exposure groups" + suffix] = one["exposure_groups"]
        parts["smooth_shapes" + suffix] = bool(one.get("smooth_shapes"))
        parts["reference exposure" + suffix] = Roughly(one["reference_exposure"])
        parts["pixel area" + suffix] = Roughly(one["geometry"]["pixel_area"])
        for key in ("energies", "photons_per_erg"):
            parts[key + suffix] = IfStated(one.get(key))
    settings = record.get("settings", {})
    return parts | {f"setting {name}": Roughly(value) for name, value in settings.items()}


def differences(one: Record, other: Record) -> list[str]:
    first, second = identity(one), identity(other)
    return [name for name in {**first, **second} if first.get(name) != second.get(name)]
