"""A test of the background in words, with what to change in a model that fails it."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ..likelihood.base import BaseLikelihood
from ..model.shapes import Mixture
from .residuals import NEIGHBOURS, SHARPNESS, Test

# A component with less of the smooth emission than this can hardly be at fault.
_LEAST_SHARE = 0.05
_AMPLITUDES = (0.01, 0.5)
_MAX_FIELDS_ON_ONE = 2
_REPLACE = "put these lines in place of its own, in {}"
# TOML cannot add a table's keys to a `template = ...` on one line.
_ADD = "write its template's file or shape under {}, and add these lines there"
_WARNING = "Until it passes, a preference for sources may be the background's fault."
_WITHOUT_SOURCES = (
    "This model has no point sources, and real ones would fail it too. So first judge a fit that "
    "has them. If that also fails, the background is at fault."
)
# In pixels. Structure on a smaller scale may be that of sources under a wrong PSF.
_WIDE = 12.0


class Failure(NamedTuple):
    map_name: str
    test: Test
    statistic: float
    is_high: bool
    """Whether it lies above those of the simulated skies."""

    @property
    def where(self) -> str:
        return self.map_name and f" in {self.map_name}"


def verdict(
    likelihood: BaseLikelihood,
    failed: list[Failure],
    totals: Mapping[str, Mapping[str, float]],
    p_value: float,
    skies: int,
) -> str:
    """`failed` has the worst first, and `totals` each component's mean counts in each map."""
    sign = "≤" if p_value * (skies + 1) < 1.5 else "="
    chance = f"p {sign} {p_value:.2g}, from {skies:,} simulated skies"
    if not failed:
        return f"The residuals show no sign of a wrong background ({chance})."
    excesses = [own for own in failed if own.test.scale and own.is_high]
    halves = [own for own in failed if " and " in own.test.kind]
    is_wide = any(
        (own.test.scale or 0)
        > _WIDE * math.degrees(likelihood.maps[own.map_name].sky.geometry.side)
        for own in excesses
    )
    fine = list(_on_fine_scales(likelihood, failed))
    has_sources = any(one.populations for one in likelihood.maps.values())
    sentences = [
        f"The background does not fit the data ({chance}).",
        *_on_power(failed),
        *_on_halves(likelihood, halves),
        *fine,
        _WARNING if has_sources else _WITHOUT_SOURCES,
    ]
    # A field only adds freedom, which is no remedy for residuals that are too smooth.
    if is_wide or (not fine and (excesses or halves)):
        scales = sorted({own.test.scale or 0.0 for own in excesses})
        name, suspect = failed[0].map_name, None if scales else failed[0].test.component
        sentences.append(advice(likelihood, name, suspect, scales, totals[name]))
    return " ".join(sentences)


def _on_power(failed: list[Failure]) -> Iterator[str]:
    for is_high, fault, amount in (
        (True, "have structure", "up to"),
        (False, "are too smooth", "as little as"),
    ):
        if own := [each for each in failed if each.test.scale and each.is_high == is_high]:
            scales = ", ".join(
                f"{scale:.2g}°" for scale in sorted({f.test.scale or 0 for f in own})
            )
            worst = (max if is_high else min)(own, key=lambda each: each.statistic)
            yield (
                f"The residuals {fault} on scales of {scales}, with {amount} "
                f"{worst.statistic:.2g} times the expected power{worst.where}."
            )


def _on_halves(likelihood: BaseLikelihood, failed: list[Failure]) -> Iterator[str]:
    for kind, own in {each.test.kind: each for each in failed[::-1]}.items():
        more, less = kind.split(" and ")[:: 1 if own.statistic > 0 else -1]
        # The map's plots have other axes, whose north is another.
        if likelihood.maps[own.map_name].sky.geometry.frame not in (None, "galactic"):
            more = f"Galactic {more}"
        share = abs(own.statistic)
        amount = f"{share:.1%} of its" if share < 1 else "more than its whole"
        yield (
            f"The {more} wants more of {own.test.component}{own.where} than the {less}, by "
            f"{amount} norm."
        )


def _on_fine_scales(likelihood: BaseLikelihood, failed: list[Failure]) -> Iterator[str]:
    for own in [each for each in failed if each.test.kind == SHARPNESS][:1]:
        yield f"The template of {own.test.component}{own.where} is " + (
            "more blurred than the data: see that no PSF has met it twice, or was too wide."
            if own.is_high
            else "sharper than the data: see that it has been through a PSF that is wide enough."
        )
    for own in [each for each in failed if each.test.kind == NEIGHBOURS][:1]:
        if not likelihood.maps[own.map_name].psf.lights_several_pixels and own.is_high:
            yield f"Neighbouring pixels{own.where} are alike, but the fit has no PSF: give it one."
            continue
        more, fault = ("more", "narrow") if own.is_high else ("less", "wide")
        yield (
            f"Neighbouring pixels{own.where} are {more} alike than the PSF makes them, so the PSF "
            f"may be too {fault}."
        )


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
