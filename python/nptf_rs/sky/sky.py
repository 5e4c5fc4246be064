"""The data: counts, exposure and the region to fit."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..arguments.doubts import keeps_doubts
from ..arguments.messages import warn
from ..arguments.units import AREA, COUNTS, EXPOSURE, PER_ERG, SOLID_ANGLE, TIME, is_in, unit_of
from ..arguments.values import (
    Flags,
    Floats,
    check_not_negative,
    energy_edges,
    frozen,
    number,
    refuse_pixels,
)
from ..errors import InputError
from .geometry import Geometry, nside_of
from .maps import (
    MapLike,
    check_same_frame,
    converted,
    cover_of,
    gaps_on,
    is_gammapy,
    is_unseen,
    mask_on_geometry,
    on_geometry,
    own_copy,
    question_sense,
    title,
)
from .skymap import SkyMap, place_of

# Lower exposures are plainly relative ones. A telescope has more cm² s within minutes.
_LIKE_SECONDS = (30.0, 1e5)
_OTHER_SIZE = 0.01


@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Sky:
    """A map of photon counts, with its exposure and mask.

    Args:
        counts: Whole numbers. Pixels that are UNSEEN, hidden in a masked array, absent from a
            file or off the sky are masked.
        exposure: A map or one number, in cm² s, or in seconds if there is an `effective_area`.
            A pixel where it is zero, or has a gap, was not observed and is masked too.
        mask: True where a pixel is left out.
        nest: Whether HEALPix arrays are in NESTED order.
        pixel_area: In steradians, for pixels that are not HEALPix.
        frame: As in `read_map`, for maps that do not state it.
        reference_exposure: The exposure at which a population's norm is quoted. By default it is
            the mean over the whole map, masked or not, wherever the exposure is positive.
        energies: The ends of its band in GeV, if not those that the counts' file states.
        effective_area: In cm²: a number, such as `nptf_rs.effective_area` gives, or a map.
        photons_per_erg: For fluxes in erg / cm² / s, as `nptf_rs.photons_per_erg` gives it.

    The attributes `counts`, `exposure` and `mask` are flat and read-only.
    """

    counts: Floats
    exposure: Floats
    mask: Flags
    reference_exposure: float
    geometry: Geometry
    energies: tuple[float, float] | None
    photons_per_erg: float | None
    origins: dict[str, str]

    @keeps_doubts()
    def __init__(
        self,
        counts: MapLike,
        exposure: MapLike,
        mask: MapLike | None = None,
        *,
        nest: bool = False,
        pixel_area: float | None = None,
        frame: str | None = None,
        reference_exposure: float | None = None,
        energies: Any = None,
        effective_area: MapLike | None = None,
        photons_per_erg: float | None = None,
    ) -> None:
        data = _own_counts(counts)
        exposures = _own_exposure(exposure, effective_area is not None)
        stated_frame = check_same_frame([data, exposures, mask])
        nest = nest or bool(getattr(data, "nest", False))
        geometry = geometry_of_counts(data, exposures, nest, pixel_area, frame or stated_frame)
        _question_pixel_size(data, geometry)
        values = on_geometry(data, geometry, "the counts map")
        if np.ndim(exposures) == 0:
            exposures = np.broadcast_to(exposures, geometry.size)
        own, exposures = exposures, on_geometry(exposures, geometry, "the exposure map")
        unobserved = gaps_on(own, geometry)
        if (unseen := is_unseen(exposures)).any():
            exposures = frozen(np.where(unseen, np.nan, exposures))
        if effective_area is not None:
            areas, gaps = _areas(effective_area, geometry)
            exposures, unobserved = frozen(exposures * areas), unobserved | gaps

        hidden = gaps_on(data, geometry) | geometry.is_off_sky()
        if mask is not None:
            hidden |= mask_on_geometry(mask, geometry, "the mask")
            question_sense(mask, "give `mask == 0`, and if not `mask == 1`")
        if hidden.all():
            raise InputError("every pixel is masked, so there is nothing to fit (True is masked)")
        name, unobserved = title("the exposure map", exposure), unobserved | (exposures == 0)
        _question_gaps(values[unobserved & ~hidden], np.all(hidden | unobserved), name, exposure)
        hidden |= unobserved
        check_counts(values, ~hidden, title("the counts map", counts))
        check_not_negative(exposures, ~hidden, name)
        if effective_area is None and not is_gammapy(exposure) and unit_of(exposure) is None:
            _question_scale(exposures[~hidden], name)

        if photons_per_erg is not None:
            photons_per_erg = number(
                photons_per_erg, "photons_per_erg", positive=True, unit=PER_ERG
            )
        if reference_exposure is None:
            reference_exposure = exposures.mean(where=np.isfinite(exposures) & (exposures > 0))
        vars(self).update(
            counts=values,
            exposure=exposures,
            mask=frozen(hidden),
            reference_exposure=number(
                reference_exposure, "reference_exposure", positive=True, unit=EXPOSURE
            ),
            geometry=geometry,
            photons_per_erg=photons_per_erg,
            origins=_origins({"the counts": counts, "the exposure": exposure, "the mask": mask}),
            energies=getattr(data, "energies", None)
            if energies is None
            else energy_edges(energies, "a sky's energies", 2),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape in which the counts were given, and in which maps are returned."""
        return self.geometry.shape

    @property
    def nside(self) -> int | None:
        """The HEALPix resolution, or `None` for other pixels."""
        return self.geometry.nside

    @property
    def nest(self) -> bool:
        """Whether HEALPix pixels are in NESTED order."""
        return self.geometry.nest

    @property
    def pixel_area(self) -> float:
        """Of a typical pixel, in steradians."""
        return self.geometry.pixel_area or 0.0

    @property
    def solid_angles(self) -> Floats:
        """Of each pixel, flat, and NaN off the sky."""
        return self.geometry.solid_angles()

    @property
    def n_pixels(self) -> int:
        """The number of unmasked pixels."""
        return int(self.mask.size - np.count_nonzero(self.mask))

    def with_counts(self, counts: MapLike) -> "Sky":
        """The same exposure and mask with other counts, such as simulated ones.

        Args:
            counts: A map of photon counts, on the same pixels.
        """
        values = on_geometry(_own_counts(counts), self.geometry, "the new map")
        check_counts(values, ~self.mask, "the counts map")
        copy, origins = object.__new__(Sky), dict(self.origins)
        origins.pop("the counts", None)
        vars(copy).update(vars(self), counts=values, origins=origins)
        return copy

    def with_fitted_counts(self, counts: Floats) -> "Sky":
        """For a simulation's own, which are those of the unmasked pixels and need no checks."""
        copy = object.__new__(_Simulated)
        vars(copy).update(vars(self), fitted_counts=counts, origins={})
        vars(copy).pop("counts", None)
        return copy

    def __repr__(self) -> str:
        photons = self.counts.sum(where=~self.mask)
        return (
            f"Sky({self.geometry.describe()}, {self.n_pixels:,} unmasked, {photons:,.0f} photons)"
        )


class _Simulated(Sky):
    """Most uses need no whole map, which can be a thousand times as large as the fit."""

    fitted_counts: Floats

    @functools.cached_property
    def counts(self) -> Floats:
        return frozen(np.asarray(expand(self, self.fitted_counts, 0.0)).ravel())


def _origins(maps: dict[str, Any]) -> dict[str, str]:
    places = {role: place_of(values) for role, values in maps.items()}
    return {role: place.origin for role, place in places.items() if place and place.origin}


def _own_counts(counts: MapLike) -> Floats:
    return converted(own_copy(counts, "the counts map"), COUNTS, "the counts map")


def _own_exposure(exposure: MapLike, is_time: bool) -> Floats:
    name, values = "the exposure map", own_copy(exposure, "the exposure map")
    if is_in(values, EXPOSURE if is_time else TIME):
        fault = (
            "is in cm² s, so it already holds the effective area: leave out `effective_area`"
            if is_time
            else "is a time, and not in cm² s: give the `effective_area` too"
        )
        raise InputError(f"{title(name, exposure)} {fault}")
    if is_in(values, AREA):
        raise InputError(
            f"{title(name, exposure)} is an area, as CIAO writes a normalised one. Give it as the "
            "`effective_area`, and the live time in seconds as the `exposure`"
        )
    return converted(values, TIME if is_time else EXPOSURE, name)


def _areas(given: MapLike, geometry: Geometry) -> tuple[Any, Any]:
    """With their gaps."""
    name = "the effective area"
    if np.ndim(given) == 0:
        return number(given, name, positive=True, unit=AREA), False
    areas = converted(own_copy(given, name), AREA, name)
    return on_geometry(areas, geometry, name), gaps_on(areas, geometry)


def _question_gaps(counts: Floats, is_all: Any, name: str, exposure: MapLike) -> None:
    """`counts` are those of the unmasked pixels without exposure."""
    if is_all:
        raise InputError(f"{name} is zero or missing in every unmasked pixel{cover_of(exposure)}")
    if (photons := np.nansum(counts)) > 0:
        warn(
            f"{name} is zero or missing in {counts.size:,} pixels, so their {photons:,.0f} photons "
            "are left out. If those pixels were observed, the exposure is not that of these counts"
        )


def _question_pixel_size(counts: Floats, geometry: Geometry) -> None:
    own = place_of(counts)
    if own and own.pixel_area and abs(geometry.side / own.side - 1) > _OTHER_SIZE:
        stated, given = (3600 * np.degrees(each.side) for each in (own, geometry))
        warn(
            f"{title('the counts map', counts)} says that its pixels are {stated:.4g} arcsec wide, "
            f"but they are taken to be {given:.4g} arcsec, as was given: unless the map is wrong, "
            "leave out `pixel_size` or `pixel_area`"
        )


def _question_scale(exposures: Floats, name: str) -> None:
    if _LIKE_SECONDS[0] < (top := exposures.max()) < _LIKE_SECONDS[1]:
        warn(
            f"{name} reaches only {top:.3g} and states no unit. It is taken to be in cm² s, but "
            "that looks like seconds: if so, give the `effective_area`, or every flux will be far "
            "too high. If not, state its unit"
        )


def needed_photons_per_erg(given: float | None, subject: str) -> float:
    if given is None:
        raise InputError(
            f"{subject} is in erg / cm² / s, which needs the sky's `photons_per_erg`: give that to "
            "Sky, or in [data]"
        )
    return given


def map_on(sky: Sky, values: np.ndarray) -> SkyMap:
    gaps = np.isnan(values) if values.dtype.kind == "f" else None
    return SkyMap(values, dataclasses.replace(sky.geometry, origin=None), gaps, None, sky.energies)


def expand(sky: Sky, values: Any, fill: float = 0) -> Floats:
    """A whole map from the values of the unmasked pixels."""
    whole = np.full(sky.mask.size, fill, dtype=np.result_type(np.asarray(values), fill))
    whole[~sky.mask] = values
    return map_on(sky, whole)


def check_counts(values: Floats, kept: Flags, name: str) -> None:
    own = values if kept.all() else values[kept]
    if np.all((own >= 0) & (own < np.inf) & (own == np.floor(own))):
        return
    check_not_negative(values, kept, name)
    refuse_pixels(kept & (values != np.floor(values)), values, name, "fractional, not whole,")


def geometry_of_counts(
    counts: Floats,
    exposure: Any,
    nest: bool,
    pixel_area: float | None,
    frame: str | None,
) -> Geometry:
    given = place_of(counts) or Geometry(counts.shape)
    if given.size == 0 or not given.shape:
        raise InputError("the counts map must be an array with at least one pixel")
    frame = given.frame or frame
    nside = nside_of(given.size) if len(given.shape) == 1 else None
    if pixel_area is not None:
        area = number(pixel_area, "pixel_area", positive=True, unit=SOLID_ANGLE)
        if nside is None or abs(area * given.size / (4 * np.pi) - 1) > 1e-4:
            return dataclasses.replace(given, nside=None, nest=nest, frame=frame, pixel_area=area)
    if given.nside is None and given.pixel_area is not None:
        return dataclasses.replace(given, nest=nest, frame=frame)
    if nside is None:
        if np.ndim(exposure) > 0:
            # A cut-off map is the likelier cause.
            on_geometry(exposure, given, "the exposure map")
        raise InputError(
            f"{title('the counts map', counts)} has {given.describe()}, which is not a HEALPix "
            "map: give its pixel_area in steradians"
        )
    return dataclasses.replace(Geometry.healpix(nside, nest, frame, given.origin), file=given.file)
