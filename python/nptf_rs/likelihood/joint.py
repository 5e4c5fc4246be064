"""The likelihood of several energy bins."""

from collections.abc import Iterable, Mapping

from ..errors import InputError, check_choice
from ..model.parameters import weight_names
from ..model.priors import check_name
from .base import BaseLikelihood
from .likelihood import Likelihood


class JointLikelihood(BaseLikelihood):
    """The product of the likelihoods of several energy bins, or of disjoint regions.

    The product ignores that the same sources shine in every bin.

    Args:
        bins: A likelihood for each bin, by name.
        shared: The components or parameters that are the same in every bin, or "all". The others
            are named `<bin>.<component>.<parameter>`. A `Shared` parameter is always the same.
        threads: As for `Likelihood`.
    """

    def __init__(
        self,
        bins: Mapping[str, Likelihood],
        shared: Iterable[str] | str = (),
        *,
        threads: int | None = None,
    ) -> None:
        if not isinstance(bins, Mapping) or not bins:
            raise InputError("a joint likelihood needs a mapping from names to likelihoods")
        groups: dict[str, set[str]] = {"all": set()}
        for bin_name, likelihood in bins.items():
            check_name(bin_name, "an energy bin")
            if not isinstance(likelihood, Likelihood):
                raise InputError(
                    f"the bin {bin_name} must be a Likelihood, not {type(likelihood).__name__}"
                )
            for name, component in likelihood.model.items():
                for slot in component.slots(name).values():
                    for group in ("all", name, slot.name, *weight_names(slot)):
                        groups.setdefault(group, set()).add(slot.name)
        wanted = [shared] if isinstance(shared, str) else list(shared)
        for name in wanted:
            check_choice("component or parameter", name, groups)
        self._parts, self._shared = dict(bins), wanted
        names = {name for group in wanted for name in groups[group]}
        super().__init__({name: part.maps[""] for name, part in bins.items()}, names, threads)

    @property
    def bins(self) -> dict[str, Likelihood]:
        return dict(self._parts)

    def with_counts(self, counts: Mapping[str, object]) -> "JointLikelihood":
        """The same fit of other counts in some or all of the bins."""
        parts = self.bins
        for name, values in counts.items():
            check_choice("energy bin", name, parts)
            parts[name] = parts[name].with_counts(values)  # type: ignore[arg-type]
        return JointLikelihood(parts, self._shared, threads=self.chosen_threads)

    def __repr__(self) -> str:
        return f"JointLikelihood(bins={list(self._parts)}, ndim={self.ndim})"
