"""A run's results as one HTML page that needs no other file."""

import json
import os
import re
from collections.abc import Mapping
from importlib import resources
from pathlib import Path

from ..checks.completion import Completion
from ..errors import InputError
from ..results import Posterior
from ..results.candidates import SourceScene
from ..runtime.files import as_path, make_folder, without_folders, write_atomically
from ..store.encoding import to_json
from ..store.folder import starts_with
from ..store.run_folder import FIT_FILE, PAGE, PAGE_OPENING, RunFolder
from . import answer, provenance, results, sources
from .markup import element, figure, folded, frame, table
from .plot_files import drawn_plots
from .text import evidence_text, has_spectra, intervals, spectra

Images = Mapping[str, bytes]
"""By the stem of each one's file."""

_RESULTS = {
    "source_counts": "The source-count distribution, with 68% and 95% bands. Below one photon and "
    "above the brightest source, it only continues the law.",
    "cumulative_counts": "The number of sources above each flux",
    "luminosity_function": "The luminosity function",
    "spectra": "The spectra",
    "flux_fractions": "Each component's share of the photons. One that is fixed, or that gives "
    "most of them, is left out.",
    "weights": "The weights of the mixtures",
    "field": "The Gaussian field",
}
_CHECKS = {
    "maps": "The data, the model's mean and their difference, in which all sources remain",
    "residuals": "The smoothed residuals. Bright sources leave small red spots. Wider patches "
    "beyond ±3 point to a wrong background.",
    "background": "The tests of the background: the residuals' power on each angular scale; "
    "how much more of a component one half of the region wants than the other, in Galactic "
    "coordinates; whether its template is too sharp; and whether neighbouring pixels are as alike "
    "as the PSF makes them. On an image without coordinates, north is up and east is left. The "
    "bars hold 95% of simulated skies, so a few dots lie outside by chance. A test that fails is a "
    "cross.",
    "count_histogram": "The number of pixels with each count",
    "tail_probabilities": "How unlikely each pixel's count is",
}
_TRIANGLE = (
    "The parameters in pairs, with 68% and 95% contours. S is a component's photons, n an index "
    "and Sb a break."
)
_TESTS = (
    "The scale is in degrees. Between low and high lie 95% of the simulated skies' statistics. The "
    "verdict takes the least global p-value, which allows for the number of tests."
)
_SOURCES = {
    "candidates": "The candidates that are likelier than not, on the counts",
    "without_sources": "The counts, and what is left without the sources' mean light",
}
_BROAD = ("maps", "field", "triangle", "background", *_SOURCES)


def add_page(folder: RunFolder, posterior: Posterior, files: Mapping[str, bytes]) -> None:
    """Writes `files` and the page, which shows the PNG files among those and the run's others."""
    own = {n: (folder.path / n).read_bytes() for n in folder.own() if n.endswith(".png")}
    images = {name.removesuffix(".png"): data for name, data in (own | dict(files)).items()}
    stored = files.get(FIT_FILE) or _stored_fit_file(folder)
    folder.commit({**files, PAGE: _page(folder.path.resolve().name, posterior, images, stored)})


def fit_file_record(name: str, text: str) -> bytes:
    return to_json({"name": name, "text": without_folders(text)})


def _stored_fit_file(folder: RunFolder) -> bytes | None:
    return (folder.path / FIT_FILE).read_bytes() if FIT_FILE in folder.own() else None


def write_report(posterior: Posterior, given: str | os.PathLike[str], checks: bool) -> Path:
    if (path := as_path(given)).is_dir() or os.fspath(given).endswith(("/", os.sep)):
        raise InputError(f"{path} is a folder: give the name of a file, such as {path / PAGE}")
    if os.path.lexists(path) and not starts_with(path, PAGE_OPENING.encode()):
        raise InputError(f"{path} is not a report, and is left as it is: choose another name")
    folder = None if posterior.folder is None else RunFolder(posterior.folder)
    # Another run may have taken the folder since.
    folder = folder if folder is not None and folder.holds(posterior) else None
    posterior = Completion()(posterior) if checks else posterior
    title = posterior.folder.name if posterior.folder else path.stem
    fit_file = None if folder is None else _stored_fit_file(folder)
    page = _page(title, posterior, drawn_plots(posterior), fit_file)
    if folder is not None and path.resolve() == (folder.path / PAGE).resolve():
        with folder.claimed():
            folder.commit({PAGE: page})
        return path
    try:
        make_folder(path.parent)
        write_atomically(path, page)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"cannot write {path}: {path.parent} is not a folder") from None
    return path


def first_screen(posterior: Posterior) -> str:
    return f'<style>{_style()}</style><div class="nptf">{_answer(posterior)}</div>'


def _style() -> str:
    return resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")


def _page(title: str, posterior: Posterior, images: Images, fit_file: bytes | None) -> bytes:
    parts = [
        PAGE_OPENING,
        f'{element("title", title)}<style>{_style()}</style></head><body class="nptf">',
        f'{element("h1", title)}<section id="answer">{_answer(posterior)}</section>',
        _plots(images, _RESULTS),
        *_sources(posterior, images),
        "<h2>Parameters</h2>",
        _parameters(posterior),
        folded("The full table", frame(intervals(posterior))),
        folded("Triangle plots", *_figures(images, "triangle", _TRIANGLE)),
    ]
    if has_spectra(posterior):
        parts.append(folded("E² dN/dE, in GeV / cm² / s / sr", frame(spectra(posterior))))
    if posterior.modes.height > 1:
        parts += [
            element("h2", f"The posterior has {posterior.modes.height} modes"),
            frame(posterior.modes),
        ]
    parts += ["<h2>Checks</h2>", _plots(images, _CHECKS)]
    if posterior.background is not None:
        parts.append(
            folded(
                "Each test of the background",
                element("p", _TESTS),
                frame(posterior.background.table),
            )
        )
    parts.append(folded("The scan", *(element("p", line) for line in evidence_text(posterior))))
    parts += [*_provenance(posterior, fit_file), "</body></html>\n"]
    return "\n".join(parts).encode("utf-8", "backslashreplace")


def _answer(posterior: Posterior) -> str:
    columns, shares = 3 if posterior.populations else 2, answer.shares(posterior)
    rows = (own.cells()[:columns] for own in shares)
    heads = ["Component", "% of the photons", "Sources"][:columns]
    return "\n".join(
        [
            table(heads, ["", "name", "name"][:columns], rows),
            element("p", answer.legend(posterior, shares), "small"),
            f"<p>{element('strong', answer.evidence_line(posterior))}</p>",
            *(element("p", text, kind) for kind, text in answer.verdicts(posterior)),
        ]
    )


def _sources(posterior: Posterior, images: Images) -> list[str]:
    parts = []
    for scene in SourceScene.all_in(posterior.run):
        own = scene.usual_candidates()
        parts.append(element("p", sources.headline(scene, own)))
        if own.height:
            parts.append(frame(sources.short_table(scene, own.head(sources.SHOWN))))
    return parts and ["<h2>Where the sources are</h2>", *parts, _plots(images, _SOURCES)]


def _parameters(posterior: Posterior) -> str:
    rows: list[list[str] | str] = []
    for label, group in answer.parameters(posterior):
        rows.append(label)
        rows += ([p.name, f"{p.value.text()} {p.unit}".strip(), p.prior, p.remark] for p in group)
    return table(["Parameter", "Value", "Prior", ""], ["name", "name", "name", "remark"], rows)


def _provenance(posterior: Posterior, fit_file: bytes | None) -> list[str]:
    parts = [
        "<h2>What was fitted</h2>",
        table([], ["name", ""], provenance.data_rows(posterior)),
        folded(
            "The model",
            table(
                ["Component", "Kind", "Fixed"], ["name", "", ""], provenance.model_rows(posterior)
            ),
        ),
    ]
    if fit_file is not None:
        stored = json.loads(fit_file)
        text = without_folders(stored["text"])
        parts.append(folded(f"The fit's file, {stored['name']}", element("pre", text)))
    return [
        *parts,
        element("p", provenance.how_it_ran(posterior)),
        "<h2>For a paper</h2>",
        folded(
            "The main results as a LaTeX table", element("pre", results.latex(posterior.results()))
        ),
        folded(
            "The parameters as a LaTeX table", element("pre", provenance.latex_table(posterior))
        ),
        "<p>Please cite:</p>",
        f"<ul>{''.join(element('li', each) for each in provenance.citations(posterior))}</ul>",
    ]


def _plots(images: Images, captions: Mapping[str, str]) -> str:
    figures = (each for item in captions.items() for each in _figures(images, *item))
    return f'<div class="plots">{"".join(figures)}</div>'


def _figures(images: Images, stem: str, caption: str) -> list[str]:
    names = [name for name in images if re.fullmatch(rf"{stem}(_\d+)?", name)]
    names.sort(key=lambda name: (len(name), name))
    return [
        figure(
            images[name], caption + f" ({place} of {len(names)})" * (len(names) > 1), stem in _BROAD
        )
        for place, name in enumerate(names, 1)
    ]
