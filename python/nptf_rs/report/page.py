"""A run's results as one HTML page that needs no other file."""

import os
import re
from collections.abc import Mapping
from importlib import resources
from pathlib import Path

from ..errors import InputError
from ..results import Posterior
from ..runtime.files import as_path, make_folder, write_atomically
from ..store.run_folder import CORRECTED, PAGE
from . import answer, provenance
from .findings import Findings
from .markup import element, figure, folded, frame, table
from .plot_files import drawn_plots, drawn_tests
from .text import evidence_text, has_spectra, intervals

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
    "background": "The tests of the background: the residuals' power on each angular scale, and "
    "how much more of a component one half of the region wants than the other, in Galactic "
    "coordinates. On an image without coordinates, north is up and east is left. The bars hold "
    "95% of simulated skies, so a few dots lie outside by chance. A test that fails is a cross.",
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
_BROAD = ("maps", "field", "triangle", "background")


def write_page(folder: Path, findings: Findings) -> Path:
    """With the plots that are in the folder. Those of a correction stand in for the scan's."""
    places = [folder, *[folder / CORRECTED] * bool(findings.corrected)]
    paths = {path.stem: path for place in places for path in place.glob("*.png")}
    images = {stem: path.read_bytes() for stem, path in paths.items()}
    write_atomically(folder / PAGE, _page(folder.resolve().name, findings, images))
    return folder / PAGE


def write_report(posterior: Posterior, given: str | os.PathLike[str], checks: bool) -> Path:
    if (path := as_path(given)).is_dir() or os.fspath(given).endswith(("/", os.sep)):
        raise InputError(f"{path} is a folder: give the name of a file, such as {path / PAGE}")
    findings = Findings.of(posterior)
    findings = findings.completed(posterior) if checks else findings
    images = drawn_plots(findings.best, with_maps=True) | drawn_tests(findings.tests)
    page = _page(posterior.folder.name if posterior.folder else path.stem, findings, images)
    try:
        make_folder(path.parent)
        write_atomically(path, page)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"cannot write {path}: {path.parent} is not a folder") from None
    return path


def first_screen(posterior: Posterior) -> str:
    return f'<style>{_style()}</style><div class="nptf">{_answer(Findings.of(posterior))}</div>'


def _style() -> str:
    return resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")


def _page(title: str, findings: Findings, images: Images) -> bytes:
    scanned = findings.scanned
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f'{element("title", title)}<style>{_style()}</style></head><body class="nptf">',
        f'{element("h1", title)}<section id="answer">{_answer(findings)}</section>',
        _plots(images, _RESULTS),
        "<h2>Parameters</h2>",
        _parameters(findings),
        folded("The full table", frame(intervals(scanned, findings.corrected))),
        folded("Triangle plots", *_figures(images, "triangle", _TRIANGLE)),
    ]
    if has_spectra(scanned):
        parts.append(folded("E² dN/dE, in GeV / cm² / s / sr", frame(findings.spectra())))
    if scanned.modes.height > 1:
        parts += [
            element("h2", f"The posterior has {scanned.modes.height} modes"),
            frame(scanned.modes),
        ]
    parts += ["<h2>Checks</h2>", _plots(images, _CHECKS)]
    if findings.tests is not None:
        parts.append(
            folded("Each test of the background", element("p", _TESTS), frame(findings.tests))
        )
    parts.append(folded("The scan", *(element("p", line) for line in evidence_text(scanned))))
    parts += [*_provenance(findings), "</body></html>\n"]
    return "\n".join(parts).encode("utf-8", "backslashreplace")


def _answer(findings: Findings) -> str:
    columns = 3 if findings.best.populations else 2
    rows = (
        [own.label, own.percent.text(), own.sources.text() if own.sources else ""][:columns]
        for own in answer.shares(findings.best)
    )
    heads = ["Component", "% of the photons", "Sources"][:columns]
    return "\n".join(
        [
            table(heads, ["", "name", "name"][:columns], rows),
            element("p", answer.legend(findings), "small"),
            f"<p>{element('strong', answer.evidence_line(findings.scanned))}</p>",
            *(element("p", text, kind) for kind, text in answer.verdicts(findings)),
        ]
    )


def _parameters(findings: Findings) -> str:
    rows: list[list[str] | str] = []
    for label, group in answer.parameters(findings):
        rows.append(label)
        rows += ([p.name, f"{p.value.text()} {p.unit}".strip(), p.prior, p.remark] for p in group)
    return table(["Parameter", "Value", "Prior", ""], ["name", "name", "name", "remark"], rows)


def _provenance(findings: Findings) -> list[str]:
    scanned = findings.scanned
    parts = [
        "<h2>What was fitted</h2>",
        table([], ["name", ""], provenance.data_rows(scanned)),
        folded(
            "The model",
            table(["Component", "Kind", "Fixed"], ["name", "", ""], provenance.model_rows(scanned)),
        ),
    ]
    if findings.fit_file is not None:
        name, text = findings.fit_file
        parts.append(folded(f"The fit's file, {name}", element("pre", text)))
    return [
        *parts,
        element("p", provenance.how_it_ran(scanned)),
        "<h2>For a paper</h2>",
        folded("The parameters as a LaTeX table", element("pre", provenance.latex_table(findings))),
        "<p>Please cite:</p>",
        f"<ul>{''.join(element('li', each) for each in provenance.citations(findings))}</ul>",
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
