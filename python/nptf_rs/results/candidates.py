"""An exact fit's draws of its sources, condensed into a list. `docs/method.md` has the method."""

import functools
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import polars as pl

from ..arguments.messages import unknown
from ..arguments.values import Floats, Integers, number
from ..errors import InputError
from .chart import Chart
from .clumps import Cloud, nearest
from .fluxes import FluxUnit
from .maps import stored_geometry
from .record import Record
from .run_data import RunData

LIKELY, USUAL_LEAST = 0.5, 0.05

# The usual radius, from the σ of the PSF and the side of a pixel.
_SIGMAS, _SIDES = 1.5, 0.5
# In pixel sides.
_RADII = (0.1, 100.0)
_POINTS_IN_A_DISC = 48
# A source is bright from so many thresholds on. A pile around it lies where a PSF this much wider
# would put half a threshold in a candidate's disc, and chance gives as many this seldom.
_BRIGHT, _WIDER, _BY_CHANCE = 20.0, 1.5, 0.002

_usual: WeakKeyDictionary[RunData, dict[int, pl.DataFrame]] = WeakKeyDictionary()


@dataclass(frozen=True)
class SourceScene:
    """Maps that have the same sources, in an exact run."""

    run: RunData
    place: int

    @classmethod
    def all_in(cls, run: RunData) -> list["SourceScene"]:
        scenes = () if run.sources is None else run.record["exact"]["scenes"]
        return [cls(run, place) for place in range(len(scenes))]

    @classmethod
    def of(cls, run: RunData, energy_bin: str | None) -> "SourceScene":
        exact_sources(run)
        known = {name: own for own in cls.all_in(run) for name in own.record["bins"]}
        if energy_bin is None and len(set(known.values())) == 1:
            return cls(run, 0)
        if energy_bin not in known:
            raise unknown("energy bin with sources", energy_bin, filter(None, known))
        return known[energy_bin]

    @property
    def record(self) -> Record:
        return self.run.record["exact"]["scenes"][self.place]

    @functools.cached_property
    def chart(self) -> Chart:
        return Chart(stored_geometry(self.run.bin(self.record["bins"][0])))

    @property
    def fitted_pixels(self) -> Integers:
        """In any of its maps."""
        maps = self.run.maps
        return maps["pixel"].to_numpy()[np.isin(maps["bin"].to_numpy(), self.record["bins"])]

    def _table(self, name: str) -> Floats:
        return self.run.source_tables[f"{name}_{self.place}"]

    def threshold(self, given: Any) -> float:
        """In counts. By default it is where a source's signal is twice its noise."""
        least = float(self._table("edges")[1])
        if given is None:
            return float(f"{max(2**0.5 * self.record['visible_from'], 1.05 * least):.2g}")
        if number(given, "min_counts", positive=True) < least:
            raise InputError(
                f"min_counts must be at least {1.005 * least:.3g} for this run. Fainter sources "
                "leave no mark of their own, so the fit follows only their sum"
            )
        return float(given)

    def radius(self, given: Any) -> float:
        """In pixel sides."""
        if given is None:
            return max(float(np.hypot(_SIGMAS * self.record["sigma"], _SIDES)), 0.5**0.5)
        if not _RADII[0] <= (radius := self.chart.length(given, "radius")) <= _RADII[1]:
            low, high = np.multiply(_RADII, self.chart.side)
            unit = "°" if self.chart.is_on_sky else " pixels"
            raise InputError(f"radius must lie between {low:.3g} and {high:.3g}{unit}, not {given}")
        return radius

    def density(self, points: Floats, counts: float) -> Floats:
        """The populations' mean number of brighter sources, for each square pixel side."""
        geometry, pixels = self.chart.geometry, self._table("pixels").astype(np.int64)
        above = [np.interp(counts, self._table("edges"), own) for own in self._table("numbers")]
        numbers = np.zeros(geometry.size + 1)
        numbers[pixels] = np.maximum(above @ self._table("maps"), 0) / geometry.relative_areas(
            pixels
        )
        return numbers[self.chart.pixels_at(points)]

    def halos(self, shares: Floats) -> Floats:
        """How far out a PSF that is too wide puts such shares in a square pixel side."""
        radii, beyond = self._table("wings")
        densities = -np.diff(beyond) / (np.pi * np.diff((_WIDER * radii) ** 2))
        rising = np.maximum.accumulate(densities[::-1])
        return _WIDER * radii[:0:-1][np.minimum(np.searchsorted(rising, shares), rising.size - 1)]

    def usual_candidates(self) -> pl.DataFrame:
        """A report asks for them several times."""
        if self.place not in (known := _usual.setdefault(self.run, {})):
            known[self.place] = self._condensed(
                self.threshold(None), self.radius(None), USUAL_LEAST
            )
        return known[self.place].clone()

    def candidates(self, min_counts: Any, radius: Any, min_probability: Any) -> pl.DataFrame:
        if not 0 < (least := number(min_probability, "min_probability")) <= 1:
            raise InputError(f"min_probability must be above 0 and at most 1, not {least}")
        if min_counts is None and radius is None and least >= USUAL_LEAST:
            table = self.usual_candidates()
        else:
            options = self.threshold(min_counts), self.radius(radius), min(least, USUAL_LEAST)
            table = self._condensed(*options)
        return table.filter(pl.col("probability") >= least)

    def _condensed(self, threshold: float, radius: float, least: float) -> pl.DataFrame:
        chart, populations = self.chart, self.record["populations"]
        is_own = pl.col("population").is_in(list(populations)) & (pl.col("counts") >= threshold)
        rows = (
            exact_sources(self.run)
            .filter(is_own)
            .sort("counts", descending=True, maintain_order=True)
        )
        points = chart.points(rows["lon"].to_numpy(), rows["lat"].to_numpy())
        cloud = Cloud(points, rows["draw"].to_numpy(), self.run.record["exact"]["source_draws"])
        centers = cloud.clumps(radius, least)
        centers = centers[np.isin(chart.pixels_at(centers), self.fitted_pixels)]
        owners, members = cloud.members(centers, radius)
        offsets = np.linalg.norm(points[members] - centers[owners], axis=1) * chart.side
        flux = pl.col("flux") / FluxUnit.usual(self.run).factor
        table = (
            rows[members]
            .with_columns(place=pl.Series(owners), offset=pl.Series(offsets))
            .group_by("place")
            .agg(
                position_error=pl.col("offset").quantile(0.68, "linear"),
                probability=pl.len() / cloud.count,
                counts=pl.col("counts").median(),
                flux=flux.median(),
                flux_low=flux.quantile(0.16, "linear"),
                flux_high=flux.quantile(0.84, "linear"),
                **{
                    f"p_{name}": (pl.col("population") == key).mean()
                    for key, name in populations.items()
                },
            )
            .sort("probability", "counts", "place", descending=True)
        )
        centers = centers[table["place"].to_numpy()]
        positions = dict(zip(("lon", "lat"), chart.lon_lat(centers), strict=True))
        if chart.is_on_sky:
            positions |= zip(("ra", "dec"), chart.ra_dec(centers), strict=True)
        piles = self._piles(cloud, centers, table["counts"].to_numpy(), threshold, radius)
        return table.select(
            pl.Series("number", np.arange(1, table.height + 1)),
            *(pl.Series(*own) for own in positions.items()),
            "position_error",
            "probability",
            pl.Series("prior_probability", self._priors(centers, threshold, radius)),
            pl.exclude("place", "position_error", "probability"),
            pl.Series("pile", piles).replace(0, None),
            pl.Series("min_counts", np.full(table.height, threshold)),
            pl.Series("radius", np.full(table.height, radius * chart.side)),
        )

    def _priors(self, centers: Floats, threshold: float, radius: float) -> Floats:
        points = self.chart.discs(centers, radius, _POINTS_IN_A_DISC)
        is_own = nearest(centers, points, np.inf) == np.arange(len(centers))[:, None]
        means = np.mean(self.density(points, threshold) * is_own, axis=1)
        return -np.expm1(-np.pi * radius**2 * means)

    def _piles(
        self, cloud: Cloud, centers: Floats, counts: Floats, threshold: float, radius: float
    ) -> Integers:
        """For each candidate, the number of the bright one in whose pile it lies, or 0."""
        from scipy.spatial import KDTree
        from scipy.special import pdtrc

        piles = np.zeros(len(centers), np.int64)
        bright = np.argsort(counts)[np.sort(counts) >= _BRIGHT * threshold]
        halos = self.halos(threshold / 2 / (counts[bright] * np.pi * radius**2))
        halos = np.maximum(halos, radius)
        found = KDTree(cloud.points).query_ball_point(centers[bright], halos, return_length=True)
        discs = self.chart.discs(centers[bright], halos, _POINTS_IN_A_DISC)
        means = np.pi * halos**2 * self.density(discs, threshold).mean(axis=1)
        others = np.round(found / cloud.count) - 1
        is_piled = (others >= 2) & (pdtrc(others - 1, means) < _BY_CHANCE)
        for own, halo in zip(bright[is_piled], halos[is_piled], strict=True):
            piles[np.linalg.norm(centers - centers[own], axis=1) <= halo] = own + 1
        return piles


def exact_sources(run: RunData) -> pl.DataFrame:
    if "is_reweighted" in run.record:
        raise InputError("a reweighted run has no list of sources: ask the run that it came from")
    if run.sources is None:
        raise InputError(
            "only an exact fit with sources knows where they are: "
            "give exact=True to sample, or --exact to run"
        )
    return run.sources


def matched(scene: SourceScene, table: pl.DataFrame, catalog: Any, radius: Any) -> pl.DataFrame:
    """With the nearest of a catalog's sources, if that is within the radius or the table's own."""
    chart = scene.chart
    names, points = chart.placed(catalog)
    reach = table["radius"].max() if radius is None else radius
    reach = chart.length(1.0 if reach is None else reach, "match_radius")
    centers = chart.points(table["lon"].to_numpy(), table["lat"].to_numpy())
    rows = nearest(points, centers, reach)
    gaps = np.linalg.norm(np.vstack([points, [np.nan] * 3])[rows] - centers, axis=1) * chart.side
    return table.with_columns(
        pl.Series("match", [names[row] if row >= 0 else None for row in rows], pl.String),
        pl.Series("separation", gaps, nan_to_null=True),
    )


def notes_on_piles(run: RunData) -> list[str]:
    notes = []
    for scene in SourceScene.all_in(run):
        heads = scene.usual_candidates().filter(pl.col("pile") == pl.col("number"))
        places = [f"({lon:.5g}, {lat:.5g})" for lon, lat in heads.select("lon", "lat").rows()]
        if places:
            more = f" and {len(places) - 3} more" * (len(places) > 3)
            cause = (
                "The PSF may have another shape there, or the source may be extended."
                if any(run.bin(name)["psf"].get("scale") for name in scene.record["bins"])
                else "The PSF may be too narrow, so let its scale float: scale = "
                "{ uniform = [0.5, 2] } in [psf], or psf.scaled(Uniform(0.5, 2))."
            )
            notes.append(
                f"Sources pile up around the bright one at {', '.join(places[:3])}{more}, and "
                f"may be its own light. {cause}"
            )
    return notes
