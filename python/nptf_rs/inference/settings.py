"""The choices that shape a scan's result."""

import json
from dataclasses import dataclass, field
from typing import Any

from .._values import number, whole_number
from ..errors import InputError, check_choice
from ..likelihood.base import BaseLikelihood
from ..likelihood.review import check_counts_are_possible
from . import multinest, nested

BACK_ENDS = {"dynesty": nested, "multinest": multinest}
_MAX_LIVE_POINTS = 1_000_000


@dataclass(frozen=True)
class Settings:
    sampler: str = "dynesty"
    live_points: int | None = None
    tolerance: float = 0.5
    sampler_options: dict[str, Any] = field(default_factory=dict)
    refine: bool = True
    effective_samples: int = 2000
    max_refinement_calls: int = 1_000_000

    def checked(self, likelihood: BaseLikelihood) -> "Settings":
        """These settings made whole, if they can scan `likelihood`."""
        if not isinstance(likelihood, BaseLikelihood):
            raise InputError(f"a scan needs a Likelihood, not {type(likelihood).__name__}")
        if likelihood.ndim == 0:
            raise InputError("every parameter is fixed, so there is nothing to sample")
        for fitted in likelihood.maps.values():
            check_counts_are_possible(fitted)
        check_choice("sampler", self.sampler, BACK_ENDS)
        BACK_ENDS[self.sampler].check_options(self.sampler_options)
        live_points = (
            max(200, 15 * likelihood.ndim) if self.live_points is None else self.live_points
        )
        return Settings(
            self.sampler,
            whole_number(live_points, "live_points", likelihood.ndim + 2, _MAX_LIVE_POINTS),
            number(self.tolerance, "tolerance", positive=True),
            self.sampler_options,
            bool(self.refine),
            whole_number(self.effective_samples, "effective_samples", 10),
            whole_number(self.max_refinement_calls, "max_refinement_calls", 100),
        )

    def as_record(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            return value.tolist() if hasattr(value, "tolist") else type(value).__name__

        return json.loads(json.dumps(vars(self), default=plain))
