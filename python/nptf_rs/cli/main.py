"""The command line's arguments, and how its errors are shown."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .._core import __version__
from .._launcher import launched_rank
from ..errors import InputError, RunError
from ..hardware import instruction_set
from . import commands

# These share their work among MPI ranks. Any other command is left to the first rank.
_PARALLEL = (commands.run, commands.demo, commands.inject)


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
        if reads_fit:
            own.add_argument("fit", type=Path, metavar="FIT.toml")
            own.add_argument(
                "--data-dir",
                type=Path,
                metavar="DIR",
                help="where the maps are (default: beside the file)",
            )
        if reads_fit or action in _PARALLEL:
            own.add_argument(
                "--threads",
                type=int,
                metavar="N",
                help="for each process (default: its share of the CPUs)",
            )
        if action in _PARALLEL:
            own.add_argument("--seed", type=int, metavar="N")
            own.add_argument("--sampler", choices=["dynesty", "multinest"])
            own.add_argument("--live-points", type=int, metavar="N")
            own.add_argument("--quiet", action="store_true", help="show no progress bar")
        return own

    run = command(
        commands.run, "fit the maps that a TOML file names, or resume that fit", reads_fit=True
    )
    demo = command(commands.demo, "simulate a Galactic Center sky and fit it")
    for own, default in ((run, "runs/FIT"), (demo, "runs/demo")):
        own.add_argument(
            "--out", type=Path, metavar="DIR", help=f"the run folder (default: {default})"
        )
        own.add_argument(
            "--overwrite", action="store_true", help="replace the run that is in the folder"
        )
    demo.set_defaults(out=Path("runs/demo"), seed=1)
    command(
        commands.check,
        "validate a fit, and show its parameters and the cost of a call",
        reads_fit=True,
    )

    fit = command(commands.fit, "find the best fit, in seconds", reads_fit=True)
    fit.add_argument(
        "--starts", type=int, default=12, metavar="N", help="starting points (default: 12)"
    )
    fit.add_argument("--seed", type=int, default=0, metavar="N")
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

    command(commands.summary, "show a finished run").add_argument("run", type=Path, metavar="RUN")
    compare = command(commands.compare, "show ln Bayes factors over the first run")
    compare.add_argument("first", type=Path, metavar="RUN")
    compare.add_argument("others", type=Path, metavar="RUN", nargs="+")
    plot = command(commands.plot, "draw a finished run")
    plot.add_argument("run", type=Path, metavar="RUN")
    plot.add_argument("--out", type=Path, metavar="DIR", help="default: the run folder")
    plot.add_argument("--format", choices=["png", "pdf", "svg"], default="png")
    diagnose = command(
        commands.diagnose, "compare a finished run's predictions with its data", reads_fit=True
    )
    diagnose.add_argument("run", type=Path, metavar="RUN")
    command(
        commands.inject, "add the file's [inject] signal to the data, and refit", reads_fit=True
    )
    return parser


def _say(kind: str, message: object) -> None:
    if launched_rank() == 0:
        print(
            f"nptf-rs: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr, flush=True
        )


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say("warning", message)


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status is 2 for bad input, 1 for a run that cannot go on, and 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        # A name in another script must not crash a terminal that cannot show it.
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    try:
        arguments = _parser().parse_args(argv)
        if arguments.action in _PARALLEL or launched_rank() == 0:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                arguments.action(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, RunError, OSError) as error:
        _say("error", error)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        _say("interrupted", "a scan with a run folder resumes if you repeat the command")
        return 130
    return 0
