"""A run's results as one HTML page that needs no other file. All that is not ours is escaped."""

import base64
import re
from html import escape
from pathlib import Path

import polars as pl

from .._core import __version__
from ..results import Posterior
from ..runtime.files import write_atomically
from ..store.run_folder import PAGE
from .findings import Findings
from .text import cell, evidence_text, has_spectra, intervals

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 64rem; margin: 2rem auto; padding: 0 1rem; }
h1, p, td { overflow-wrap: anywhere; }
.bad { white-space: pre-wrap; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc; }
.wide { overflow-x: auto; }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.6rem; text-align: left; }
.number { text-align: right; overflow-wrap: normal; white-space: nowrap; }
tbody tr:nth-child(odd) { background: #f3f3f3; }
.good, .bad, .open { padding: 0.5rem 0.9rem; border-left: 5px solid #888; background: #f3f3f3; }
.good { border-color: #009E73; background: #e8f6f1; }
.bad { border-color: #D55E00; background: #fcefe6; }
figure { margin: 1rem 0; }
figcaption { color: #555; font-size: 14px; }
img { max-width: 100%; max-height: 85vh; }
"""
_PLOTS = {
    "Plots": {
        "source_counts": "Source counts",
        "cumulative_counts": "Cumulative source counts",
        "luminosity_function": "Luminosity function",
        "spectra": "Spectra",
        "flux_fractions": "Flux fractions",
        "weights": "Weights of mixtures",
        "field": "The Gaussian field",
        "triangle": "Parameters",
        "maps": "Data, model and residual",
    },
    "Diagnostics": {
        "background": "Tests of the background",
        "count_histogram": "Pixels by count",
        "tail_probabilities": "Tail probabilities",
    },
}


def write_page(folder: Path, findings: Findings) -> Path:
    scanned, title = findings.scanned, escape(folder.resolve().name)
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        "<h2>Verdicts</h2>",
        *(f'<p class="{kind}">{escape(text)}</p>' for kind, text in _verdicts(findings)),
        "<h2>Summary</h2>",
        _table(intervals(scanned, findings.corrected)),
        *(f"<p>{escape(line)}</p>" for line in evidence_text(scanned)),
        _table(_components(scanned)),
    ]
    if scanned.modes.height > 1:
        parts += ["<h2>Modes</h2>", _table(scanned.modes)]
    if has_spectra(scanned):
        parts += ["<h2>E² dN/dE, in GeV / cm² / s / sr</h2>", _table(findings.spectra())]
    for heading, captions in _PLOTS.items():
        figures = [each for item in captions.items() for each in _figures(folder, findings, *item)]
        if heading == "Diagnostics" and findings.tests is not None:
            figures.insert(1, _table(findings.tests))
        parts += [f"<h2>{heading}</h2>", *figures] if figures else []
    parts.append(f"<p>nptf-rs {__version__}, seed {scanned.seed}.</p></body></html>\n")
    write_atomically(folder / PAGE, "\n".join(parts).encode("utf-8", "backslashreplace"))
    return folder / PAGE


def _verdicts(findings: Findings) -> list[tuple[str, str]]:
    posterior = findings.corrected or findings.scanned
    trust = (
        ("good", "The scan passed its checks.")
        if posterior.is_trusted
        else ("bad", "This result is not to be trusted.")
    )
    intervals = (
        (
            "good",
            "The corrected intervals allow for sources that light several pixels. ln Z does not.",
        )
        if findings.corrected
        else (
            "open",
            "The intervals are not corrected. With a PSF and sources, they are too narrow.",
        )
    )
    background = (
        ("open", "The background has not been tested: nptf-rs diagnose does that.")
        if findings.verdict is None
        else ("good" if findings.passed else "bad", findings.verdict)
    )
    return [trust, *(("open", note) for note in posterior.notes), intervals, background]


def _components(posterior: Posterior) -> pl.DataFrame:
    record = posterior.run.record["components"]
    columns = {"component": "name", "label": "label", "kind": "kind"}
    return pl.DataFrame({title: [each[key] for each in record] for title, key in columns.items()})


def _table(frame: pl.DataFrame) -> str:
    kinds = [' class="number"' if kind.is_numeric() else "" for kind in frame.dtypes]

    def row(tag: str, texts: list[str]) -> str:
        cells = zip(kinds, texts, strict=True)
        return f"<tr>{''.join(f'<{tag}{kind}>{escape(text)}</{tag}>' for kind, text in cells)}</tr>"

    head = row("th", [name.replace("corrected_", "corrected ") for name in frame.columns])
    body = (row("td", list(map(cell, frame.columns, values))) for values in frame.iter_rows())
    table = f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"
    return f'<div class="wide">{table}</div>'


def _figures(folder: Path, findings: Findings, stem: str, caption: str) -> list[str]:
    """A plot of the corrected posterior stands in for that of the scan."""

    def found(place: Path) -> list[Path]:
        paths = (p for p in place.glob(f"{stem}*.png") if re.fullmatch(rf"{stem}(_\d+)?", p.stem))
        return sorted(paths, key=lambda path: (len(path.name), path.name))

    corrected = found(findings.corrected_folder) if findings.corrected else []
    figures = []
    for path in corrected or found(folder):
        text = escape(f"{caption}{', corrected' if corrected else ''} ({path.name})")
        data = base64.b64encode(path.read_bytes()).decode()
        image = f'<img alt="{text}" src="data:image/png;base64,{data}">'
        figures.append(f"<figure>{image}<figcaption>{text}</figcaption></figure>")
    return figures
