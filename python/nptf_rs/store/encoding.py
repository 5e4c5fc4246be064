"""Records, arrays and tables as the bytes of a folder's files. Nothing is a pickle."""

import contextlib
import io
import json
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ..results.record import Record

DAMAGE = (OSError, ValueError, EOFError, LookupError, TypeError, zipfile.BadZipFile)
PNG = b"\x89PNG"


def to_json(record: Record) -> bytes:
    """Strict JSON, in which a value that is not finite is null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return (json.dumps(strict(record), indent=2, allow_nan=False) + "\n").encode()


def json_with(path: Path, *keys: str) -> Record | None:
    """Its content, if it is JSON and has those keys."""
    with contextlib.suppress(*DAMAGE, RecursionError):
        if isinstance(found := json.loads(path.read_bytes()), dict) and found.keys() >= set(keys):
            return found
    return None


def to_parquet(frame: pl.DataFrame) -> bytes:
    frame.write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


def read_parquet(path: Path) -> pl.DataFrame:
    # From bytes, since Polars would take * or [ in a path for a pattern.
    return pl.read_parquet(io.BytesIO(path.read_bytes()))


def to_npz(arrays: dict[str, Any], record: Record | None = None) -> bytes:
    if record is not None:
        arrays = {"record": np.frombuffer(to_json(record), np.uint8), **arrays}
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def read_npz(path: Path) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as file:
        return dict(file)


def read_progress(path: Path) -> tuple[Record, dict[str, np.ndarray]] | None:
    """The record and the arrays that `to_npz` wrote, if it did."""
    with contextlib.suppress(*DAMAGE):
        arrays = read_npz(path)
        if "format_version" in (record := dict(json.loads(arrays.pop("record").tobytes()))):
            return record, arrays
    return None
