"""The result of a scan, and the physical quantities that follow from it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from ..arguments.messages import check_choice
from ..arguments.values import Floats, number
from ..errors import InputError
from ..inference.draws import effective_size
from ..likelihood.base import BaseLikelihood
from ..model.parameters import coefficient_names
from ..sky.maps import MapLike
from . import census, export, regions, reweighting
from .background import BackgroundTest
from .fluxes import FluxUnit
from .laws import DEFAULT_COUNTS
from .on_the_sky import OnTheSky
from .quantiles import QUANTILES, quantile_columns
from .record import Record, field_sizes
from .run_data import RunData
from .spectra import spectrum_table
from .table import results_table

INTENSITY_UNIT = "photons / cm² / s / sr"


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(OnTheSky):
    """What `sample` and `load` return.

    Methods that give a value for each sample have the rows of `samples`. Their `mask` picks
    another region than the one fitted (True is left out), and needs the likelihood. A flux is in
    photons / cm² / s. If the sky has `photons_per_erg`, it must be a quantity, in photons or erg.

    Attributes:
        likelihood: `None` for a run that was loaded without it.
        folder: The run folder that it was written to or read from.
        background: The verdict of `checks.background_test`, or `None` if it was not tested.
    """

    run: RunData
    likelihood: BaseLikelihood | None = None
    folder: Path | None = None
    background: BackgroundTest | None = None
    scanned: RunData | None = None
    """The draws before the correction, or those that an exact fit started from."""

    @property
    def uncorrected(self) -> "Posterior":
        """The scan as it was before its correction, or before it was made exact. With a PSF its
        errors are too narrow."""
        if self.is_corrected and self.scanned is None:
            raise InputError("this correction was opened without its scan: load the run's folder")
        return self if self.scanned is None else replace(self, run=self.scanned, scanned=None)

    @property
    def _record(self) -> Record:
        return self.run.record

    @property
    def log_evidence(self) -> float:
        """ln Z, as the refined or bridged value, unless refinement was off. It is NaN for an
        exact fit with a PSF, for which `compare` gives Bayes factors."""
        return _or_nan(self._record["log_evidence"])

    @property
    def log_evidence_error(self) -> float:
        """The standard error of ln Z."""
        return _or_nan(self._record["log_evidence_error"])

    @property
    def sampler_log_evidence(self) -> tuple[float, float]:
        """The sampler's own ln Z and the error that it claims."""
        own = self._record["sampler"]
        return _or_nan(own["log_evidence"]), _or_nan(own["log_evidence_error"])

    @property
    def effective_samples(self) -> float:
        """Of the weighted draws. For chains, the least bulk sample size of any parameter."""
        chains, size = self._record.get("chains"), effective_size(self.run.weights)
        if not chains:
            return size
        others = (
            own["samples"] for key in ("fields", "numbers") for own in chains.get(key, {}).values()
        )
        return min([*chains["bulk_samples"], *others, *[size] * self.is_corrected])

    @property
    def is_corrected(self) -> bool:
        """Whether its errors allow for the PSF. That leaves ln Z and the scan's diagnostics."""
        return "correction" in self._record or self.is_exact

    @property
    def is_exact(self) -> bool:
        """Whether the sources themselves were sampled, together with the parameters."""
        return "exact" in self._record

    @property
    def sampler(self) -> str:
        """The sampler's name."""
        return self._record["sampler"]["name"]

    @property
    def convergence(self) -> pl.DataFrame | None:
        """For NUTS or an exact fit, each parameter's `r_hat`, `bulk_samples` and `tail_samples`."""
        if not (chains := self._record.get("chains")):
            return None
        columns = (
            pl.Series(key, chains[key], pl.Float64)
            for key in ("r_hat", "bulk_samples", "tail_samples")
        )
        return pl.DataFrame(
            [pl.Series("name", list(self.run.parameters), pl.String), *columns]
        ).fill_null(np.inf)

    @property
    def divergences(self) -> int | None:
        """For NUTS, the number of draws whose path diverged."""
        chains = self._record.get("chains")
        return len(chains["divergent_draws"]) if chains else None

    @property
    def modes(self) -> pl.DataFrame:
        """A row for each mode, by falling mass, with its `mass`, `mass_error`, `effective_samples`
        and the parameters' medians. It is empty if none were looked for."""
        keys, modes = ("mass", "mass_error", "effective_samples"), self._record.get("modes", [])
        names = [
            *keys,
            *(f"{name} (median)" if name in keys else name for name in self.run.parameters),
        ]
        rows = [[*(mode[key] for key in keys), *mode["medians"]] for mode in modes]
        return pl.DataFrame(rows, dict.fromkeys(names, pl.Float64), orient="row")

    @property
    def unseen_basin(self) -> float | None:
        """How large a mode's basin could be, as a share of the prior, and still be missed by one
        search in 20. `None` if the run does not say."""
        return self._record.get("unseen_basin")

    @property
    def pareto_k(self) -> float | None:
        """The tail shape of the refinement's weights, which should be below 0.7."""
        refinement = self._record["refinement"]
        return refinement and (np.inf if refinement["pareto_k"] is None else refinement["pareto_k"])

    @property
    def is_trusted(self) -> bool:
        """Whether the refinement, or the chains and their bridge, passed every check, and the
        likelihood was within the range in which it is known to hold. A result whose correction
        failed is not trusted. Whether the model fits is for `background` to say."""
        return self.run.passed_checks and not self._record.get("caution")

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the evidence should know."""
        return tuple(self._record["notes"])

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts about its inputs, which were each a `FitWarning` when the fit was set up."""
        return tuple(self._record["warnings"])

    @property
    def calls(self) -> int:
        """The number of likelihood calls in the scan."""
        return self._record["calls"]

    @property
    def seed(self) -> int:
        """The scan's seed."""
        return self._record["seed"]

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """Of the columns of `theta`. `samples` also has the last weight of each mixture, and
        lacks the coefficients of any fields."""
        return (*self.run.coordinates.names, *coefficient_names(field_sizes(self._record)))

    @property
    def components(self) -> tuple[str, ...]:
        """Every component's name."""
        return tuple(component["name"] for component in self._record["components"])

    @property
    def populations(self) -> tuple[str, ...]:
        """The names of the components that are point sources."""
        return tuple(c["name"] for c in self._record["components"] if c["kind"] == "sources")

    @property
    def samples(self) -> pl.DataFrame:
        """Equally weighted samples of the parameters' physical values, with `log_likelihood`."""
        # Polars would gather the rows on its threads, which a forked child lacks.
        columns = {**self.run.physical(), "log_likelihood": self.run.log_like}
        return pl.DataFrame({name: column[self.run.equal] for name, column in columns.items()})

    @property
    def weighted_samples(self) -> pl.DataFrame:
        """Every draw, with its `weight`. The weights sum to 1."""
        run = self.run
        return pl.DataFrame(
            {**run.physical(), "log_likelihood": run.log_like, "weight": run.weights}
        )

    @property
    def theta(self) -> Floats:
        """`samples` as a matrix that the likelihood takes."""
        return self.run.theta[self.run.equal]

    @property
    def best_theta(self) -> Floats:
        """The draw with the highest ln L. `fit` finds the true maximum."""
        return self.run.theta[self.run.log_like.argmax()]

    def summary(self, quantiles: Sequence[float] = QUANTILES) -> pl.DataFrame:
        """Quantiles of each parameter, and of each component's intensity and flux fraction.

        The last row is `log_evidence`, with the quantiles of its error. In an exact fit it is NaN.
        """
        from scipy.special import ndtri

        described = self.run.parameters
        rows = [(name, described[name]["unit"], v) for name, v in self.run.physical().items()]
        for quantity, unit in (("intensity", INTENSITY_UNIT), ("flux_fraction", "")):
            totals = self._totals(quantity, None, 0.0, np.inf, slice(None))
            rows += [(f"{name}.{quantity}", unit, column) for name, column in totals.items()]
        names, units, columns = zip(*rows, strict=True)
        table = quantile_columns(np.column_stack(columns), self.run.weights, quantiles)
        evidence = self.log_evidence + self.log_evidence_error * ndtri(quantiles)
        table = {
            key: np.append(column, last)
            for (key, column), last in zip(table.items(), evidence, strict=True)
        }
        return pl.DataFrame({"name": [*names, "log_evidence"], **table, "unit": [*units, ""]})

    def results(self, above: ArrayLike | None = None) -> pl.DataFrame:
        """The main results under the components' labels: shares, intensities, N(> S) and ln Z.

        A parameter that presses on an edge of its prior has a row too, with a 95% `lower_limit` or
        `upper_limit`. If that is a norm at its lower edge, all of its component's rows have one.
        `leans_on` names the parameters whose priors a number depends on.

        Args:
            above: The fluxes S. By default it is a round one of about ten photons.
        """
        return results_table(self.run, self.scanned, self.likelihood, above)

    def with_priors(self, priors: Mapping[str, Any]) -> "Posterior":
        """This run reweighted to other priors, with its ln Z. It is refused if the draws are too
        few where the new posterior lies, as when a prior is widened past an edge that they reach.

        The result has no likelihood, folder, modes or list of sources. Its background's verdict is
        that of this run.

        Args:
            priors: By the parameter's name. A mixture's `weights` take a `Dirichlet`.
        """
        changes = reweighting.changes_of(self.run, self.likelihood, priors)
        run, scanned = reweighting.reweighted(self.run, changes), None
        if self.scanned is not None and not self.is_exact:
            scanned = reweighting.reweighted(self.scanned, changes)
            run = reweighting.with_evidence_of(run, scanned)
        return Posterior(run, background=self.background, scanned=scanned)

    def intensities(
        self, *, mask: MapLike | None = None, min_flux: float = 0.0, max_flux: float = np.inf
    ) -> pl.DataFrame:
        """Each component's mean intensity, in photons / cm² / s / sr.

        Only sources between the two fluxes count. Without `max_flux`, a brightest index of 2 or
        less gives infinity.
        """
        return pl.DataFrame(self._totals("intensity", mask, min_flux, max_flux, self.run.equal))

    def expected_counts(
        self, *, mask: MapLike | None = None, min_flux: float = 0.0, max_flux: float = np.inf
    ) -> pl.DataFrame:
        """Each component's mean number of photons in the region."""
        return pl.DataFrame(self._totals("counts", mask, min_flux, max_flux, self.run.equal))

    def flux_fractions(
        self, *, mask: MapLike | None = None, min_flux: float = 0.0, max_flux: float = np.inf
    ) -> pl.DataFrame:
        """Each component's mean number of photons, over the number observed in the region.

        If none was observed there, it is infinite.
        """
        return pl.DataFrame(self._totals("flux_fraction", mask, min_flux, max_flux, self.run.equal))

    def spectra(
        self, quantiles: Sequence[float] = QUANTILES, *, mask: MapLike | None = None
    ) -> pl.DataFrame:
        """A row for each component in each bin, with the bin's energies in GeV.

        The quantiles are of its intensity, in photons / cm² / s / sr. Those that begin with `e2_`
        are of E² dN/dE, in GeV / cm² / s / sr.
        """
        intensities = self._totals("intensity", mask, 0.0, np.inf, slice(None))
        return spectrum_table(self.run, intensities, quantiles)

    def _totals(
        self, quantity: str, mask: MapLike | None, low: float, high: float, rows: Any
    ) -> dict[str, Floats]:
        low, high = (
            float(FluxUnit.photons(self.run, end, name))
            for end, name in ((low, "min_flux"), (high, "max_flux"))
        )
        if not 0 <= low <= high:
            raise InputError(
                f"the range of fluxes needs 0 ≤ min_flux ≤ max_flux, not {low} and {high}"
            )
        parts = regions.components_in(self.run, self.likelihood, mask, rows)
        return {part.name: part.total(quantity, low, high) for part in parts}

    def sources_above(self, flux: float, *, mask: MapLike | None = None) -> pl.DataFrame:
        """Each population's mean number of sources in the region with more than `flux`.

        Args:
            flux: In photons / cm² / s, or a quantity, which may be in erg.
        """
        if (flux := number(FluxUnit.photons(self.run, flux, "flux"), "flux")) < 0:
            raise InputError(f"flux cannot be negative: {flux}")
        parts = regions.components_in(
            self.run, self.likelihood, mask, self.run.equal, self.populations
        )
        return pl.DataFrame({part.name: part.sources_above(flux) for part in parts})

    def source_counts(
        self,
        population: str,
        flux: ArrayLike | None = None,
        *,
        quantiles: Sequence[float] = QUANTILES,
        mask: MapLike | None = None,
        units: str | None = None,
    ) -> pl.DataFrame:
        """Quantiles of the source-count distribution, dN/dF per square degree.

        Args:
            flux: Where to give it. By default, from 0.1 to 1000 counts.
            units: Of the fluxes: "flux" for photons / cm² / s, or "erg" for erg / cm² / s. Plain
                numbers need it if the sky has `photons_per_erg`.
        """
        part, unit = self._population(population, mask), FluxUnit.of(self.run, flux, units)
        fluxes = unit.points(flux, DEFAULT_COUNTS / part.exposure)
        columns = quantile_columns(part.densities(fluxes) * unit.factor, None, quantiles)
        return pl.DataFrame({"flux": fluxes / unit.factor, **columns})

    def cumulative_counts(
        self,
        population: str,
        flux: ArrayLike | None = None,
        *,
        quantiles: Sequence[float] = QUANTILES,
        mask: MapLike | None = None,
        units: str | None = None,
    ) -> pl.DataFrame:
        """Quantiles of N(> S) per square degree.

        Args:
            flux: Where to give it. By default, from 0.1 to 1000 counts.
            units: Of the fluxes: "flux" for photons / cm² / s, or "erg" for erg / cm² / s. Plain
                numbers need it if the sky has `photons_per_erg`.
        """
        part, unit = self._population(population, mask), FluxUnit.of(self.run, flux, units)
        fluxes = unit.points(flux, DEFAULT_COUNTS[::5] / part.exposure)
        numbers = np.column_stack([part.sources_above(each) for each in fluxes])
        columns = quantile_columns(numbers / part.square_degrees, None, quantiles)
        return pl.DataFrame({"flux": fluxes / unit.factor, **columns})

    def _population(self, name: str, mask: MapLike | None) -> regions.ComponentInRegion:
        check_choice("population", name, self.populations)
        return next(regions.components_in(self.run, self.likelihood, mask, self.run.equal, [name]))

    def census(
        self,
        population: str,
        *,
        min_flux: Any = 0.0,
        min_luminosity: Any = 0.0,
        mask: MapLike | None = None,
        whole_galaxy: bool = False,
    ) -> pl.DataFrame:
        """The `number` of a luminosity function's sources above both limits, their `flux` in
        photons / cm² / s, and its `flux_share` of the population's.

        These include the sources that do not escape a masked catalog.

        Args:
            min_flux: In photons / cm² / s. A quantity in erg is in the band of the luminosities.
            min_luminosity: In erg / s.
            whole_galaxy: Whether to count all of space, and not only the region.
        """
        own = census.of_run(self.run, self.likelihood, population, mask, self.run.equal)
        return own.census(min_flux, min_luminosity, whole_galaxy)

    def luminosity_function(
        self,
        population: str,
        luminosity: ArrayLike | None = None,
        *,
        quantiles: Sequence[float] = QUANTILES,
        mask: MapLike | None = None,
        whole_galaxy: bool = False,
    ) -> pl.DataFrame:
        """Quantiles of dN/dL at each `luminosity` in erg / s, for the sources of `census`."""
        own = census.of_run(self.run, self.likelihood, population, mask, self.run.equal[:1000])
        points = own.points(luminosity)
        columns = quantile_columns(own.densities(points, whole_galaxy), None, quantiles)
        return pl.DataFrame({"luminosity": points, **columns})

    def to_arviz(self) -> Any:
        """`samples` as one chain. Needs the `arviz` extra.

        Where the chains of NUTS are those samples, it gives the chains: for one mode, and before
        any correction has moved the draws, as in `uncorrected`.

        A slash in a name becomes an underscore.
        """
        return export.to_arviz(self.run)

    def to_getdist(self) -> Any:
        """`weighted_samples` as GetDist's `MCSamples`. Needs the `getdist` extra."""
        return export.to_getdist(self.run)

    def write_report(self, path: str | os.PathLike[str], *, checks: bool = True) -> Path:
        """Writes the page that `nptf-rs run` does, as one HTML file, and gives its path.

        Args:
            path: Of the file.
            checks: Whether to correct the errors and test the background, where that has not
                been done. That needs the likelihood.
        """
        from ..report.page import write_report

        return write_report(self, path, checks)

    def _repr_html_(self) -> str:
        from ..report.page import first_screen

        return first_screen(self)

    def __repr__(self) -> str:
        evidence = f"ln Z = {self.log_evidence:.2f} ± {self.log_evidence_error:.2f}"
        return (
            f"Posterior({'exact' if self.is_exact else evidence}, "
            f"{len(self.run.coordinates.names)} parameters, "
            f"{self.effective_samples:,.0f} effective samples)"
        )


def _or_nan(value: float | None) -> float:
    return np.nan if value is None else value


def scan_of(posterior: Posterior) -> Posterior:
    """Its `uncorrected`, or itself if it is a correction that was opened alone."""
    return posterior if posterior.scanned is None else posterior.uncorrected
