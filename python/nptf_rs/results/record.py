"""A fit described in plain values, which is all that a run folder needs to know of it."""

import dataclasses
from typing import Any

import numpy as np

from .._values import Flags
from ..likelihood.base import BaseLikelihood, qualified
from ..model import PointSources, Shared
from ..model.priors import value_range

Record = dict[str, Any]


def describe_fit(likelihood: BaseLikelihood) -> Record:
    """The `parameters`, `components` and `bins` of summary.json."""
    parameters = [
        {
            "name": p.name,
            "prior": repr(p.prior),
            "is_log": p.prior.is_log,
            "range": list(value_range(p.prior)),
            "label": list(p.label),
            "unit": p.unit,
        }
        for p in likelihood._mapping.parameters
    ]
    components = []
    for (bin_name, name), place in likelihood._placements.items():
        component, span = place.component, likelihood._spans[bin_name, name]
        is_population = isinstance(component, PointSources)
        options = {
            key: getattr(component, key, None)
            for key in ("units", "relative_breaks", "break_units")
        }
        options["threshold"] = getattr(component.norm, "flux", None)
        options["energies"] = [
            list(getattr(component.spectrum, key, ())) for key in ("band", "reference")
        ]
        values = {
            s.name: repr(s.value.prior if isinstance(s.value, Shared) else s.value)
            for s in place.slots.values()
        }
        components.append(
            {
                "name": qualified(bin_name, name),
                "bin": bin_name,
                "kind": "sources" if is_population else "poissonian",
                "label": (component.label or name) + (f", {bin_name}" if bin_name else ""),
                "definition": {
                    "values": values,
                    "order": [s.name for s in place.slots.values()],
                    **options,
                },
                "columns": [span.start, span.stop],
                "totals": dataclasses.asdict(likelihood._bins[bin_name].totals(name)),
            }
        )
    bins = [
        {
            "name": name,
            **describe_region(likelihood, name, one.kept),
            "mean_exposure": one.exposure,
            "reference_exposure": one.sky.reference_exposure,
            "exposure_groups": one.exposure_groups,
            "geometry": {**vars(one.sky._geometry), "shape": list(one.sky.shape), "origin": None},
            "psf": {"fractions": one.psf.fractions.tolist(), "weights": one.psf.weights.tolist()},
            "hashes": one.hashes(),
        }
        for name, one in likelihood._bins.items()
    ]
    return {"parameters": parameters, "components": components, "bins": bins}


def describe_region(likelihood: BaseLikelihood, bin_name: str, region: Flags) -> Record:
    sky = likelihood._bins[bin_name].sky
    pixels = int(np.count_nonzero(region))
    return {
        "pixels": pixels,
        "photons": float(sky.counts[region].sum()),
        "solid_angle": pixels * sky.pixel_area,
    }


def identity(record: Record) -> Record:
    """What must be the same for two records to be of one fit. Labels may differ."""
    parts = {f"component {c['name']}": c["definition"] for c in record["components"]}
    parts["list of parameters"] = [p["name"] for p in record["parameters"]]
    for one in record["bins"]:
        suffix = f" in bin {one['name']}" if one["name"] else ""
        parts |= {name + suffix: value for name, value in one["hashes"].items()}
        parts["exposure groups" + suffix] = one["exposure_groups"]
        parts["reference exposure" + suffix] = f"{one['reference_exposure']:.9e}"
        parts["pixel area" + suffix] = f"{one['geometry']['pixel_area']:.9e}"
    return parts | {f"setting {name}": value for name, value in record.get("settings", {}).items()}


def differences(one: Record, other: Record) -> list[str]:
    first, second = identity(one), identity(other)
    return [name for name in {**first, **second} if first.get(name) != second.get(name)]
