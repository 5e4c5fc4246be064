"""The likelihood of several energy bins."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Self

import numpy as np

from ..arguments.doubts import add_doubts, doubts_of, keeps_doubts
from ..arguments.messages import check_choice, warn
from ..arguments.values import flag
from ..errors import InputError
from ..model.components import Role
from ..model.parameters import weight_names
from ..model.part import Slot
from ..model.priors import check_name
from . import band_checks
from .base import BaseLikelihood, rebuilt, with_maps
from .fields import field_slots
from .fitted_map import FittedMap
from .likelihood import Likelihood


class JointLikelihood(BaseLikelihood):
    """The likelihood of several energy bands, or of disjoint regions.

    The mean and reference exposures are averaged over the bins. A shared total is over the pixels
    that are unmasked in any bin with the first bin's pixels. If the bins of a product differ in
    resolution, scale each shape with its pixel area.

    Args:
        bins: A likelihood for each bin, by name.
        shared: The components or parameters that are the same in every bin, or "all". The others
            are named `<bin>.<component>.<parameter>`. A `Shared` parameter is always the same.
            `<component>.field` shares a Gaussian field, with its amplitude and length.
        same_sources: Whether the bins are bands on the same pixels, in which the same sources
            shine. If not, the likelihood is their product, which is right for disjoint regions.
            By default it is True if bins that overlap on the sky share a population.
        threads: As for `Likelihood`.
    """

    @keeps_doubts()
    def __init__(
        self,
        bins: Mapping[str, Likelihood],
        shared: Iterable[str] | str = (),
        *,
        same_sources: bool | None = None,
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
            if scale := likelihood.maps[""].psf_scale:
                for group in ("all", "psf", scale.name):
                    groups.setdefault(group, set()).add(scale.name)
            for name, component in likelihood.model.items():
                for slot in component.slots(name).values():
                    for group in ("all", name, slot.name, *weight_names(slot)):
                        groups.setdefault(group, set()).add(slot.name)
                for field, *others in field_slots(component.slots(name)):
                    groups[field.name].update(slot.name for slot in others)
        wanted = [shared] if isinstance(shared, str) else list(shared)
        for name in wanted:
            check_choice("component or parameter", name, groups)
        self._parts = dict(bins)
        names = {name for group in wanted for name in groups[group]}
        add_doubts(self, doubts_of(*bins.values()))
        maps = {name: part.maps[""] for name, part in bins.items()}
        overlap = band_checks.overlap_of_sources(maps, names)
        if same_sources is None and overlap:
            try:
                self._join(maps, names, threads, True)
            except InputError as error:
                raise InputError(
                    f"{overlap}, so they must hold the same sources. But {error}. To insist on "
                    "their product, give same_sources=False"
                ) from None
            return
        same_sources = same_sources is not None and flag(same_sources, "same_sources")
        self._join(maps, names, threads, same_sources)
        if overlap and not same_sources:
            warn(
                f"{overlap}, but with same_sources=False each has sources of its own, which is "
                "worse than summing them"
            )

    def _join(
        self, maps: dict[str, FittedMap], names: set[str], threads: int | None, same_sources: bool
    ) -> None:
        if same_sources:
            band_checks.check_same_pixelisation(maps)
            names = names | _fixed_parameters_of_sources(maps)
        super().__init__(maps, names - _unequal_factors(maps), threads, same_sources)
        if same_sources:
            with np.errstate(all="ignore"):
                band_checks.check_populations_agree(self.assembly.components, self.space)
            if self.assembly.bands and self.assembly.bands.caution:
                warn(self.assembly.bands.caution)

    @property
    def same_sources(self) -> bool:
        """Whether the same sources shine in every bin."""
        return self._same_sources

    @property
    def bins(self) -> dict[str, Likelihood]:
        """Each bin's likelihood, by name."""
        return dict(self._parts)

    def without_smoothing(self) -> Self:
        parts = {name: part.without_smoothing() for name, part in self._parts.items()}
        maps = {name: part.maps[""] for name, part in parts.items()}
        return rebuilt(self, maps=maps, field_sizes=None, _parts=parts)

    def with_counts(self, counts: Mapping[str, object]) -> "JointLikelihood":
        """The same fit of other counts in some or all of the bins.

        Args:
            counts: A map of photon counts for each bin's name.
        """
        parts = self.bins
        for name, values in counts.items():
            check_choice("energy bin", name, parts)
            parts[name] = parts[name].with_counts(values)  # type: ignore[arg-type]
        return with_maps(self, {name: part.maps[""] for name, part in parts.items()}, _parts=parts)

    def __repr__(self) -> str:
        option = ", same_sources=True" if self.same_sources else ""
        return f"JointLikelihood(bins={list(self._parts)}{option}, ndim={self.ndim})"


def _slots(maps: Mapping[str, FittedMap]) -> Iterator[tuple[bool, Role, Slot]]:
    """Each with whether it is a population's."""
    for fitted in maps.values():
        for name, component in fitted.model.items():
            for role, slot in component.slots(name).items():
                yield name in fitted.laws, role, slot


def _fixed_parameters_of_sources(maps: Mapping[str, FittedMap]) -> set[str]:
    """The same sources share these, whether or not the user says so."""
    own = [slot for is_source, role, slot in _slots(maps) if is_source and role[0] != "spectrum"]
    return {slot.name for slot in own} - {slot.name for slot in own if slot.is_floated}


def _unequal_factors(maps: Mapping[str, FittedMap]) -> set[str]:
    """A spectrum that is a fixed number for each bin is not one parameter, even with "all"."""
    values: dict[str, set[float]] = {}
    for _, role, slot in _slots(maps):
        if role == ("spectrum", "spectrum") and isinstance(slot.value, float):
            values.setdefault(slot.name, set()).add(slot.value)
    return {name for name, own in values.items() if len(own) > 1}
