"""The threads and vector instructions that a likelihood uses unless it is told otherwise."""

import os

from .. import _core
from ..errors import InputError

MAX_THREADS = 1024


def instruction_set() -> str:
    available = _core.instruction_sets()
    name = os.environ.get("NPTF_RS_INSTRUCTIONS") or available[0]
    if name not in available:
        raise InputError(f"NPTF_RS_INSTRUCTIONS must be among {available} here, not {name!r}")
    return name


def requested_threads() -> int | None:
    text = os.environ.get("NPTF_RS_THREADS", "").strip()
    if text and not (text.isdecimal() and 1 <= int(text) <= MAX_THREADS):
        raise InputError(f"NPTF_RS_THREADS must be a number from 1 to {MAX_THREADS}, not {text!r}")
    return int(text) if text else None


def default_threads() -> int:
    """One for each CPU that this process may use, within any limit set for other libraries."""
    limits = [os.environ.get(name, "") for name in ("RAYON_NUM_THREADS", "OMP_NUM_THREADS")]
    # OpenMP takes a number for each level of nesting, the outermost first.
    firsts = (limit.partition(",")[0].strip() for limit in limits)
    allowed = [int(limit) for limit in firsts if limit.isdecimal() and int(limit) > 0]
    return requested_threads() or min([_core.available_cpus(), *allowed[:1]])
