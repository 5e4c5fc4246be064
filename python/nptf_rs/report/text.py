"""What the commands print and draw."""

import functools
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from ..results import Posterior
from ..results.spectra import energies_of
from ..runtime.files import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_WHOLE_TRIANGLE = 20


def cell(name: str, value: Any, digits: int = 4) -> str:
    if isinstance(value, float):
        return f"{value:.3f}" if name.startswith("log_") else f"{value:.{digits}g}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else str(value)


def print_table(frame: pl.DataFrame, digits: int = 4) -> None:
    """Every row, without Polars' frame."""
    columns = []
    for series in frame.iter_columns():
        cells = [series.name, *(cell(series.name, value, digits) for value in series)]
        align = str.rjust if series.dtype.is_numeric() else str.ljust
        columns.append([align(text, max(map(len, cells))) for text in cells])
    for row in zip(*columns, strict=True):
        print("  ".join(row).rstrip())


def evidence_text(posterior: Posterior) -> list[str]:
    first = f"ln Z = {posterior.log_evidence:.3f} ± {posterior.log_evidence_error:.3f}"
    if (table := posterior.convergence) is not None:
        r_hat, bulk, tail = (table[column].to_numpy() for column in table.columns[1:])
        return [
            f"{first} (NUTS and bridge sampling, {posterior.calls:,} calls)",
            f"Every parameter has R-hat ≤ {r_hat.max():.3f}, and at least {bulk.min():,.0f} bulk "
            f"and {tail.min():,.0f} tail effective samples. {posterior.divergences:,} of "
            f"{posterior.run.weights.size:,} draws diverged.",
        ]
    if posterior.pareto_k is None:
        return [f"{first} ({posterior.calls:,} calls)"]
    own, error = posterior.sampler_log_evidence
    return [
        f"{first} (refined: {posterior.effective_samples:,.0f} effective samples, "
        f"Pareto k = {posterior.pareto_k:.2f})",
        f"The sampler's own estimate is {own:.2f} ± {error:.2f}. There "
        f"were {posterior.calls:,} calls in all.",
    ]


def print_evidence(posterior: Posterior, notes: Sequence[str]) -> None:
    print("", *evidence_text(posterior), sep="\n")
    if (modes := posterior.modes).height > 1:
        print(f"\nThe posterior has {modes.height} modes. Their masses and medians:")
        names = [f"mode {place}" for place in range(1, modes.height + 1)]
        print_table(modes.transpose(include_header=True, header_name="name", column_names=names))
    for note in notes:
        print(note)


def has_spectra(posterior: Posterior) -> bool:
    bands = {energies_of(posterior.run, name) for name in bin_suffixes(posterior).values()}
    return len(bands) > 1 and None not in bands


def intervals(scanned: Posterior, corrected: Posterior | None) -> pl.DataFrame:
    """The summary without ln Z, and beside it any corrected quantiles."""
    table = scanned.summary().head(-1)
    if corrected is None:
        return table
    more = corrected.summary().head(-1).drop("name", "unit")
    return table.hstack(more.rename(lambda name: f"corrected_{name}"))


def save_figure(
    path: Path,
    size: tuple[float, float],
    draw: Callable[["Figure"], object],
    layout: Any = "constrained",
) -> Path:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    buffer = io.BytesIO()
    # A label is text: it is never handed to TeX, and a missing glyph does not spoil a run.
    with rc_context({"text.usetex": False}), warnings.catch_warnings():
        # corner imports ArviZ if it is installed, which announces its own plans.
        warnings.simplefilter("ignore", FutureWarning)
        warnings.filterwarnings("ignore", message="Glyph|Matplotlib currently|constrained_layout")
        figure = Figure(figsize=size, layout=layout)
        draw(figure)
        figure.savefig(buffer, format=path.suffix[1:], dpi=min(150, 2400 / size[0]))
    write_atomically(path, buffer.getvalue())
    return path


def write_plots(
    posterior: Posterior,
    folder: Path,
    kind: str = "png",
    annotate: Callable[[Any], None] | None = None,
    catalog: Any = None,
    truth: Mapping[str, float] | None = None,
) -> list[Path]:
    """File names never come from the user's names. `annotate` gets the source counts' axes."""
    from ..figures import components as plots
    from ..figures import maps as sky_plots
    from ..figures import parameters as parameter_plots

    def counts(figure: "Figure") -> None:
        ax = plots.source_counts(posterior, ax=figure.add_subplot(), catalog=catalog)
        if annotate is not None:
            annotate(ax)

    def save(name: str, size: tuple[float, float], draw: Any, **options: Any) -> None:
        written.append(save_figure(folder / f"{name}.{kind}", size, draw, **options))

    written: list[Path] = []
    if posterior.populations:
        save("source_counts", plots.AXES_SIZE, counts)
    save(
        "flux_fractions",
        plots.AXES_SIZE,
        lambda figure: plots.flux_fractions(posterior, ax=figure.add_subplot()),
    )
    if has_spectra(posterior):
        save(
            "spectra",
            plots.AXES_SIZE,
            lambda figure: plots.spectra(posterior, ax=figure.add_subplot()),
        )
    # A correction leaves the best draw as it is, and so the maps too.
    for suffix, name in bin_suffixes(posterior).items() if not posterior.is_corrected else ():
        save(
            f"maps{suffix}",
            sky_plots.MAPS_SIZE,
            lambda figure, name=name: sky_plots.sky_maps(posterior, figure=figure, energy_bin=name),
        )
    if posterior.run.record["mixtures"]:
        save(
            "weights",
            parameter_plots.weights_size(posterior),
            lambda figure: parameter_plots.mixture_weights(posterior, figure=figure),
        )
    names = list(posterior.run.parameters)
    pages = {"triangle": names} if len(names) <= _MAX_WHOLE_TRIANGLE else {}
    if len(names) > parameter_plots.MAX_TRIANGLE:
        numbered = enumerate(parameter_plots.triangle_pages(posterior), 1)
        pages |= {f"triangle_{place}": page for place, page in numbered}
    for name, page in pages.items():
        draw = functools.partial(parameter_plots.triangle, posterior, page, truth=truth)
        size = parameter_plots.triangle_size(len(page))
        save(name, size, lambda figure, draw=draw: draw(figure=figure), layout=None)
    return written


def bin_suffixes(posterior: Posterior) -> dict[str, str]:
    """The energy bins' names, by the ending of their files' names."""
    names = [one["name"] for one in posterior.run.record["bins"]]
    return {f"_{place}" if len(names) > 1 else "": name for place, name in enumerate(names, 1)}
