"""Warnings, and errors that say what would have worked."""

import difflib
import importlib
import inspect
import math
import os
import warnings
from collections.abc import Iterable
from types import FrameType, ModuleType

from ..errors import FitWarning, InputError
from ..runtime.launcher import is_echo
from .doubts import note_doubt


def warn(message: str, *, every_rank: bool = False, kind: type[FitWarning] = FitWarning) -> None:
    """Issues a `FitWarning` that points at the user's own line, by default on one MPI rank only."""
    note_doubt(message)
    if is_echo() and not every_rank:
        return
    package = os.path.dirname(os.path.dirname(__file__))
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """An error that lists the names which would work, and the nearest one."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name), names, n=1, cutoff=0.4)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    choices = ", ".join(map(repr, names)) or "none"
    return InputError(f"unknown {kind} {name!r}.{hint} The choices are: {choices}")


def check_choice(kind: str, name: object, known: Iterable[str]) -> None:
    names = list(known)
    if name not in names:
        raise unknown(kind, name, names)


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}: install nptf-rs with its '{extra}' extra ({error})"
        ) from error
    except UnicodeDecodeError as error:
        raise ImportError(
            f"{module} cannot be imported in this locale: set PYTHONUTF8=1"
        ) from error


def show_angle(radians: float) -> str:
    degrees = math.degrees(radians)
    return f"{degrees:.3g}°" if degrees > 0.03 else f"{degrees * 3600:.3g}″"
