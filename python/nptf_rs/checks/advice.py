"""What to add to a model whose background does not fit."""

import json
import math
import re
from collections.abc import Mapping

from ..likelihood.base import BaseLikelihood
from ..model.shapes import Mixture

# A component with less of the smooth emission than this can hardly be at fault.
_LEAST_SHARE = 0.05
_AMPLITUDES = (0.01, 0.5)
_MAX_FIELDS_ON_ONE = 2
_REPLACE = "put these lines in place of its own, in {}"
# TOML cannot add a table's keys to a `template = ...` on one line.
_ADD = "write its template's file or shape under {}, and add these lines there"


def advice(
    likelihood: BaseLikelihood,
    map_name: str,
    suspect: str | None,
    scales: list[float],
    totals: Mapping[str, float],
) -> str:
    """The first step that the model has not taken yet.

    `suspect` is a component whose halves differ, and `scales` are those that have structure.
    """
    fitted = likelihood.maps[map_name]
    smooth = sorted(fitted.smooth, key=lambda name: (name != suspect, -totals[name]))
    least = _LEAST_SHARE * sum(totals[name] for name in smooth)
    if not (smooth := [name for name in smooth if totals[name] >= least]):
        return "The model has no smooth component: add one for the background."
    plans = {
        name: [plan for plan in likelihood.origin.plans if (map_name, name) in plan.holders]
        for name in smooth
    }
    side = math.degrees(fitted.sky.geometry.side)
    width = side * math.sqrt(fitted.sky.n_pixels)
    # As short as a field of an ordinary size resolves.
    lengths = _rounded(max(side, width / 40)), _rounded(max(width / 2, 4 * side))

    for name, plan in [(own, plan) for own in smooth for plan in plans[own]]:
        is_too_long = scales and plan.length.range[0] > max(scales[0], 1.5 * lengths[0])
        is_too_weak = plan.amplitude.range[1] < _AMPLITUDES[1] / 2
        if len(plans[name]) < _MAX_FIELDS_ON_ONE and (
            is_too_long or is_too_weak or not plan.length.is_floated
        ):
            opening = f"The field on {name} is too stiff to follow it. Give it wider priors"
            return _with_lines(opening, name, lengths, _REPLACE)
    if bare := [name for name in smooth if not plans[name]]:
        opening = f"Let the data correct {bare[0]} with a Gaussian field"
        return _with_lines(opening, bare[0], lengths, _ADD)
    unmixed = [
        name
        for name in smooth
        if not any(isinstance(part, Mixture) for part in fitted.model[name].parts.shape.family())
    ]
    mixture = f"a Mixture of several templates for {unmixed[0]}, " if unmixed else ""
    return (
        f"Every bright smooth component has a field already. Try {mixture}a template for emission "
        "that the model lacks, or a wider mask."
    )


def _rounded(degrees: float) -> float:
    """Up, to one digit."""
    unit = 10 ** math.floor(math.log10(degrees))
    return float(f"{math.ceil(degrees / unit) * unit:.1g}")


def _with_lines(opening: str, name: str, lengths: tuple[float, float], step: str) -> str:
    key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)
    amplitude, length = "{}, {}".format(*_AMPLITUDES), "{:g}, {:g}".format(*lengths)
    return (
        f"{opening}. In a fit's file, {step.format(f'[poissonian.{key}.template]')}:\n"
        f"    field.amplitude = {{ log_uniform = [{amplitude}] }}\n"
        f"    field.length = {{ log_uniform = [{length}] }}\n"
        "In Python, its template becomes:\n"
        f"    shapes.GaussianField(template, LogUniform({amplitude}), LogUniform({length}))"
    )
