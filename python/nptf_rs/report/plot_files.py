"""The plots that the commands put in a run folder."""

import functools
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

from ..figures.saving import Draw, Size, rendered
from ..results import Posterior, census
from ..results.background import BackgroundTest
from ..results.candidates import SourceScene
from ..results.fields import owners
from ..results.fluxes import FluxUnit
from ..store.folder import Folder
from .text import bin_suffixes, has_spectra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_WHOLE_TRIANGLE = 20


class PlotFolder(Folder):
    """For a run's plots outside its own folder."""

    kind = "plots"


def plot_files(posterior: Posterior, kind: str = "png", **marks: Any) -> dict[str, bytes]:
    """File names never come from the user's names. `marks` are for `_plots`."""
    return {f"{stem}.{kind}": data for stem, data in drawn_plots(posterior, kind, **marks).items()}


def drawn_plots(posterior: Posterior, kind: str = "png", **marks: Any) -> dict[str, bytes]:
    with ThreadPoolExecutor(1) as compressor:
        files = {
            name: compressor.submit(rendered(kind, size, draw, _layout(name)))
            for name, size, draw in _plots(posterior, **marks)
        }
    return {name: file.result() for name, file in files.items()}


def _layout(name: str) -> str | None:
    """A map keeps its aspect, and only a compressed layout then leaves room for its title."""
    is_map = name.startswith(("maps", "field", "without_sources", "residuals"))
    return None if "triangle" in name else "compressed" if is_map else "constrained"


def drawn_tests(result: BackgroundTest) -> tuple[Size, Draw]:
    from ..figures import studies

    return studies.background_size(result.table), lambda own: studies.background(result, figure=own)


def drawn_candidates(posterior: Posterior, kind: str, **options: Any) -> bytes:
    from ..figures import sources

    def draw(figure: "Figure") -> None:
        sources.candidates(posterior, ax=figure.add_subplot(), **options)

    return rendered(kind, sources.CANDIDATES_SIZE, draw, "constrained")()


def _plots(
    posterior: Posterior,
    annotate: Callable[[Any], None] | None = None,
    catalog: Any = None,
    positions: Any = None,
    truth: Mapping[str, float] | None = None,
) -> Iterator[tuple[str, Size, Draw]]:
    """`annotate` gets the source counts' axes. `catalog` has fluxes, and `positions` places."""
    from ..figures import components, maps, parameters, populations, quick_triangle, sources

    def counts(figure: "Figure") -> None:
        ax = populations.source_counts(posterior, ax=figure.add_subplot(), catalog=catalog)
        if annotate is not None:
            annotate(ax)
        if len(posterior.run.record["bins"]) == 1:
            unit = FluxUnit.usual(posterior.run)
            flux = 1 / posterior.run.record["bins"][0]["mean_exposure"] / unit.factor
            ax.axvline(flux, color="0.4", linestyle="dotted")
            along = ax.get_xaxis_transform()
            ax.text(flux, 0.98, "one photon ", color="0.4", transform=along, ha="right", va="top")

    def on_axes(plot: Any) -> tuple[Size, Draw]:
        return components.AXES_SIZE, lambda figure: plot(posterior, ax=figure.add_subplot())

    def on_figure(plot: Any, *arguments: Any, **options: Any) -> Draw:
        return lambda figure: plot(posterior, *arguments, figure=figure, **options)

    if posterior.populations:
        yield "source_counts", components.AXES_SIZE, counts
    if posterior.populations and (FluxUnit.is_known(posterior.run) or catalog is not None):
        cumulative = functools.partial(populations.cumulative_counts, catalog=catalog)
        yield "cumulative_counts", *on_axes(cumulative)
    if any(map(census.is_stored, posterior.run.record["components"])):
        yield "luminosity_function", *on_axes(populations.luminosity_function)
    yield "flux_fractions", *on_axes(components.flux_fractions)
    if has_spectra(posterior):
        yield "spectra", *on_axes(components.spectra)
    if posterior.background is not None:
        yield "background", *drawn_tests(posterior.background)
    scenes = SourceScene.all_in(posterior.run)
    lit = {name for scene in scenes for name in scene.record["bins"]}
    for suffix, name in bin_suffixes(posterior).items():
        yield f"maps{suffix}", maps.MAPS_SIZE, on_figure(maps.sky_maps, energy_bin=name)
        residuals = functools.partial(maps.residual_significance, energy_bin=name)
        yield f"residuals{suffix}", maps.MAP_SIZE, on_axes(residuals)[1]
        if name in lit:
            draw = on_figure(sources.without_sources, energy_bin=name)
            yield f"without_sources{suffix}", maps.FIELD_SIZE, draw
    for place, scene in enumerate(scenes, 1):
        own = scene.record["bins"][0] if scenes[1:] else None
        draw = on_axes(functools.partial(sources.candidates, catalog=positions, energy_bin=own))[1]
        yield f"candidates_{place}" if scenes[1:] else "candidates", sources.CANDIDATES_SIZE, draw
    fields = owners(posterior.run)
    for place, (owner, name) in enumerate(fields, 1):
        stem = f"field_{place}" if fields[1:] else "field"
        yield stem, maps.FIELD_SIZE, on_figure(maps.field, owner, energy_bin=name)
    if posterior.run.record["mixtures"]:
        yield "weights", parameters.weights_size(posterior), on_figure(parameters.mixture_weights)
    names = list(posterior.run.parameters)
    pages = {"triangle": names} if 0 < len(names) <= _MAX_WHOLE_TRIANGLE else {}
    if len(names) > parameters.MAX_TRIANGLE:
        numbered = enumerate(parameters.triangle_pages(posterior), 1)
        pages |= {f"triangle_{place}": page for place, page in numbered}
    for name, page in pages.items():
        yield name, parameters.triangle_size(len(page)), on_figure(quick_triangle.draw, page, truth)
