"""A run on the terminal."""

import textwrap

import polars as pl

from ..results import Posterior
from ..results.candidates import SourceScene
from . import answer, sources
from .text import has_spectra, intervals, print_evidence, print_table, spectra

_WIDTH = 100


def show(posterior: Posterior, in_full: bool) -> None:
    """The answer, and then the parameters by component, or `in_full` the whole table."""
    show_answer(posterior)
    print()
    if in_full:
        print_table(intervals(posterior))
    else:
        _show_parameters(posterior)
    if has_spectra(posterior):
        remark = ", corrected" * (posterior.is_corrected and not posterior.is_exact)
        print(f"\nE² dN/dE in GeV / cm² / s / sr{remark}:")
        print_table(spectra(posterior))
    print_evidence(posterior)
    for scene in SourceScene.all_in(posterior.run):
        say(f"\n{sources.headline(scene, scene.usual_candidates())} `candidates` lists them.")


def say(text: str) -> None:
    print(*(textwrap.fill(line, _WIDTH) for line in text.split("\n")), sep="\n")


def show_candidates(scene: SourceScene, table: pl.DataFrame, rows: int) -> None:
    if table.head(rows).height:
        print_table(sources.short_table(scene, table.head(rows)))
        print()
    say(sources.headline(scene, table))


def show_answer(posterior: Posterior) -> None:
    shares = answer.shares(posterior)
    rows = [share.cells() for share in shares]
    table = pl.DataFrame(rows, ["component", "% of the photons", "sources"], orient="row")
    print_table(table if posterior.populations else table.drop("sources"))
    say(f"\n{answer.legend(posterior, shares)}\n")
    print(answer.evidence_line(posterior))
    show_verdicts(posterior)


def show_verdicts(posterior: Posterior) -> None:
    for _, text in answer.verdicts(posterior):
        say(text)


def _show_parameters(posterior: Posterior) -> None:
    rows = [
        ("" if place else label, own.name, f"{own.value.text()} {own.unit}".strip(), own.remark)
        for label, group in answer.parameters(posterior)
        for place, own in enumerate(group)
    ]
    print_table(pl.DataFrame(rows, ["component", "parameter", "value", " "], orient="row"))
