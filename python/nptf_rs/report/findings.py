"""A run with what was found afterwards: corrected intervals, and a verdict on its background."""

import contextlib
import dataclasses
import json
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from .. import checks
from ..arguments.messages import warn
from ..errors import FitWarning, InputError
from ..results import Posterior
from ..runtime.files import write_atomically
from ..store import load
from ..store.run_folder import FIT_FILE, VERDICT, has_correction, to_json
from .plot_files import drawn_tests


@dataclass(frozen=True)
class Findings:
    scanned: Posterior
    """Or the corrected posterior, if that is all there is."""
    corrected: Posterior | None = None
    verdict: str | None = None
    passed: bool = False
    tests: pl.DataFrame | None = None
    fit_file: tuple[str, str] | None = None
    """Its name and its text."""

    @classmethod
    def read(cls, folder: Path) -> "Findings":
        found = cls(load(folder), load(folder, corrected=True) if has_correction(folder) else None)
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            stored = json.loads((folder / FIT_FILE).read_bytes())
            found = dataclasses.replace(found, fit_file=(str(stored["name"]), str(stored["text"])))
        if not (path := folder / VERDICT).is_file():
            return found
        try:
            stored = json.loads(path.read_bytes())
            tests = pl.DataFrame(stored["tests"], strict=False)
            tests = tests.cast({"scale": pl.Float64, "component": pl.String})
            return dataclasses.replace(
                found, verdict=stored["verdict"], passed=stored["passed"], tests=tests
            )
        except (ValueError, LookupError, TypeError, pl.exceptions.PolarsError):
            raise InputError(f"{path} is damaged: delete it, or run diagnose again") from None

    @classmethod
    def of(cls, posterior: Posterior) -> "Findings":
        """With what its folder holds, unless another run has taken that since."""
        found = cls(posterior)
        if posterior.folder is not None:
            with contextlib.suppress(InputError):
                stored = cls.read(posterior.folder)
                is_same = np.array_equal(stored.scanned.best_theta, posterior.best_theta)
                found = stored if is_same and stored.scanned.seed == posterior.seed else found
        return dataclasses.replace(found, corrected=posterior) if posterior.is_corrected else found

    def completed(self, posterior: Posterior) -> "Findings":
        """With the checks that it lacks, if `posterior` has its likelihood."""
        found = self
        if posterior.likelihood is None:
            return found
        if found.corrected is None:
            found = dataclasses.replace(found, corrected=_corrected(posterior, None))
        if found.verdict is None and (result := _tested(posterior)):
            found = dataclasses.replace(
                found, verdict=result.verdict, passed=result.passed, tests=result.table
            )
        return found

    @property
    def best(self) -> Posterior:
        return self.corrected or self.scanned

    def spectra(self) -> pl.DataFrame:
        return self.best.spectra().drop("q16", "median", "q84")


def _corrected(posterior: Posterior, folder: Path | None) -> Posterior | None:
    """The scan is worth having even where this cannot be done."""
    try:
        with warnings.catch_warnings():
            # The report says these too.
            warnings.simplefilter("ignore", FitWarning)
            return checks.correct(posterior, out=folder)
    except InputError as error:
        warn(f"the intervals were not corrected: {error}")
        return None


def _tested(posterior: Posterior) -> checks.BackgroundTest | None:
    try:
        return checks.background_test(posterior)
    except InputError as error:
        warn(f"the background was not tested: {error}")
        return None


def add_correction(posterior: Posterior, folder: Path) -> None:
    _corrected(posterior, folder)


def add_verdict(posterior: Posterior, folder: Path) -> checks.BackgroundTest | None:
    if (result := _tested(posterior)) is None:
        return None
    write_atomically(folder / "background.png", drawn_tests(result.table)["background"])
    stored = {key: getattr(result, key) for key in ("verdict", "passed", "p_value", "skies")}
    write_atomically(
        folder / VERDICT, to_json(stored | {"tests": result.table.to_dict(as_series=False)})
    )
    return result


def add_fit_file(folder: Path, name: str, text: str) -> None:
    write_atomically(folder / FIT_FILE, to_json({"name": name, "text": text}))
