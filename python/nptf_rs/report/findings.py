"""A run with what was found afterwards: corrected intervals, and a verdict on its background."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from .. import checks
from ..arguments.messages import warn
from ..errors import FitWarning, InputError
from ..figures.saving import save_figure
from ..results import Posterior
from ..runtime.files import write_atomically
from ..store import load
from ..store.run_folder import CORRECTED, VERDICT, has_correction, to_json
from .text import has_spectra, intervals, print_evidence, print_table


@dataclass(frozen=True)
class Findings:
    folder: Path
    scanned: Posterior
    corrected: Posterior | None
    verdict: str | None
    passed: bool
    tests: pl.DataFrame | None

    @classmethod
    def read(cls, folder: Path) -> "Findings":
        scanned = load(folder)
        corrected = load(folder, corrected=True) if has_correction(folder) else None
        if not (path := folder / VERDICT).is_file():
            return cls(folder, scanned, corrected, None, False, None)
        try:
            stored = json.loads(path.read_bytes())
            tests = pl.DataFrame(stored["tests"], strict=False)
            tests = tests.cast({"scale": pl.Float64, "component": pl.String})
            return cls(folder, scanned, corrected, stored["verdict"], stored["passed"], tests)
        except (ValueError, LookupError, TypeError, pl.exceptions.PolarsError):
            raise InputError(f"{path} is damaged: delete it, or run diagnose again") from None

    @property
    def corrected_folder(self) -> Path:
        return self.folder / CORRECTED

    def spectra(self) -> pl.DataFrame:
        return (self.corrected or self.scanned).spectra().drop("q16", "median", "q84")

    def show(self) -> None:
        print_table(intervals(self.scanned, self.corrected))
        if has_spectra(self.scanned):
            print(f"\nE² dN/dE in GeV / cm² / s / sr{', corrected' if self.corrected else ''}:")
            print_table(self.spectra())
        print_evidence(self.scanned, (self.corrected or self.scanned).notes)
        if self.verdict is not None:
            print(self.verdict)


def add_correction(posterior: Posterior, folder: Path) -> None:
    """The scan is worth having even where this cannot be done."""
    try:
        with warnings.catch_warnings():
            # The report says these too.
            warnings.simplefilter("ignore", FitWarning)
            checks.correct(posterior, out=folder)
    except InputError as error:
        warn(f"the intervals were not corrected: {error}")


def add_verdict(posterior: Posterior, folder: Path) -> checks.BackgroundTest | None:
    from ..figures import studies

    try:
        result = checks.background_test(posterior)
    except InputError as error:
        warn(f"the background was not tested: {error}")
        return None
    save_figure(
        folder / "background.png",
        studies.background_size(result.table),
        lambda figure: studies.background(result, figure=figure),
    )
    stored = {key: getattr(result, key) for key in ("verdict", "passed", "p_value", "skies")}
    write_atomically(
        folder / VERDICT, to_json(stored | {"tests": result.table.to_dict(as_series=False)})
    )
    return result
