"""The verdict on a fit's background."""

from dataclasses import dataclass

import polars as pl

from .record import Record

LEVEL = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class BackgroundTest:
    """What `background_test` returns, and a posterior's `background`.

    Attributes:
        skies: The number that were simulated.
        verdict: The result in words, with what to try if the test failed.
    """

    table: pl.DataFrame
    """A row for each test. A `statistic` is the residuals' power over the simulated skies' mean;
    the first half's norm less the second's, as a share of the fitted norm; for "sharpness", how
    much more of a template's pixel-to-pixel structure the data have, as a share of it; or the
    correlation of neighbouring pixels. `low` and `high` hold 95% of the skies. Its `p_value` is
    for that test alone, and `global_p_value` allows for all."""
    p_value: float
    """The chance that a right model gives any test as bad as the worst."""
    skies: int
    verdict: str

    @property
    def passed(self) -> bool:
        """Whether there is no sign of a wrong background, at 5%."""
        return self.p_value > LEVEL

    def as_record(self) -> Record:
        own = {key: getattr(self, key) for key in ("verdict", "passed", "p_value", "skies")}
        return own | {"tests": self.table.to_dict(as_series=False)}

    @classmethod
    def from_record(cls, stored: Record) -> "BackgroundTest":
        tests = pl.DataFrame(stored["tests"], strict=False)
        tests = tests.cast({"scale": pl.Float64, "component": pl.String})
        return cls(tests, float(stored["p_value"]), int(stored["skies"]), str(stored["verdict"]))

    def __repr__(self) -> str:
        return f"BackgroundTest({'passed' if self.passed else 'failed'}, p = {self.p_value:.3g})"
