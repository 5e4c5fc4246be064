"""The result of a scan, and the physical quantities that follow from it."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from .._values import Floats, float_array, frozen, number
from ..errors import InputError, check_choice, unknown
from ..inference.draws import effective_size, equal_sample_size, resample
from ..likelihood.base import BaseLikelihood, Theta
from ..likelihood.expected import strength, times
from ..model import power_law
from ..sky.maps import MapLike
from . import maps, regions
from .quantiles import QUANTILES, quantile_columns
from .record import Record

INTENSITY_UNIT = "photons / cm² / s / sr"


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """What `sample` and `load` return.

    Methods that give a value for each sample have the rows of `samples`. Their `mask` picks
    another region than the one fitted (True is left out), and needs the likelihood.
    """

    _record: Record
    _theta: Floats
    _weights: Floats
    _log_like: Floats
    _values: Floats
    """The kernel's values for each draw."""
    _maps: pl.DataFrame
    likelihood: BaseLikelihood | None = None
    """`None` for a run that was loaded without it."""

    def __post_init__(self) -> None:
        for array in (self._theta, self._weights, self._log_like, self._values):
            frozen(array)

    @property
    def log_evidence(self) -> float:
        """ln Z: the refined value, unless refinement was off."""
        return self._record["log_evidence"]

    @property
    def log_evidence_error(self) -> float:
        return self._record["log_evidence_error"]

    @property
    def sampler_log_evidence(self) -> tuple[float, float]:
        """The sampler's own ln Z and the error that it claims."""
        return self._record["sampler"]["log_evidence"], self._record["sampler"][
            "log_evidence_error"
        ]

    @property
    def effective_samples(self) -> float:
        return effective_size(self._weights)

    @property
    def pareto_k(self) -> float | None:
        """The tail shape of the refinement's weights, which should be below 0.7."""
        refinement = self._record["refinement"]
        return refinement and (np.inf if refinement["pareto_k"] is None else refinement["pareto_k"])

    @property
    def is_trusted(self) -> bool:
        """Whether the evidence was refined, and the refinement passed its own checks."""
        return bool(self._record["refinement"] and self._record["refinement"]["trusted"])

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the evidence should know."""
        return tuple(self._record["notes"])

    @property
    def calls(self) -> int:
        return self._record["calls"]

    @property
    def seed(self) -> int:
        return self._record["seed"]

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(parameter["name"] for parameter in self._record["parameters"])

    @property
    def components(self) -> tuple[str, ...]:
        return tuple(component["name"] for component in self._record["components"])

    @property
    def populations(self) -> tuple[str, ...]:
        return tuple(c["name"] for c in self._record["components"] if c["kind"] == "sources")

    @functools.cached_property
    def _equal(self) -> np.ndarray:
        size = equal_sample_size(self._weights)
        return resample(self._weights, size, np.random.default_rng([self.seed, 4]))

    @property
    def samples(self) -> pl.DataFrame:
        """Equally weighted samples of the parameters' physical values, with `log_likelihood`."""
        return self.weighted_samples.drop("weight")[self._equal]

    @property
    def weighted_samples(self) -> pl.DataFrame:
        """Every draw, with its `weight`. The weights sum to 1."""
        columns = dict(zip(self.parameter_names, self._physical().T, strict=True))
        return pl.DataFrame({**columns, "log_likelihood": self._log_like, "weight": self._weights})

    @property
    def theta(self) -> Floats:
        """`samples` as a matrix that the likelihood takes."""
        return self._theta[self._equal]

    @property
    def best_theta(self) -> Floats:
        """The draw with the highest ln L. `fit` finds the true maximum."""
        return self._theta[self._log_like.argmax()]

    def _physical(self) -> Floats:
        is_log = np.array(
            [parameter["is_log"] for parameter in self._record["parameters"]], dtype=bool
        )
        return np.power(10.0, self._theta, out=self._theta.copy(), where=is_log)

    def summary(self, quantiles: Sequence[float] = QUANTILES) -> pl.DataFrame:
        """Quantiles of each parameter, and of each component's intensity and flux fraction.

        The last row is `log_evidence`, with the quantiles of its error.
        """
        from scipy.special import ndtri

        rows = [
            (p["name"], p["unit"], column)
            for p, column in zip(self._record["parameters"], self._physical().T, strict=True)
        ]
        for quantity, unit in (("intensity", INTENSITY_UNIT), ("flux_fraction", "")):
            totals = self._totals(quantity, None, 0.0, np.inf, slice(None))
            rows += [(f"{name}.{quantity}", unit, column) for name, column in totals.items()]
        names, units, columns = zip(*rows, strict=True)
        table = quantile_columns(np.column_stack(columns), self._weights, quantiles)
        evidence = self.log_evidence + self.log_evidence_error * ndtri(quantiles)
        table = {
            key: np.append(column, last)
            for (key, column), last in zip(table.items(), evidence, strict=True)
        }
        return pl.DataFrame({"name": [*names, "log_evidence"], **table, "unit": [*units, ""]})

    def intensities(
        self, *, mask: MapLike | None = None, min_flux: float = 0.0, max_flux: float = np.inf
    ) -> pl.DataFrame:
        """Each component's mean intensity, in photons / cm² / s / sr.

        Only sources between the two fluxes count. Without `max_flux`, a brightest index of 2 or
        less gives infinity.
        """
        return pl.DataFrame(self._totals("intensity", mask, min_flux, max_flux, self._equal))

    def expected_counts(
        self, *, mask: MapLike | None = None, min_flux: float = 0.0, max_flux: float = np.inf
    ) -> pl.DataFrame:
        """Each component's mean number of photons in the region."""
        return pl.DataFrame(self._totals("counts", mask, min_flux, max_flux, self._equal))

    def flux_fractions(
        self, *, mask: MapLike | None = None, min_flux: float = 0.0, max_flux: float = np.inf
    ) -> pl.DataFrame:
        """Each component's mean number of photons, over the number observed in the region."""
        return pl.DataFrame(self._totals("flux_fraction", mask, min_flux, max_flux, self._equal))

    def _totals(
        self, quantity: str, mask: MapLike | None, low: float, high: float, rows: Any
    ) -> dict[str, Floats]:
        if not 0 <= low <= high:
            raise InputError(
                f"the range of fluxes needs 0 ≤ min_flux ≤ max_flux, not {low} and {high}"
            )
        columns = {}
        for part in regions.components_in(self._record, self.likelihood, mask):
            factor = {
                "counts": part.totals.counts,
                "flux_fraction": part.totals.counts / max(part.photons, 1),
                "intensity": part.totals.flux / part.solid_angle,
            }[quantity]
            law = self._values[rows, part.columns]
            columns[part.name] = times(
                factor, strength(law, low * part.exposure, high * part.exposure)
            )
        return columns

    def sources_above(self, flux: float, *, mask: MapLike | None = None) -> pl.DataFrame:
        """Each population's mean number of sources in the region with more than `flux`."""
        if number(flux, "flux") < 0:
            raise InputError(f"flux cannot be negative: {flux}")
        columns = {}
        for part in regions.components_in(self._record, self.likelihood, mask, self.populations):
            norm, indices, breaks = power_law.split_law(self._values[self._equal, part.columns])
            above = power_law.integral(indices, breaks, 0, flux * part.exposure)
            columns[part.name] = times(norm * part.totals.number, above)
        return pl.DataFrame(columns)

    def source_counts(
        self,
        population: str,
        flux: ArrayLike | None = None,
        *,
        quantiles: Sequence[float] = QUANTILES,
        mask: MapLike | None = None,
    ) -> pl.DataFrame:
        """Quantiles of dN/dF per square degree at each `flux`: by default, from 0.1 to 1000
        counts."""
        check_choice("population", population, self.populations)
        (part,) = regions.components_in(self._record, self.likelihood, mask, [population])
        fluxes = (
            np.geomspace(0.1, 1000, 161) / part.exposure
            if flux is None
            else float_array(flux, "flux").ravel()
        )
        if not np.all(np.isfinite(fluxes) & (fluxes > 0)):
            raise InputError("every flux must be positive and finite")
        norm, indices, breaks = power_law.split_law(self._values[self._equal, part.columns])
        factor = part.totals.number * part.exposure / (part.solid_angle * np.degrees(1) ** 2)
        densities = (
            factor * norm[:, None] * power_law.height(indices, breaks, fluxes * part.exposure)
        )
        return pl.DataFrame({"flux": fluxes, **quantile_columns(densities, None, quantiles)})

    def data_map(self, *, energy_bin: str | None = None) -> Floats:
        """The counts that were fitted. Like the other maps, it is NaN where masked."""
        return self._map("counts", None, energy_bin)

    def model_map(
        self, theta: Theta | None = None, *, sources: bool = True, energy_bin: str | None = None
    ) -> Floats:
        """The mean counts at `best_theta`, or at `theta`, with or without the populations' mean."""
        smooth = self._map("poissonian", theta, energy_bin)
        return smooth + self._map("sources", theta, energy_bin) if sources else smooth

    def residual_map(
        self, theta: Theta | None = None, *, sources: bool = True, energy_bin: str | None = None
    ) -> Floats:
        """`data_map` less `model_map`."""
        return self.data_map(energy_bin=energy_bin) - self.model_map(
            theta, sources=sources, energy_bin=energy_bin
        )

    def log_like_map(self, theta: Theta | None = None, *, energy_bin: str | None = None) -> Floats:
        """ln p of each pixel's count."""
        return self._map("log_likelihood", theta, energy_bin)

    def _bin(self, name: str | None) -> Record:
        bins = {one["name"]: one for one in self._record["bins"]}
        if name is None and len(bins) == 1:
            return self._record["bins"][0]
        if name not in bins:
            raise unknown("energy bin", name, filter(None, bins))
        return bins[name]

    def _map(self, column: str, theta: Theta | None, energy_bin: str | None) -> Floats:
        table = self._maps
        if theta is not None:
            table = maps.pixel_table(regions.needed(self.likelihood, "a map at another θ"), theta)
        return maps.whole_map(table, self._bin(energy_bin), column)

    def to_arviz(self) -> Any:
        """`samples` as one ArviZ chain. Needs the `arviz` extra."""
        from .export import to_arviz

        return to_arviz(self)

    def to_getdist(self) -> Any:
        """`weighted_samples` as GetDist's `MCSamples`. Needs the `getdist` extra."""
        from .export import to_getdist

        return to_getdist(self)

    def _labels(self, names: Iterable[str]) -> list[str]:
        labels = {component["name"]: component["label"] for component in self._record["components"]}
        return [labels[name] for name in names]

    def __repr__(self) -> str:
        return (
            f"Posterior(ln Z = {self.log_evidence:.2f} ± {self.log_evidence_error:.2f}, "
            f"{len(self.parameter_names)} parameters, "
            f"{self.effective_samples:,.0f} effective samples)"
        )
