"""Pictures of maps, cut to the fitted region."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

from ..arguments.messages import show_angle
from ..arguments.units import ANGLE
from ..arguments.values import Floats, number
from ..errors import InputError
from ..likelihood.fitted_map import FittedMap
from ..results.fields import owners
from ..results.maps import stored_geometry
from ..results.posterior import Posterior
from ..results.residuals import usual_scale
from ..sky import frames
from ..sky.geometry import Geometry
from ..sky.maps import on_geometry, own_copy, with_nan_in_gaps
from ..sky.sky import expand
from ..sky.skymap import place_of
from .components import AXES_SIZE, new_figure
from .labels import safe

MAP_SIZE, MAPS_SIZE, FIELD_SIZE = (5.6, 5.6), (12.0, 4.8), (9.0, 5.0)
_RESOLUTION = 700
_AXIS_NAMES = {
    "equatorial": ("RA", "Dec"),
    "ecliptic": (r"$\lambda$", r"$\beta$"),
    "fk4": ("RA (B1950)", "Dec (B1950)"),
    "supergalactic": ("SGL", "SGB"),
}


@dataclass(frozen=True)
class _View:
    """A picture, as the map's pixel at each of its points."""

    pixels: np.ndarray
    extent: tuple[float, float, float, float]
    labels: tuple[str, str]
    wraps: bool = False
    pole: float = 0.0
    """If it is seen from above a pole, that one's sign."""
    is_oval: bool = False

    def place(self, geometry: Geometry, lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
        """On the picture, from degrees in the map's frame or else from columns and rows."""
        if self.is_oval:
            return _hammer((lon + 180) % 360 - 180, lat)
        if self.wraps:
            return (lon - self.extent[1]) % 360 + self.extent[1], lat
        if self.pole:
            points = (90 - self.pole * lat) * np.exp(1j * np.radians(lon))
            return points.real, points.imag
        if len(geometry.shape) != 2:
            lat, lon = np.divmod(lon + 0.5, self.pixels.shape[1]) - np.array(0.5)
        (left, right, bottom, top), (height, width) = self.extent, self.pixels.shape
        return left + (lon + 0.5) / width * (right - left), bottom + (lat + 0.5) / height * (
            top - bottom
        )


@functools.lru_cache(2)
def _view(geometry: Geometry, packed_kept: bytes) -> _View:
    if geometry.nside is None and geometry.wcs is None:
        side = np.degrees(np.sqrt(geometry.pixel_area or 0.0))
        if len(geometry.shape) != 2:
            # Pixels of unknown position are wrapped into rows, in their own order.
            width = int(np.ceil(np.sqrt(geometry.size)))
            pixels = np.arange(width**2).reshape(width, width)
            return _View(
                np.where(pixels < geometry.size, pixels, -1),
                (0, width, 0, width),
                ("column", "row"),
            )
        x, y = np.array(geometry.shape[::-1]) * side / 2
        return _View(
            np.arange(geometry.size).reshape(geometry.shape), (-x, x, -y, y), ("x [deg]", "y [deg]")
        )

    names = _AXIS_NAMES.get(geometry.frame or "", ("$l$", "$b$"))
    labels = f"{names[0]} [deg]", f"{names[1]} [deg]"
    kept = np.unpackbits(np.frombuffer(packed_kept, np.uint8))
    pad, rotation = np.degrees(geometry.side), frames.rotation(geometry.frame)
    lon, lat = frames.lon_lat(geometry.cell_vectors(np.flatnonzero(kept), 0, 0, 1) @ rotation.T)
    pole = np.sign(lat[0])
    reach = 90 - np.min(pole * lat) + pad
    is_cap = reach < 50 and np.max(pole * lat) > 80
    if is_cap:
        extent = (-reach, reach, -reach, reach)
        angle = f"(90° − |{names[1]}|)"
        labels = f"{angle} cos {names[0]} [deg]", f"{angle} sin {names[0]} [deg]"
    else:
        # Cut the circle of longitudes in its widest gap.
        ordered = np.unique(lon)
        gaps = np.diff(ordered, append=ordered[0] + 360)
        width = 360 - gaps.max() + 2 * pad
        start = (ordered[(gaps.argmax() + 1) % gaps.size] - pad + 180) % 360 - 180
        start, width = (-180, 360) if width > 330 else (start, width)
        extent = (start + width, start, max(lat.min() - pad, -90), min(lat.max() + pad, 90))
        if width == 360 and np.ptp(lat) > 70:
            return _whole_sky(geometry, labels)
    x, y = np.meshgrid(np.linspace(*extent[:2], _RESOLUTION), np.linspace(*extent[2:], _RESOLUTION))
    if is_cap:
        x, y = np.degrees(np.arctan2(y, x)), pole * np.maximum(90 - np.hypot(x, y), -90)
    return _View(
        geometry.pixels_at(frames.directions(x, y) @ rotation),
        extent,
        labels,
        not is_cap,
        pole * is_cap,
    )


def _hammer(lon: Any, lat: Any) -> tuple[Floats, Floats]:
    """Hammer's equal-area projection, onto an ellipse that reaches 2 and 1."""
    half, lat = np.radians(lon) / 2, np.radians(lat)
    scale = 1 / np.sqrt(1 + np.cos(lat) * np.cos(half))
    return 2 * scale * np.cos(lat) * np.sin(half), scale * np.sin(lat)


def _whole_sky(geometry: Geometry, labels: tuple[str, str]) -> _View:
    x, y = np.meshgrid(np.linspace(2, -2, 2 * _RESOLUTION), np.linspace(-1, 1, _RESOLUTION))
    squares = np.minimum(x**2 / 4 + y**2, 1)
    scale = np.sqrt(2 - squares)
    lon, lat = 2 * np.arctan2(scale * x / 2, 1 - squares), np.arcsin(np.clip(scale * y, -1, 1))
    vectors = frames.unit_vectors(np.pi / 2 - lat, lon) @ frames.rotation(geometry.frame)
    pixels = np.where(squares < 1, geometry.pixels_at(vectors), -1)
    return _View(pixels, (2, -2, -1, 1), labels, is_oval=True)


def _draw_graticule(ax: Axes) -> None:
    along = np.linspace(-1, 1, 91)
    for lon in range(-180, 181, 60):
        ax.plot(*_hammer(lon, 90 * along), color="0.5", linewidth=0.4)
    for lat in range(-60, 61, 30):
        ax.plot(*_hammer(180 * along, lat + 0 * along), color="0.5", linewidth=0.4)
    ax.images[0].set_clip_path(Ellipse((0, 0), 4, 2, transform=ax.transData))
    lons, lats = np.arange(-120, 121, 60), np.arange(-60, 61, 30)
    ax.set_xticks(_hammer(lons, 0 * lons)[0], [f"{own % 360}" for own in lons])
    ax.set_yticks(_hammer(180, lats)[1], list(map(str, lats)))
    ax.set(xlim=(2, -2), ylim=(-1, 1), frame_on=False)


def sky_map(
    posterior: Posterior,
    values: ArrayLike,
    *,
    label: str = "",
    ax: Axes | None = None,
    energy_bin: str | None = None,
    **options: Any,
) -> Axes:
    """Any map on the fit's pixels.

    Args:
        values: A map on the fit's pixels, in any unit.
        label: For its color bar.
        options: For Matplotlib's `imshow`.
    """
    geometry = stored_geometry(posterior.run.bin(energy_bin))
    given = own_copy(values, "the map to plot")
    if given.size != geometry.size:
        raise InputError(
            f"the map to plot has {given.size:,} pixels, but the fit has {geometry.describe()}"
        )
    flat = on_geometry(given if place_of(given) else given.ravel(), geometry, "the map to plot")
    return _draw(geometry, with_nan_in_gaps(flat), _kept(posterior, energy_bin), ax, label, options)


def _draw(
    geometry: Any, values: Floats, kept: np.ndarray, ax: Axes | None, label: str, options: Any
) -> Axes:
    view = _view(geometry, np.packbits(kept).tobytes())
    ax = new_figure(AXES_SIZE).add_subplot() if ax is None else ax
    colors = matplotlib.colormaps.get_cmap(options.pop("cmap", "viridis")).with_extremes(bad="0.88")
    picture = np.append(np.where(kept, values, np.nan), np.nan)[view.pixels]
    image = ax.imshow(
        picture, colors, origin="lower", extent=view.extent, interpolation="nearest", **options
    )
    ax.set(xlabel=view.labels[0], ylabel=view.labels[1])
    if view.is_oval:
        _draw_graticule(ax)
    if view.wraps and geometry.frame == "equatorial":
        ax.xaxis.set_major_formatter(FuncFormatter(lambda angle, _: f"{angle % 360:g}"))
    if view.wraps and geometry.frame == "equatorial" and geometry.nside is None:
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        ax.set_aspect(1 / np.cos(np.radians(np.mean(view.extent[2:]))))
    ax.figure.colorbar(image, ax=ax, label=safe(label), location="bottom", shrink=0.85, pad=0.03)
    return ax


def mark(
    posterior: Posterior, ax: Axes, places: Any, energy_bin: str | None, **options: Any
) -> Any:
    """Scatters `lon` and `lat` over a `sky_map`, and leaves its limits."""
    geometry, limits = stored_geometry(posterior.run.bin(energy_bin)), ax.axis()
    view = _view(geometry, np.packbits(_kept(posterior, energy_bin)).tobytes())
    points = ax.scatter(*view.place(geometry, *places), **options)
    ax.axis(limits)
    return points


def _kept(posterior: Posterior, energy_bin: str | None) -> np.ndarray:
    return ~np.isnan(np.asarray(posterior.data_map(energy_bin=energy_bin))).ravel()


def sky_maps(
    posterior: Posterior, *, figure: Figure | None = None, energy_bin: str | None = None
) -> Figure:
    """The data, the model's mean at the best draw, and the residual."""
    figure = new_figure(MAPS_SIZE) if figure is None else figure
    data, model = (
        posterior.data_map(energy_bin=energy_bin),
        posterior.model_map(energy_bin=energy_bin),
    )
    model_title = "Model"
    if np.isinf(model).any():
        model, model_title = (
            posterior.model_map(sources=False, energy_bin=energy_bin),
            "Model, without sources",
        )
    brightness, spread = PowerNorm(0.5, 0, high_end(data)), high_end(np.abs(data - model))
    panels = [
        ("Data", data, {"norm": brightness, "cmap": "inferno"}),
        (model_title, model, {"norm": brightness, "cmap": "inferno"}),
        ("Data − model", data - model, {"norm": Normalize(-spread, spread), "cmap": "RdBu_r"}),
    ]
    for ax, (title, values, options) in zip(figure.subplots(1, 3), panels, strict=True):
        sky_map(posterior, values, label="counts / pixel", ax=ax, energy_bin=energy_bin, **options)
        ax.set_title(title)
        bar: Any = ax.images[0].colorbar
        bar.locator = MaxNLocator(4)
    return figure


def residual_significance(
    posterior: Posterior,
    *,
    scale: float | None = None,
    ax: Axes | None = None,
    energy_bin: str | None = None,
) -> Axes:
    """`Posterior.residual_significance` as a picture.

    Args:
        scale: The smoothing's σ, in degrees.
    """
    scale = usual_scale(posterior.run.bin(energy_bin)) if scale is None else scale
    values = posterior.residual_significance(scale, energy_bin=energy_bin)
    top = max(4.0, float(np.nanmax(np.abs(values))))
    options: Any = {"norm": Normalize(-top, top), "cmap": "RdBu_r", "energy_bin": energy_bin}
    ax = sky_map(posterior, values, label="standard deviations", ax=ax, **options)
    width = show_angle(np.radians(number(scale, "scale", unit=ANGLE)))
    ax.set_title(f"Data − model, smoothed with σ = {width}")
    return ax


def field(
    posterior: Posterior,
    component: str | None = None,
    *,
    figure: Figure | None = None,
    energy_bin: str | None = None,
) -> Figure:
    """The median of the factor that a Gaussian field puts on a component, and its significance.

    Args:
        component: Its name. By default it is the first that has a field.
    """
    if not (known := owners(posterior.run)):
        raise InputError("this model has no Gaussian field")
    component = known[0][0] if component is None else component
    median = posterior.field_map(component, energy_bin=energy_bin)
    sigmas = posterior.field_significance(component, energy_bin=energy_bin)
    figure = new_figure(FIELD_SIZE) if figure is None else figure
    reach, top = max(np.nanmax(np.abs(median - 1)), 0.01), max(np.nanmax(np.abs(sigmas)), 3)
    panels = [
        (f"Factor on {component}", median, "median", Normalize(1 - reach, 1 + reach)),
        ("Its significance", sigmas, "standard deviations from 1", Normalize(-top, top)),
    ]
    for ax, (title, values, label, norm) in zip(figure.subplots(1, 2), panels, strict=True):
        flat, options = np.asarray(values).ravel(), {"norm": norm, "cmap": "RdBu_r"}
        _draw(place_of(values), flat, ~np.isnan(flat), ax, label, options).set_title(safe(title))
    return figure


def inputs_size(fitted: FittedMap) -> tuple[float, float]:
    return MAPS_SIZE[0], 4.0 * math.ceil((3 + len(fitted.model)) / 3)


def inputs(fitted: FittedMap, figure: Figure) -> None:
    """The counts, the mask, the exposure and each template, to see that they lie in one place."""
    sky, kept = fitted.sky, fitted.kept
    has_data = kept | np.isfinite(sky.counts) & (sky.counts >= 0) & ~sky.geometry.is_off_sky()
    bright = {"norm": PowerNorm(0.5, 0, high_end(sky.counts[kept])), "cmap": "inferno"}
    panels: list[Any] = [
        ("Counts", sky.counts, kept, "counts / pixel", bright),
        (
            "Mask",
            sky.mask * 1.0,
            has_data,
            "1 is masked",
            {"cmap": "cividis_r", "vmin": 0, "vmax": 1},
        ),
        ("Exposure", sky.exposure, kept, "cm² s", {}),
    ]
    for name, component in fitted.model.items():
        values = np.asarray(expand(sky, fitted.probed_shape(name), np.nan)).ravel()
        top = np.quantile(values[kept], 0.998) or values[kept].max()
        scale = (
            {"norm": PowerNorm(0.5, 0, top), "cmap": "inferno"} if values[kept].min() >= 0 else {}
        )
        note = "at one point of its priors" if name in fitted.free_shapes else "template"
        note += ",\nwhich the exposure multiplies" if component.units == "flux" else ""
        panels.append((component.label or name, values, kept, note, scale))
    for place, (title, values, shown, label, options) in enumerate(panels, 1):
        ax = figure.add_subplot(math.ceil(len(panels) / 3), 3, place)
        _draw(sky.geometry, values, shown, ax, label, options).set_title(safe(title))
        bar: Any = ax.images[0].colorbar
        bar.locator = MaxNLocator(1 if title == "Mask" else 3)


def high_end(values: Floats) -> float:
    """A top for the color scale that a few bright pixels do not set."""
    return max(float(np.nanquantile(values, 0.998)), 1.0) if values.size else 1.0
