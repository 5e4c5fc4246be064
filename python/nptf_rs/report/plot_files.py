"""The plots that the commands put in a run folder."""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..figures.saving import save_figure
from ..results import Posterior
from ..results.fields import owners
from .text import bin_suffixes, has_spectra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_WHOLE_TRIANGLE = 20


def write_plots(
    posterior: Posterior,
    folder: Path,
    kind: str = "png",
    annotate: Callable[[Any], None] | None = None,
    catalog: Any = None,
    truth: Mapping[str, float] | None = None,
) -> list[Path]:
    """File names never come from the user's names. `annotate` gets the source counts' axes."""
    from ..figures import components, maps, parameters, quick_triangle

    def counts(figure: "Figure") -> None:
        ax = components.source_counts(posterior, ax=figure.add_subplot(), catalog=catalog)
        if annotate is not None:
            annotate(ax)

    def save(name: str, size: tuple[float, float], draw: Any, **options: Any) -> None:
        written.append(save_figure(folder / f"{name}.{kind}", size, draw, **options))

    written: list[Path] = []
    if posterior.populations:
        save("source_counts", components.AXES_SIZE, counts)
    save(
        "flux_fractions",
        components.AXES_SIZE,
        lambda figure: components.flux_fractions(posterior, ax=figure.add_subplot()),
    )
    if has_spectra(posterior):
        save(
            "spectra",
            components.AXES_SIZE,
            lambda figure: components.spectra(posterior, ax=figure.add_subplot()),
        )
    # A correction leaves the best draw as it is, and so the maps too.
    for suffix, name in bin_suffixes(posterior).items() if not posterior.is_corrected else ():
        save(
            f"maps{suffix}",
            maps.MAPS_SIZE,
            lambda figure, name=name: maps.sky_maps(posterior, figure=figure, energy_bin=name),
        )
    fields = owners(posterior.run) if not posterior.is_corrected else []
    for place, (owner, name) in enumerate(fields, 1):
        draw: Any = functools.partial(maps.field, posterior, owner, energy_bin=name)
        save(
            f"field_{place}" if fields[1:] else "field",
            maps.FIELD_SIZE,
            lambda f, draw=draw: draw(figure=f),
        )
    if posterior.run.record["mixtures"]:
        save(
            "weights",
            parameters.weights_size(posterior),
            lambda figure: parameters.mixture_weights(posterior, figure=figure),
        )
    names = list(posterior.run.parameters)
    pages = {"triangle": names} if 0 < len(names) <= _MAX_WHOLE_TRIANGLE else {}
    if len(names) > parameters.MAX_TRIANGLE:
        numbered = enumerate(parameters.triangle_pages(posterior), 1)
        pages |= {f"triangle_{place}": page for place, page in numbered}
    for name, page in pages.items():
        draw = functools.partial(quick_triangle.draw, posterior, page, truth)
        size = parameters.triangle_size(len(page))
        save(name, size, lambda figure, draw=draw: draw(figure=figure), layout=None)
    return written
