"""The command line's arguments, and how its errors are shown."""

import argparse
import atexit
import contextlib
import gc
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .._core import __version__
from ..arguments.units import parse_quantity
from ..errors import InputError, RunError, VerdictWarning
from ..inference.ranks import RankFailedError, leave_with_error
from ..report.sources import SHOWN
from ..results.candidates import USUAL_LEAST
from ..runtime.files import as_path
from ..runtime.hardware import instruction_set
from ..runtime.launcher import (
    end_the_job,
    end_the_job_on_errors,
    is_launched,
    launched_rank,
    working_alone,
)
from . import commands, studies

# These share their work among MPI ranks. Any other command is left to the first rank.
_PARALLEL = (
    commands.run,
    commands.demo,
    commands.inject,
    commands.compare,
    studies.ensemble,
    studies.significance,
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nptf-rs",
        description="Non-Poissonian template fitting of photon-count maps.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--version", action="version", version=f"nptf-rs {__version__} ({instruction_set()})"
    )
    choices = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(
        action: Callable[..., None], text: str, *, reads_fit: bool = False
    ) -> argparse.ArgumentParser:
        own = choices.add_parser(action.__name__, help=text, description=text, allow_abbrev=False)
        own.set_defaults(action=action)
        own.add_argument(
            "--no-mpi", action="store_true", help="work alone, even if a launcher started this"
        )
        if reads_fit:
            own.add_argument("fit", type=as_path, metavar="FIT.toml")
            own.add_argument(
                "--data-dir",
                type=as_path,
                metavar="DIR",
                help="where the maps are (default: beside the file)",
            )
            own.add_argument(
                "--set",
                dest="changes",
                action="append",
                default=[],
                metavar="KEY=VALUE",
                help="change a value of the file, such as mask.band=5",
            )
        if reads_fit or (action in _PARALLEL and action is not commands.compare):
            own.add_argument(
                "--threads",
                type=int,
                metavar="N",
                help="for each process (default: its share of the CPUs)",
            )
        if action in _PARALLEL:
            own.add_argument("--seed", type=int, metavar="N")
            own.add_argument("--quiet", action="store_true", help="show no progress bar")
        if action in _PARALLEL and action not in (studies.significance, commands.compare):
            own.add_argument("--sampler", choices=["dynesty", "multinest", "nuts"])
            own.add_argument("--live-points", type=int, metavar="N")
        return own

    example = command(commands.example, "list the real data sets, or fetch one with its fit")
    example.add_argument("name", nargs="?", metavar="NAME")
    example.add_argument(
        "--out", type=as_path, metavar="DIR", help="the new folder (default: NAME)"
    )
    run = command(
        commands.run, "fit the maps that a TOML file names, or resume that fit", reads_fit=True
    )
    demo = command(commands.demo, "simulate a Galactic Center sky and fit it")
    ensemble = command(
        studies.ensemble, "simulate and fit many skies, for bias and coverage", reads_fit=True
    )
    significance = command(
        studies.significance, "give the p-value of a fit's gain over a simpler one", reads_fit=True
    )
    folders = {run: "FIT", demo: "demo", ensemble: "FIT_ensemble", significance: "FIT_significance"}
    for own, default in folders.items():
        own.add_argument(
            "--out", type=as_path, metavar="DIR", help=f"the folder (default: runs/{default})"
        )
        own.add_argument("--overwrite", action="store_true", help="replace what is in the folder")
    for own in (run, demo):
        own.add_argument("--no-background-test", action="store_true", help="leave that to diagnose")
    for own, skies in ((ensemble, 100), (significance, 200)):
        own.add_argument("--skies", type=int, default=skies, metavar="N", help=f"default: {skies}")
    ensemble.add_argument(
        "--truth",
        default="prior",
        help="prior (the default), best for the best fit, a run folder, or a JSON file of values",
    )
    ensemble.add_argument(
        "--fit-with", type=as_path, metavar="OTHER.toml", help="fit the skies with this"
    )
    significance.add_argument("--null", type=as_path, metavar="SIMPLER.toml")
    significance.add_argument(
        "--without", action="append", default=[], metavar="COMPONENT", help="in place of --null"
    )
    demo.set_defaults(out=Path("runs/demo"), seed=1)
    check = command(
        commands.check,
        "validate a fit, draw its maps, and show its parameters and the cost of a call",
        reads_fit=True,
    )
    check.add_argument("--out", type=as_path, metavar="DIR", help="default: runs/FIT_inputs")
    check.add_argument("--write-maps", action="store_true", help="save the maps there, as FITS")

    fit = command(commands.fit, "find the best fit, in seconds", reads_fit=True)
    fit.add_argument(
        "--starts", type=int, default=12, metavar="N", help="starting points (default: 12)"
    )
    fit.add_argument("--seed", type=int, default=0, metavar="N")
    for own in (run, demo, ensemble, fit):
        own.add_argument(
            "--no-correct",
            action="store_true",
            help="leave the errors uncorrected, and so too narrow",
        )
    fit.add_argument(
        "--upper-limit",
        action="append",
        default=[],
        metavar="NAME",
        help="a parameter's 95%% limit",
    )
    fit.add_argument(
        "--profile",
        action="append",
        default=[],
        nargs=3,
        metavar=("NAME", "LOW", "HIGH"),
        help="its profile likelihood",
    )

    summary = command(commands.summary, "show a finished run")
    summary.add_argument("run", type=as_path, metavar="RUN")
    for own in (run, summary):
        own.add_argument("--full", action="store_true", help="show every quantile")
    summary.add_argument(
        "--upper-limit",
        action="append",
        default=[],
        metavar="NAME",
        help="show only the verdicts and this 95%% limit, such as halo.intensity",
    )
    table = command(commands.table, "show a run's main results as one table")
    table.add_argument("run", type=as_path, metavar="RUN")
    table.add_argument("--format", choices=["text", "latex", "csv"], default="text")
    _add_candidates(command(commands.candidates, "list where an exact run finds its sources"))
    compare = command(commands.compare, "show ln Bayes factors over the first run")
    compare.add_argument("first", type=as_path, metavar="RUN")
    compare.add_argument("others", type=as_path, metavar="RUN", nargs="+")
    compare.add_argument(
        "--fit",
        dest="fits",
        type=as_path,
        action="append",
        default=[],
        metavar="FIT.toml",
        help="a run's file, if it is not found",
    )
    compare.add_argument(
        "--data-dir",
        type=as_path,
        metavar="DIR",
        help="where the maps are (default: beside the file)",
    )
    compare.add_argument(
        "--results", action="store_true", help="set the main results side by side instead"
    )
    for own in (table, compare):
        own.add_argument(
            "--above",
            type=_quantity,
            action="append",
            metavar="FLUX",
            help="for N(> S), such as 1e-10 or '1e-14 erg / (cm2 s)'",
        )
    plot = command(commands.plot, "draw a finished run")
    plot.add_argument("run", type=as_path, metavar="RUN")
    plot.add_argument("--out", type=as_path, metavar="DIR", help="default: the run folder")
    plot.add_argument("--format", choices=["png", "pdf", "svg"], default="png")
    diagnose = command(
        commands.diagnose, "compare a finished run's predictions with its data", reads_fit=True
    )
    diagnose.add_argument("run", type=as_path, metavar="RUN")
    inject = command(
        commands.inject, "add the file's [inject] signal to the data, and refit", reads_fit=True
    )
    for own in (run, demo, inject, compare, ensemble):
        own.add_argument(
            "--exact",
            action=argparse.BooleanOptionalAction,
            help="sample the sources themselves (default: where that is needed)",
        )
    return parser


def _quantity(text: str) -> Any:
    return float(text) if (quantity := parse_quantity(text)) is None else quantity


def _add_candidates(own: argparse.ArgumentParser) -> None:
    own.add_argument("run", type=as_path, metavar="RUN")
    options: dict[str, tuple[Any, str, str]] = {
        "min-counts": (float, "N", "the threshold (default: twice the noise)"),
        "min-probability": (float, "P", "leave out less likely ones (default: %(default)s)"),
        "radius": (_quantity, "ANGLE", "of a candidate, in degrees (default: from the PSF)"),
        "match": (as_path, "CATALOG", "a FITS or CSV table of positions"),
        "match-radius": (_quantity, "ANGLE", "default: --radius"),
        "bin": (str, "NAME", "if the bins have sources of their own"),
        "rows": (int, "N", "how many to print (default: %(default)s)"),
    }
    for name, (kind, shown, text) in options.items():
        own.add_argument(f"--{name}", type=kind, metavar=shown, help=text)
    own.add_argument(
        "--out",
        type=as_path,
        action="append",
        metavar="FILE",
        help="save them all as .fits, .csv or .reg, or draw the likely ones as .png, .pdf or .svg",
    )
    own.add_argument("--overwrite", action="store_true", help="replace those files")
    own.set_defaults(min_probability=USUAL_LEAST, rows=SHOWN, out=[])


def _parse(words: list[str]) -> argparse.Namespace:
    try:
        return _parser().parse_args(words)
    except SystemExit as stop:
        is_shared = words[:1] in ([action.__name__] for action in _PARALLEL)
        if stop.code and is_shared and "--no-mpi" not in words:
            # The other ranks' arguments may be good, and they would wait for this one.
            with contextlib.suppress(RunError):
                leave_with_error("its arguments are wrong", 2)
        raise


def _say(kind: str, message: object) -> None:
    rank = launched_rank()
    text = (f"on MPI rank {rank}: " if rank else "") + " ".join(str(message).splitlines())
    # In one write, so that the lines of several ranks do not mix.
    print(f"nptf-rs: {kind}: {text}\n", end="", file=sys.stderr, flush=True)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if launched_rank() == 0:
        _say("warning", message)


def _perform(arguments: argparse.Namespace) -> None:
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        # What a command prints of a result says these too.
        warnings.simplefilter("ignore", VerdictWarning)
        if arguments.action in _PARALLEL or launched_rank() == 0:
            arguments.action(arguments)
        else:
            commands.read_inputs(arguments)
            name = arguments.action.__name__
            _say("note", f"`{name}` is left to rank 0. With --no-mpi, every process runs it")
    sys.stdout.flush()


def _fail(error: Exception, is_shared: bool) -> int:
    """Reports an error once, from whichever ranks have it, and leaves none waiting."""
    status = 2 if isinstance(error, InputError) else 1
    try:
        if not is_shared or leave_with_error(str(error), status):
            _say("error", error)
    except RunError:
        # MPI does not work here, so the others cannot be told.
        _say("error", error)
        if is_launched():
            end_the_job()
    return status


def _status_of(arguments: argparse.Namespace) -> int:
    try:
        _perform(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except RankFailedError as error:
        return error.status
    except (InputError, RunError, OSError, ImportError) as error:
        return _fail(error, is_shared=arguments.action in _PARALLEL)
    except KeyboardInterrupt:
        if launched_rank() == 0:
            _say("interrupted", "a scan or a study with a folder resumes if you repeat the command")
        return 130
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status is 2 for bad input, 1 for a run that cannot go on, and 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        # Not the locale's code page, in which "ln Z ± ..." or a user's label may have no letters.
        encoding = None if os.environ.get("PYTHONIOENCODING") else "utf-8"
        getattr(stream, "reconfigure", lambda **_: None)(
            encoding=encoding, errors="backslashreplace"
        )
    if argv is None:
        # The process is ours. The collector would walk the libraries for seconds, also at exit.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    arguments = _parse(sys.argv[1:] if argv is None else list(argv))
    if argv is None and not arguments.no_mpi:
        end_the_job_on_errors()
    with working_alone() if arguments.no_mpi else contextlib.nullcontext():
        return _status_of(arguments)
