"""Results as printed tables and sentences."""

import math
from typing import Any

import polars as pl

from ..results import Posterior
from ..results.posterior import scan_of
from ..results.spectra import energies_of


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
    lines = _exact_text(posterior) if posterior.is_exact else _sampler_text(scan_of(posterior))
    if (basin := posterior.unseen_basin) is not None:
        lines.append(
            f"The search for modes could have missed one whose basin is under {basin:.1%} of the "
            "prior."
        )
    return lines


def _exact_text(posterior: Posterior) -> list[str]:
    chains, exact = (posterior.run.record[key] for key in ("chains", "exact"))
    lines = [f"The exact fit ran {chains['count']} chains, for {exact['iterations']:,} iterations."]
    for own in exact["scenes"]:
        where = f" in {', '.join(own['bins'])}" if own["bins"][0] else ""
        lines.append(
            f"It followed about {own['sources']:,.0f} sources{where}, from {own['floor']:.2g} "
            f"counts up, and their light for {own['radii'][0]:.1f} to {own['radii'][1]:.1f} pixels."
        )
        if own["sites"]:
            lines.append(
                f"Below {own['free_from']:.3g} counts, a source shines from the nearest of at "
                f"least {own['sites']} × {own['sites']} points in its pixel."
            )
    lines += _chains_text(posterior)
    if numbers := chains["numbers"].values():
        lines.append(
            f"The sources' numbers have R-hat ≤ {max(n['r_hat'] or math.inf for n in numbers):.3f}"
            f", and at least {min(n['samples'] for n in numbers):,.0f} effective samples."
        )
    return lines


def _chains_text(posterior: Posterior) -> list[str]:
    lines, table = [], posterior.convergence
    if table is not None and table.height:
        r_hat, bulk, tail = (table[column].to_numpy() for column in table.columns[1:])
        diverged = f" {posterior.divergences:,} of {posterior.run.weights.size:,} draws diverged."
        lines.append(
            f"Every parameter has R-hat ≤ {r_hat.max():.3f}, and at least {bulk.min():,.0f} "
            f"bulk and {tail.min():,.0f} tail effective samples."
            + diverged
            * (not posterior.is_exact)
        )
    for field in posterior.run.record["fields"]:
        own = posterior.run.record["chains"]["fields"][field["name"]]
        lines.append(
            f"The field {field['name']} has {field['size']:,} nodes, about "
            f"{field['spacing']:.2g}° apart. At each, R-hat ≤ {own['r_hat'] or math.inf:.3f}, "
            f"with at least {own['samples']:,.0f} effective samples."
        )
    return lines


def _sampler_text(posterior: Posterior) -> list[str]:
    first = f"ln Z = {posterior.log_evidence:.3f} ± {posterior.log_evidence_error:.3f}"
    if posterior.convergence is not None:
        return [
            f"{first} (NUTS and bridge sampling, {posterior.calls:,} calls)",
            *_chains_text(posterior),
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


def print_evidence(posterior: Posterior) -> None:
    print("", *evidence_text(posterior), sep="\n")
    if (modes := posterior.modes).height > 1:
        print(f"\nThe posterior has {modes.height} modes. Their masses and medians:")
        names = [f"mode {place}" for place in range(1, modes.height + 1)]
        print_table(modes.transpose(include_header=True, header_name="name", column_names=names))


def has_spectra(posterior: Posterior) -> bool:
    bands = {energies_of(posterior.run, name) for name in bin_suffixes(posterior).values()}
    return len(bands) > 1 and None not in bands


def spectra(posterior: Posterior) -> pl.DataFrame:
    return posterior.spectra().drop("q16", "median", "q84")


def intervals(posterior: Posterior) -> pl.DataFrame:
    """The summary without ln Z, and beside it the quantiles that a correction has changed."""
    table = posterior.summary().head(-1)
    if posterior.scanned is None or not posterior.run.has_linked_pixels:
        return table
    more = posterior.uncorrected.summary().head(-1).drop("name", "unit")
    return table.hstack(more.rename(lambda name: f"uncorrected_{name}"))


def bin_suffixes(posterior: Posterior) -> dict[str, str]:
    """The energy bins' names, by the ending of their files' names."""
    names = [one["name"] for one in posterior.run.record["bins"]]
    return {f"_{place}" if len(names) > 1 else "": name for place, name in enumerate(names, 1)}
