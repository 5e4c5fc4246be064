"""A run's findings on the terminal."""

import textwrap

import polars as pl

from . import answer
from .findings import Findings
from .text import has_spectra, intervals, print_evidence, print_table

_WIDTH = 100


def show(findings: Findings, in_full: bool, for_a_person: bool) -> None:
    """The answer, and then the parameters by component, or `in_full` the whole table."""
    show_answer(findings, for_a_person)
    print()
    if in_full:
        print_table(intervals(findings.scanned, findings.corrected))
    else:
        _show_parameters(findings)
    if has_spectra(findings.scanned):
        print(f"\nE² dN/dE in GeV / cm² / s / sr{', corrected' if findings.corrected else ''}:")
        print_table(findings.spectra())
    print_evidence(findings.scanned)


def show_answer(findings: Findings, for_a_person: bool) -> None:
    """For a program no line is broken, and ln Z stands only once, among the sampler's details."""

    def say(text: str) -> None:
        lines = text.split("\n")
        print(*(textwrap.fill(line, _WIDTH) if for_a_person else line for line in lines), sep="\n")

    rows = [
        (share.label, share.percent.text(), share.sources.text() if share.sources else "")
        for share in answer.shares(findings.best)
    ]
    table = pl.DataFrame(rows, ["component", "% of the photons", "sources"], orient="row")
    print_table(table if findings.best.populations else table.drop("sources"))
    say(f"\n{answer.legend(findings)}\n")
    if for_a_person:
        print(answer.evidence_line(findings.scanned))
    for _, text in answer.verdicts(findings):
        say(text)


def _show_parameters(findings: Findings) -> None:
    rows = [
        ("" if place else label, own.name, f"{own.value.text()} {own.unit}".strip(), own.remark)
        for label, group in answer.parameters(findings)
        for place, own in enumerate(group)
    ]
    print_table(pl.DataFrame(rows, ["component", "parameter", "value", " "], orient="row"))
