"""A credible limit on a parameter, or on any quantity that follows from the samples."""

from typing import Any

import numpy as np

from ..arguments.messages import check_choice, warn
from ..arguments.values import Floats, float_array
from ..errors import InputError, VerdictWarning
from .posterior import Posterior
from .prior_effects import Leaning


def credible_limit(posterior: Posterior, quantity: Any, level: float) -> float:
    limit, remarks = limit_with_remarks(posterior, quantity, level)
    for doubt in _doubts_of_run(posterior) + remarks:
        warn(doubt, kind=VerdictWarning)
    return limit


def limit_with_remarks(
    posterior: Posterior, quantity: Any, level: float
) -> tuple[float, list[str]]:
    """The remarks are on its priors. The run's verdicts are left to the caller."""
    samples = _samples_of(posterior, quantity)
    names = Leaning(posterior.run)(samples)
    remarks = [f"This limit leans on the prior of {', '.join(names)}."] if names else []
    return float(np.quantile(samples, level, method="inverted_cdf")), remarks


def _samples_of(posterior: Posterior, quantity: Any) -> Floats:
    if not isinstance(quantity, str):
        samples, count = float_array(quantity, "the quantity").ravel(), posterior.run.equal.size
        if samples.size != count or np.isnan(samples).any():
            raise InputError(
                f"the quantity needs a name, or a number for each of {count:,} samples"
            )
        return samples
    tables = {
        "counts": posterior.expected_counts,
        "intensity": posterior.intensities,
        "flux_fraction": posterior.flux_fractions,
    }
    derived = [f"{name}.{own}" for name in posterior.components for own in tables]
    check_choice("quantity", quantity, dict.fromkeys([*posterior.run.parameters, *derived]))
    if quantity in posterior.run.parameters:
        return posterior.samples[quantity].to_numpy()
    name, _, own = quantity.rpartition(".")
    return tables[own]()[name].to_numpy()


def _doubts_of_run(posterior: Posterior) -> list[str]:
    doubts, run = [], posterior.run
    if not posterior.is_trusted:
        doubts.append(" ".join(["This limit's run is not to be trusted.", *posterior.notes[:1]]))
    if run.has_linked_pixels and not posterior.is_corrected:
        doubts.append("This limit is not corrected for the PSF, so it is too strong.")
    if posterior.background is not None and not posterior.background.passed:
        doubts.append(f"This limit rests on a wrong model. {posterior.background.verdict}")
    return doubts
