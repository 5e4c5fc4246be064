"""The part of a `Posterior` that says where things are: its maps, and an exact fit's sources."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ..arguments.units import ANGLE
from ..arguments.values import Floats, flag, number
from ..errors import InputError
from ..likelihood.base import BaseLikelihood
from ..model.parameters import Theta
from . import candidate_files, fields, maps, regions, residuals
from .candidates import USUAL_LEAST, SourceScene, exact_sources, matched
from .run_data import RunData


class OnTheSky:
    run: RunData
    likelihood: BaseLikelihood | None

    def data_map(self, *, energy_bin: str | None = None) -> Floats:
        """The counts that were fitted. Like the other maps, it is NaN where masked."""
        return self._map("counts", None, energy_bin)

    def model_map(
        self, theta: Theta | None = None, *, sources: bool = True, energy_bin: str | None = None
    ) -> Floats:
        """The mean counts at `best_theta`, or at `theta`, with or without the populations' mean.

        Args:
            sources: Whether the model includes the populations' mean.
        """
        smooth = self._map("poissonian", theta, energy_bin)
        return smooth + self._map("sources", theta, energy_bin) if sources else smooth

    def residual_map(
        self, theta: Theta | None = None, *, sources: bool = True, energy_bin: str | None = None
    ) -> Floats:
        """`data_map` less `model_map`.

        Args:
            sources: Whether the model includes the populations' mean.
        """
        return self.data_map(energy_bin=energy_bin) - self.model_map(
            theta, sources=sources, energy_bin=energy_bin
        )

    def residual_significance(
        self, scale: float | None = None, *, energy_bin: str | None = None
    ) -> Floats:
        """`residual_map` smoothed by a Gaussian, in standard deviations.

        It shows where the background is wrong. Bright pixels are clipped, and the noise allows for
        the sources only roughly, so leave the verdict to `checks.background_test`.

        Args:
            scale: The Gaussian's σ, in degrees. By default it is a 25th of the region's width.
        """
        one = self.run.bin(energy_bin)
        scale = residuals.usual_scale(one) if scale is None else scale
        scale = number(scale, "scale", positive=True, unit=ANGLE)
        return residuals.smoothed_significance(self.run, one, scale)

    def source_map(self, *, energy_bin: str | None = None) -> Floats:
        """An exact fit's posterior mean of the counts from all its sources, in each pixel."""
        exact_sources(self.run)
        return self._map("source_counts", None, energy_bin)

    def source_draws(self) -> pl.DataFrame:
        """An exact fit's equally weighted draws of its sources, with a row for each source.

        The columns are `draw`, `population`, `lon`, `lat`, `counts` and `flux`. A draw without
        sources has no row. Positions are in degrees in the map's frame, or are the column and row
        of an image without one. `counts` are over all bands at the mean exposure, and `flux` is in
        photons / cm² / s. Those within 1.5 times the faintest also stand in for all fainter ones.
        """
        return exact_sources(self.run).clone()

    def candidates(
        self,
        min_counts: float | None = None,
        *,
        radius: float | None = None,
        min_probability: float = USUAL_LEAST,
        catalog: Any = None,
        match_radius: float | None = None,
        energy_bin: str | None = None,
    ) -> pl.DataFrame:
        """The places in the fitted pixels where an exact fit finds sources, the likeliest first.

        A candidate's `probability` is that of a source of at least `min_counts` within `radius` of
        it, and nearer to it than to any other candidate. Its `prior_probability` is the same from
        the fitted populations alone, without a look at the photons there.

        The other columns are of the brightest such source, if there is one. It lies within
        `position_error` of `lon` and `lat` with a chance of 68%, and its `flux` between `flux_low`
        and `flux_high` likewise. Those are in erg / cm² / s if the sky has `photons_per_erg`, and
        else in photons. `p_<population>` is its chance of belonging to each. `pile` is the `number`
        of a bright candidate, if suspiciously many lie around that and this is one of them.

        Angles are in degrees. `lon` and `lat` are in the map's frame, and `ra` and `dec` in ICRS.
        An image without coordinates has its column and row from 0, and lengths in pixels.

        Args:
            min_counts: Over all bands, at the mean exposure. By default it is where a source's
                signal is twice its noise.
            radius: By default it holds about two thirds of the PSF. Sources that are closer than
                this to each other are one candidate.
            min_probability: Less likely candidates are left out.
            catalog: A `lat.Catalog`, a `SkyCoord`, or a table of positions or its FITS or CSV file.
                The name of its nearest source is added as `match`, with the `separation`.
            match_radius: Farther sources are no match. By default it is `radius`.
            energy_bin: The name of a bin, if the bins have sources of their own.
        """
        scene = SourceScene.of(self.run, energy_bin)
        table = scene.candidates(min_counts, radius, min_probability)
        if catalog is None and match_radius is not None:
            raise InputError("a match_radius needs a catalog")
        return table if catalog is None else matched(scene, table, catalog, match_radius)

    def write_candidates(
        self,
        path: str | os.PathLike[str],
        table: pl.DataFrame | None = None,
        *,
        overwrite: bool = False,
        energy_bin: str | None = None,
    ) -> Path:
        """Saves candidates as a FITS table, a CSV file or DS9 regions, and gives the path.

        Args:
            path: It ends in `.fits`, `.csv` or `.reg`.
            table: From `candidates`. By default it is the one without arguments.
        """
        scene = SourceScene.of(self.run, energy_bin)
        path = candidate_files.checked_path(path, flag(overwrite, "overwrite"))
        candidate_files.write_candidates(
            scene, scene.usual_candidates() if table is None else table, path
        )
        return path

    def log_like_map(self, theta: Theta | None = None, *, energy_bin: str | None = None) -> Floats:
        """ln p of each pixel's count."""
        return self._map("log_likelihood", theta, energy_bin)

    def field_map(
        self, component: str, quantile: float = 0.5, *, energy_bin: str | None = None
    ) -> Floats:
        """A quantile of the factor that a component's Gaussian field puts on each pixel.

        Two fields on one shape give their product. One on a mixture's part is `<component>.<part>`.

        Args:
            component: The name of the field's component.
            quantile: From 0 to 1.
        """
        if not 0 <= (quantile := number(quantile, "quantile")) <= 1:
            raise InputError(f"a quantile lies between 0 and 1, not {quantile}")
        return fields.field_statistic(
            self.run,
            component,
            energy_bin,
            lambda logs: np.exp(np.quantile(logs, quantile, axis=1)),
        )

    def field_significance(self, component: str, *, energy_bin: str | None = None) -> Floats:
        """The posterior mean of ln of that factor, over its standard deviation.

        Args:
            component: The name of the field's component.
        """
        return fields.field_statistic(
            self.run,
            component,
            energy_bin,
            lambda logs: logs.mean(axis=1) / (logs.std(axis=1) + 1e-300),
        )

    def _map(self, column: str, theta: Theta | None, energy_bin: str | None) -> Floats:
        table = self.run.maps
        if theta is not None:
            table = maps.pixel_table(regions.needed(self.likelihood, "a map at another θ"), theta)
        return maps.whole_map(table, self.run.bin(energy_bin), column)
