"""The folder of an ensemble or a significance. `docs/run-folder.md` describes its format."""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from ..arguments.values import Floats
from ..errors import RunError
from ..results.record import Record
from .encoding import PNG, json_with, read_progress, to_npz, to_parquet
from .folder import Folder, starts_with

FORMAT_VERSION = 1
ROWS, TABLE = "study.npz", "skies.parquet"
NEXT_ROWS = "next_study.npz"
"""The rows of a study that is to replace or extend a finished one."""
RESULT, PLOTS = "significance.json", r"(significance|ensemble(_\d+)?)\.png"

Rows = dict[int, Floats]


class StudyFolder(Folder):
    kind = "study"

    def restore(self, name: str = ROWS) -> tuple[Record, Rows] | None:
        """What the study is, and the row of each sky that is done."""
        if (found := read_progress(self.path / name)) is None:
            return None
        record, arrays = found
        if (version := record["format_version"]) > FORMAT_VERSION:
            raise RunError(f"{self.path} has format version {version}, which needs a later nptf-rs")
        return record, dict(zip(arrays["skies"].tolist(), arrays["rows"], strict=True))

    def save(self, record: Record, rows: Rows) -> None:
        """A finished study stays as it is."""
        name = NEXT_ROWS if (self.path / TABLE).exists() else ROWS
        self.save_progress(name, _packed(record, rows))

    def finish(self, record: Record, rows: Rows, table: pl.DataFrame) -> None:
        self.commit({ROWS: _packed(record, rows), TABLE: to_parquet(table)}, lambda _: True)
        self.discard_progress(NEXT_ROWS)

    def refuse_own_clashes(self) -> None:
        self.refuse_clashes("|".join(map(re.escape, (ROWS, NEXT_ROWS, TABLE))))

    def is_progress(self, name: str) -> bool:
        found = read_progress(self.path / name) if name in (ROWS, NEXT_ROWS) else None
        return found is not None and found[1].keys() == {"skies", "rows"}

    def unlisted(self) -> Iterator[str]:
        if not (self.is_progress(ROWS) and starts_with(self.path / TABLE, b"PAR1")):
            return
        yield from [TABLE, *([RESULT] if json_with(self.path / RESULT, "p_value") else [])]
        for name in self.names():
            if re.fullmatch(PLOTS, name) and starts_with(self.path / name, PNG):
                yield name


def _packed(record: Record, rows: Rows) -> bytes:
    arrays = {"skies": np.array(list(rows)), "rows": np.array(list(rows.values()))}
    return to_npz(arrays, {"format_version": FORMAT_VERSION, **record})
