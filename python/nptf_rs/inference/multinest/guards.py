"""MultiNest meets a fault with Fortran's STOP, which ends the process with status 0."""

import contextlib
import ctypes
import platform
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ...arguments.messages import check_choice
from ...arguments.values import number, whole_number
from ...errors import InputError

_LARGEST_INT = 2**31 - 1
_FLAGS = ("importance_nested_sampling", "multimodal", "const_efficiency_mode", "verbose")
_NUMBERS = ("null_log_evidence", "mode_tolerance", "log_zero")
_WHOLE_RANGES = {
    "n_iter_before_update": (1, _LARGEST_INT // 10),
    "max_modes": (1, 100_000),
    "max_iter": (-_LARGEST_INT, _LARGEST_INT),
    "context": (-_LARGEST_INT, _LARGEST_INT),
    "seed": (-_LARGEST_INT, _LARGEST_INT),
}


def checked_values(options: Mapping[str, Any], ndim: int | None = None) -> dict[str, Any]:
    """The options as MultiNest takes them. Without `ndim`, what depends on it is let through."""
    checked = {name: _checked(name, value, ndim) for name, value in options.items()}
    efficiency = checked.get("sampling_efficiency")
    if checked.get("const_efficiency_mode") and isinstance(efficiency, float) and efficiency > 1:
        raise InputError(
            "with const_efficiency_mode, MultiNest's option sampling_efficiency cannot be above 1"
        )
    return checked


def _checked(name: str, value: Any, ndim: int | None) -> Any:
    what = f"MultiNest's option {name}"
    if name in _FLAGS and not (np.ndim(value) == 0 and value in (True, False, None)):
        raise InputError(f"{what} must be true or false, not {value!r}")
    if name in _NUMBERS and value != -np.inf:
        return number(value, what)
    if name in _WHOLE_RANGES:
        return whole_number(value, what, *_WHOLE_RANGES[name])
    if name == "sampling_efficiency" and isinstance(value, str):
        check_choice("sampling_efficiency of MultiNest", value, ["model", "parameter"])
    elif name in ("sampling_efficiency", "evidence_tolerance"):
        return number(value, what, positive=True)
    if value is None:
        return value
    if name == "n_clustering_params":
        return whole_number(value, what, 1, ndim or _LARGEST_INT)
    if name == "wrapped_params":
        if not isinstance(value, list | tuple | np.ndarray) or ndim not in (None, len(value)):
            raise InputError(f"{what} must list a 0 or a 1 for each parameter, not {value!r}")
        return [int(bool(flag)) for flag in value]
    if name == "dump_callback" and not callable(value):
        raise InputError(f"{what} must be a function, not {value!r}")
    return value


@contextlib.contextmanager
def stop_is_a_failure(clean_up: Callable[[], None]) -> Iterator[None]:
    """If a library exits the process meanwhile, says so and makes the status 1."""
    # Only glibc is known to take a handler back, and to let one call `exit` again.
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc, is_running = ctypes.CDLL(None), True

    @ctypes.CFUNCTYPE(None, ctypes.c_void_p)
    def on_exit(_: int) -> None:
        if is_running:
            print(
                "nptf-rs: error: MultiNest stopped the program, and gives its reason on standard "
                "output. If it found too many modes, raise its option max_modes.",
                file=sys.stderr,
                flush=True,
            )
            clean_up()
            # Not os._exit, which would lose what Fortran has yet to print.
            libc.exit(1)

    handle = ctypes.byref(ctypes.c_char())
    libc["__cxa_atexit"](on_exit, None, handle)
    try:
        yield
    finally:
        is_running = False
        libc["__cxa_finalize"](handle)
