"""The choices that shape a scan's result."""

import json
from dataclasses import dataclass, field
from typing import Any

from ..arguments.messages import check_choice, warn
from ..arguments.values import number, whole_number
from ..errors import InputError
from ..likelihood.base import BaseLikelihood
from ..likelihood.input_warnings import check_counts_are_possible
from .multinest import sampler as multinest
from .nested import sampler as nested
from .nuts import sampler as nuts

NESTED_SAMPLERS = {"dynesty": nested, "multinest": multinest}
SAMPLERS: dict[str, Any] = NESTED_SAMPLERS | {"nuts": nuts}
MAX_NESTED_PARAMETERS = 14
"""Above this many, gradients are the faster way."""

_MAX_LIVE_POINTS = 1_000_000


@dataclass(frozen=True)
class Settings:
    """`None` is for `checked` to fill in."""

    sampler: str | None = None
    live_points: int | None = None
    tolerance: float = 0.5
    sampler_options: dict[str, Any] = field(default_factory=dict)
    refine: bool = True
    effective_samples: int | None = None
    max_refinement_calls: int = 1_000_000

    def _nested_arguments(self) -> list[str]:
        """Those that were given, and that only a nested sampler has a use for."""
        names = ("live_points", "tolerance", "refine", "max_refinement_calls")
        return [name for name in names if getattr(self, name) != getattr(Settings, name)]

    def _default_sampler(self, ndim: int, has_fields: bool) -> str:
        if has_fields or self.sampler_options.keys() & set(nuts.OPTIONS):
            return "nuts"
        is_nested = (
            self.sampler_options or self._nested_arguments() or ndim <= MAX_NESTED_PARAMETERS
        )
        return "dynesty" if is_nested else "nuts"

    def checked(self, likelihood: BaseLikelihood) -> "Settings":
        """These settings made whole, if they can scan `likelihood`."""
        if not isinstance(likelihood, BaseLikelihood):
            raise InputError(f"a scan needs a Likelihood, not {type(likelihood).__name__}")
        if likelihood.ndim == 0:
            raise InputError("every parameter is fixed, so there is nothing to sample")
        for fitted in likelihood.maps.values():
            check_counts_are_possible(fitted)
        has_fields, sampler = bool(likelihood.space.fields), self.sampler
        sampler = self._default_sampler(likelihood.ndim, has_fields) if sampler is None else sampler
        check_choice("sampler", sampler, SAMPLERS)
        if has_fields and sampler != "nuts":
            raise InputError(f"a Gaussian field has too many coefficients for {sampler}: use nuts")
        SAMPLERS[sampler].check_options(self.sampler_options)
        usual = 400 if sampler == "nuts" else 2000
        samples = usual if self.effective_samples is None else self.effective_samples
        samples = whole_number(samples, "effective_samples", 10)
        if sampler == "nuts":
            if unused := self._nested_arguments():
                warn(f"NUTS has no use for these, so they are ignored: {', '.join(unused)}")
            return Settings(
                sampler, sampler_options=self.sampler_options, effective_samples=samples
            )
        # A run that is refined has only to find the posterior.
        is_scout = sampler == "dynesty" and self.refine
        usual = max(50, 5 * likelihood.ndim) if is_scout else max(200, 15 * likelihood.ndim)
        live_points = usual if self.live_points is None else self.live_points
        return Settings(
            sampler,
            whole_number(live_points, "live_points", likelihood.ndim + 2, _MAX_LIVE_POINTS),
            number(self.tolerance, "tolerance", positive=True),
            self.sampler_options,
            bool(self.refine),
            samples,
            whole_number(self.max_refinement_calls, "max_refinement_calls", 100),
        )

    def as_record(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            return value.tolist() if hasattr(value, "tolist") else type(value).__name__

        return json.loads(json.dumps(vars(self), default=plain))
