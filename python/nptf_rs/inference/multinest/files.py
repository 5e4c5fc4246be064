"""Reading the files that MultiNest writes, with no MultiNest library."""

import re
from pathlib import Path

import numpy as np

from ...arguments.values import Floats
from ...errors import InputError
from ...formats.decoding import decode
from ...formats.text import parse_number

RESUME_FILES = (
    "resume.dat",
    "ev.dat",
    "live.points",
    "phys_live.points",
    "IS.points",
    "IS.ptprob",
    "IS.iterinfo",
)
GLOBAL_EVIDENCE = "nested sampling global log-evidence"
_IMPORTANCE_EVIDENCE = "nested importance sampling global log-evidence"
_EVIDENCE = re.compile(r"^(.*Log-Evidence)\s*:?\s*(\S+)\s*\+/-\s*(\S+)\s*$", re.MULTILINE)


def read_text(path: Path) -> str:
    try:
        text = decode(path.read_bytes(), path, strict=False)
    except OSError as error:
        raise InputError(f"cannot read the scan's file {path}: {error.strerror}") from None
    if not text.strip() or not text.rstrip(" ").endswith("\n"):
        raise InputError(f"{path} is empty or cut off: the scan did not finish")
    return text


def parse_table(text: str, path: Path) -> Floats:
    rows = [line.split() for line in text.splitlines() if line.strip()]
    if len({len(row) for row in rows}) != 1:
        raise InputError(f"{path} is cut off or damaged: its rows differ in length")
    try:
        return np.array([[parse_number(word) for word in row] for row in rows])
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from None


def read_table(path: Path) -> Floats:
    return parse_table(read_text(path), path)


def parse_evidences(text: str) -> dict[str, float]:
    """Each "... Log-Evidence: x +/- y" line, under the keys that PyMultiNest gives it."""
    found = {}
    for name, value, error in _EVIDENCE.findall(text):
        found[name.strip().lower()] = parse_number(value)
        found[f"{name.strip().lower()} error"] = parse_number(error)
    return found


def best_evidence(evidences: dict[str, float]) -> tuple[float, float]:
    """ln Z and its error: from MultiNest's importance sampling, if that was on."""
    key = _IMPORTANCE_EVIDENCE if _IMPORTANCE_EVIDENCE in evidences else GLOBAL_EVIDENCE
    return evidences[key], evidences[f"{key} error"]
