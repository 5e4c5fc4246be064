"""The folder of an ensemble or a significance. `docs/run-folder.md` describes its format."""

import io
import json

import numpy as np
import polars as pl

from ..arguments.values import Floats
from ..errors import RunError
from ..results.record import Record
from ..runtime.files import write_atomically
from .run_folder import DAMAGE, Folder, packed, read_arrays, to_json

FORMAT_VERSION = 1
ROWS, TABLE = "study.npz", "skies.parquet"


class StudyFolder(Folder):
    def restore(self) -> tuple[Record, dict[int, Floats]] | None:
        """What the study is, and the row of each sky that is done."""
        if not (path := self.path / ROWS).exists():
            return None
        try:
            arrays = read_arrays(path)
            record = json.loads(arrays["record"].tobytes())
            version, rows = (
                record["format_version"],
                zip(arrays["skies"].tolist(), arrays["rows"], strict=True),
            )
        except (*DAMAGE, KeyError) as error:
            raise RunError(f"{path} is damaged ({error}): overwrite it to start again") from None
        if version > FORMAT_VERSION:
            raise RunError(f"{path} has format version {version}, which needs a later nptf-rs")
        return record, dict(rows)

    def save(self, record: Record, rows: dict[int, Floats]) -> None:
        text = to_json({"format_version": FORMAT_VERSION, **record})
        arrays = {"skies": np.array(list(rows)), "rows": np.array(list(rows.values()))}
        with self.writing():
            write_atomically(
                self.path / ROWS, packed({"record": np.frombuffer(text, np.uint8), **arrays})
            )

    def write_table(self, table: pl.DataFrame) -> None:
        table.write_parquet(buffer := io.BytesIO())
        with self.writing():
            write_atomically(self.path / TABLE, buffer.getvalue())
