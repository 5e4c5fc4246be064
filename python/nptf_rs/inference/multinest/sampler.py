"""The MultiNest back end, through pymultinest.

MultiNest samples the unit cube in a scratch folder with a short path, as old builds cut paths at
100 characters. It rewrites its files in place, so a checkpoint is a copy of them made during a
likelihood call, when none is half written.
"""

import contextlib
import ctypes
import functools
import inspect
import io
import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ...arguments.messages import check_choice, warn
from ...errors import InputError, RunError
from ...runtime.launcher import is_launched
from ..draws import Draws, log_like_of_unit
from ..monitor import Monitor, on_stop_signals
from ..nested.sampler import first_points
from ..ranks import Ranks
from .files import RESUME_FILES, best_evidence, parse_evidences, read_table, read_text
from .guards import checked_values, stop_is_a_failure

_DEFAULTS = {"importance_nested_sampling": False, "sampling_efficiency": "model"}
_OURS = {
    "outputfiles_basename": "`out`",
    "resume": "`resume`",
    "n_live_points": "`live_points`",
    **dict.fromkeys(["LogLikelihood", "Prior", "n_dims", "n_params"], "the likelihood"),
    **dict.fromkeys(["write_output", "init_MPI", "use_MPI"], "nptf-rs"),
}
_LONGEST_SCRATCH_PARENT = 55
# MultiNest takes this ln L as the signal to stop.
_STOP = sys.float_info.max
# Its generator takes no larger seed.
_SEEDS = 30_000


def load() -> ModuleType:
    """pymultinest, which prints and calls `sys.exit` on import if a library is missing."""
    # Its import starts MPI, which a lone process must not: in a Slurm shell that waits for ever.
    if is_launched() or "mpi4py.MPI" in sys.modules:
        # mpi4py may find no MPI library, or libmultinest_mpi may be missing.
        with contextlib.suppress(ImportError, RuntimeError, OSError, SystemExit):
            return _import_quietly()
    try:
        with _mpi4py_hidden():
            return _import_quietly()
    except ImportError:
        raise RunError(
            "MultiNest needs pymultinest: install nptf-rs with its 'multinest' extra"
        ) from None
    except SystemExit:
        is_macos = sys.platform == "darwin"
        suffix, variable = ("dylib", "DYLD_LIBRARY_PATH") if is_macos else ("so", "LD_LIBRARY_PATH")
        raise RunError(
            f"the MultiNest library (libmultinest.{suffix}) was not found. It is not on PyPI: "
            "install conda-forge's multinest, or build github.com/JohannesBuchner/MultiNest and "
            f"put its lib folder on {variable}. Or use sampler='dynesty', which needs nothing more."
        ) from None


@contextlib.contextmanager
def _mpi4py_hidden() -> Iterator[None]:
    before = sys.modules.get("mpi4py")
    sys.modules["mpi4py"] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules["mpi4py"]
        if before is not None:
            sys.modules["mpi4py"] = before


def _import_quietly() -> ModuleType:
    with contextlib.redirect_stdout(io.StringIO()):
        import pymultinest
    if sys.platform == "darwin" and (inner := sys.modules.get("pymultinest.run")):
        # There it takes the program itself for a library that it does not find.
        for key, name in (("lib", "libmultinest.dylib"), ("lib_mpi", "libmultinest_mpi.dylib")):
            if not hasattr(getattr(inner, key), "run") and (key == "lib" or inner.lib_mpi):
                setattr(inner, key, _library(name))
        if inner.lib is None:
            raise SystemExit
    return pymultinest


def _library(name: str) -> ctypes.CDLL | None:
    for folder in ("", os.path.join(sys.prefix, "lib"), "/opt/homebrew/lib"):
        with contextlib.suppress(OSError):
            return ctypes.CDLL(os.path.join(folder, name))
    return None


def is_available() -> bool:
    try:
        load()
    except RunError:
        return False
    return True


def check_options(options: dict[str, Any]) -> None:
    known = [name for name in inspect.signature(load().run).parameters if name not in _OURS]
    for name in options:
        if name in _OURS:
            raise InputError(f"MultiNest's option {name!r} is set by {_OURS[name]}")
        check_choice("option of MultiNest", name, known)
    checked_values(options)


def run(
    ranks: Ranks,
    monitor: Monitor,
    live_points: int,
    tolerance: float,
    seed: int,
    options: dict[str, Any],
) -> Draws:
    options = checked_values(options, ranks.target.ndim)
    if options.get("seed", -1) >= 0:
        options["seed"] %= _SEEDS
    is_parallel = ranks.size > 1 and all(ranks.map(_has_mpi_library, [()] * ranks.size))
    if ranks.size > 1 and not is_parallel:
        warn(
            "libmultinest_mpi was not found, so MultiNest runs on one "
            "rank. The refinement uses them all."
        )
    saved = monitor.restored("sampler")
    earlier_calls = saved.pop("calls", 0)
    settings = {
        **_DEFAULTS,
        "evidence_tolerance": tolerance,
        "verbose": False,
        "seed": (seed + earlier_calls) % _SEEDS,
        **options,
        "n_live_points": live_points,
        "resume": bool(saved),
        "use_MPI": is_parallel,
    }
    # MultiNest would look for possible points for ever.
    first_points(ranks, 10, seed)
    with _scratch_folder() as folder:
        for name in RESUME_FILES:
            if name in saved:
                (folder / name).write_bytes(saved[name].tobytes())
        settings["outputfiles_basename"] = f"{folder}/"
        with monitor.bar("MultiNest") as show:
            _Session.leader = _Keeper(monitor, folder, earlier_calls, show)
            try:
                calls = (
                    ranks.map(_sample, [(settings,)] * ranks.size)
                    if is_parallel
                    else [_sample(ranks, settings)]
                )
            finally:
                _Session.leader = None
            show(1.0, f"{earlier_calls + sum(calls):,} calls")
        table = read_table(folder / ".txt")
        evidence, error = best_evidence(parse_evidences(read_text(folder / "stats.dat")))
    table = table[table[:, 0] > 0]
    return Draws(
        table[:, 2:],
        -0.5 * table[:, 1],
        np.log(table[:, 0]),
        evidence,
        error,
        earlier_calls + sum(calls),
    )


@functools.cache
def _scratch_path(process: int) -> Path:
    """One for all of a process's scans: MultiNest keeps some file names from its first."""
    usual = tempfile.gettempdir()
    parent = usual if len(os.fsencode(usual)) <= _LONGEST_SCRATCH_PARENT else "/tmp"
    return Path(parent, f"nptf{secrets.token_hex(5)}")


@contextlib.contextmanager
def _scratch_folder() -> Iterator[Path]:
    folder = _scratch_path(os.getpid())
    folder.mkdir(mode=0o700)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _has_mpi_library(ranks: Ranks) -> bool:
    return sys.modules[load().run.__module__].lib_mpi is not None


class _Keeper:
    """The leader's duties between likelihood calls."""

    def __init__(self, monitor: Monitor, folder: Path, earlier_calls: int, show: Any) -> None:
        self.monitor, self.folder, self.earlier_calls, self.show = (
            monitor,
            folder,
            earlier_calls,
            show,
        )

    def tick(self, calls: int, is_last: bool = False) -> None:
        calls += self.earlier_calls
        self.show(0.0, f"{calls:,} calls")
        if not (self.monitor.is_due() or (is_last and self.monitor.saves)):
            return
        paths = [self.folder / name for name in RESUME_FILES]
        files = {path.name: path.read_bytes() for path in paths if path.exists()}
        # The resume file begins with T until the first dead points are on disk.
        if files.get("resume.dat", b"").strip().startswith(b"F") and files.get("ev.dat"):
            arrays = {name: np.frombuffer(data, dtype=np.uint8) for name, data in files.items()}
            self.monitor.offer("sampler", lambda: {**arrays, "calls": calls})
            self.monitor.flush()


class _Session:
    # MultiNest is one set of Fortran globals, so a process has at most one scan.
    leader: _Keeper | None = None


def _sample(ranks: Ranks, settings: dict[str, Any]) -> int:
    """Runs MultiNest on this rank, and returns its number of calls.

    An exception cannot pass through Fortran. It is held, MultiNest is told to stop, and it is
    raised.
    """
    keeper, ndim, calls = _Session.leader, ranks.target.ndim, 0
    held: list[BaseException] = []
    has_stopped = False

    def evaluate(cube: Any) -> float:
        nonlocal calls
        if calls == 0:
            take_signals()
        calls += 1
        if keeper is not None and calls % 50 == 0:
            keeper.tick(calls * (ranks.size if settings["use_MPI"] else 1))
        return max(float(log_like_of_unit(ranks.target, np.array(cube[:ndim]))), -1e300)

    def log_like(cube: Any, _ndim: int, _nparams: int) -> float:
        nonlocal has_stopped
        try:
            if not held:
                return evaluate(cube)
        except BaseException as error:
            held.append(error)
        if not has_stopped:
            has_stopped = True
            if keeper is not None:
                with contextlib.suppress(Exception):
                    keeper.tick(calls, is_last=True)
            if settings["use_MPI"]:
                ranks.abort(held[0])
        return _STOP

    def clean_up() -> None:
        shutil.rmtree(_scratch_path(os.getpid()), ignore_errors=True)

    with on_stop_signals(held.append) as take_signals, stop_is_a_failure(clean_up):
        load().run(log_like, None, ndim, **settings)
    if held:
        raise held[0]
    return calls
