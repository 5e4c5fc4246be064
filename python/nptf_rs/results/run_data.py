"""All that a finished scan consists of, as a run folder keeps it."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from ..arguments.messages import unknown
from ..arguments.values import Floats, frozen
from ..inference.draws import equal_sample_size, resample
from ..model.coordinates import Coordinates
from ..psf.tables import PSF
from .record import Record

STATISTICS = ("log_prior", "energy")
"""ln of the prior density of θ, and the Hamiltonian of NUTS."""


@dataclass(frozen=True, eq=False, repr=False)
class RunData:
    record: Record
    theta: Floats
    weights: Floats
    log_like: Floats
    values: Floats
    """For each draw, the columns that `record` lists for each component."""
    maps: pl.DataFrame
    law_tables: dict[str, np.ndarray] = field(default_factory=dict)
    """Those of `laws.SampledLaw.table`, and the `draws` that they are of."""
    field_tables: dict[str, np.ndarray] = field(default_factory=dict)
    """Those of `fields.field_tables`."""
    statistics: dict[str, Floats] = field(default_factory=dict)
    """For each draw, any of `STATISTICS`."""
    sources: pl.DataFrame | None = None
    """An exact fit's draws of them."""
    source_tables: dict[str, np.ndarray] = field(default_factory=dict)
    """Those of `exact.catalogs.Catalogs.tables`."""

    def __post_init__(self) -> None:
        for array in (self.theta, self.weights, self.log_like, self.values):
            frozen(array)

    @functools.cached_property
    def equal(self) -> np.ndarray:
        """The draw behind each equally weighted sample."""
        if "draws" in self.law_tables:
            return self.law_tables["draws"]
        rng = np.random.default_rng([self.record["seed"], 4])
        return resample(self.weights, equal_sample_size(self.weights), rng)

    @property
    def passed_checks(self) -> bool:
        """Those of its chains or of its refinement."""
        checked = self.record.get("chains") or self.record["refinement"]
        return bool(checked and checked["trusted"])

    @property
    def has_linked_pixels(self) -> bool:
        """Whether a source can light several, which the likelihood takes to be independent."""
        lit = {each["bin"] for each in self.record["components"] if each["kind"] == "sources"}
        tables = (one["psf"] for one in self.record["bins"] if one["name"] in lit)
        return any(PSF(own["fractions"], own["weights"]).lights_several_pixels for own in tables)

    @property
    def is_approximate(self) -> bool:
        """Whether the likelihood that was scanned differs from the model's own."""
        return self.has_linked_pixels or bool(self.record.get("as_smooth"))

    @property
    def coordinates(self) -> Coordinates:
        parameters = self.record["parameters"]
        names, is_log = (tuple(p[key] for p in parameters) for key in ("name", "is_log"))
        return Coordinates(
            names, is_log, tuple(tuple(m["weights"]) for m in self.record["mixtures"])
        )

    @property
    def parameters(self) -> dict[str, Record]:
        """The description of each physical parameter."""
        described = [*self.record["parameters"], *(m["last"] for m in self.record["mixtures"])]
        by_name = {parameter["name"]: parameter for parameter in described}
        return {name: by_name[name] for name in self.coordinates.physical_names}

    def parameters_of(self, component: str) -> list[str]:
        """Its floated physical parameters."""
        (own,) = (each for each in self.record["components"] if each["name"] == component)
        weights = {mixture["name"]: mixture["weights"] for mixture in self.record["mixtures"]}
        names = (name for slot in own["definition"]["order"] for name in weights.get(slot, [slot]))
        return [name for name in dict.fromkeys(names) if name in self.parameters]

    @property
    def psf_parameters(self) -> list[str]:
        """The scales, which are those that no component has."""
        owned = {n for own in self.record["components"] for n in self.parameters_of(own["name"])}
        return [name for name in self.parameters if name not in owned]

    def physical(self) -> dict[str, Floats]:
        return self.coordinates.physical(list(self.theta.T))

    def bin(self, name: str | None) -> Record:
        bins = {one["name"]: one for one in self.record["bins"]}
        if name is None and len(bins) == 1:
            return self.record["bins"][0]
        if name not in bins:
            raise unknown("energy bin", name, filter(None, bins))
        return bins[name]

    @property
    def counted_bin(self) -> Record:
        """The one with the most photons, in which sources are counted."""
        return max(self.record["bins"], key=lambda one: one["photons"])

    def labels(self, names: Iterable[str]) -> list[str]:
        labels = {component["name"]: component["label"] for component in self.record["components"]}
        return [labels[name] for name in names]
