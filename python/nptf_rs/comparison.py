"""Bayes factors between fits of the same data."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from .arguments.messages import warn
from .arguments.values import digest, flag, whole_number
from .errors import InputError, RunError, VerdictWarning
from .exact.blend import Member
from .exact.factors import Factor, exact_factor
from .exact.psf_scales import with_likely_scales
from .fit_file.finding import likelihood_of
from .inference.monitor import Monitor, on_stop_signals, raise_now
from .inference.ranks import Ranks
from .results.posterior import Posterior, scan_of
from .runtime.files import as_path
from .runtime.forks import check_polars_works
from .store import load
from .store.run_folder import RunFolder

Run = Posterior | str | os.PathLike[str]

_NO_FIT = (
    "No Bayes factor is given for {0} over {1}. The difference of their ln Z would count a source "
    "once for each pixel that it lights, and the exact factor needs the fit of {2}. Pass "
    "nptf_rs.load(folder, likelihood), or name its TOML file with `fits` or --fit, and its maps' "
    "folder with `data_dir` or --data-dir."
)
_OVERSTATED = (
    "The factor of {} over {} counts a source once for each pixel that it lights, and so may be "
    "far too large or too small."
)
_COLUMNS = {
    "run": pl.String,
    **dict.fromkeys(("log_evidence", "log_evidence_error"), pl.Float64),
    **dict.fromkeys(("log_bayes_factor", "log_bayes_factor_error"), pl.Float64),
    "kind": pl.String,
    **dict.fromkeys(("trusted", "background_fits"), pl.Boolean),
    "note": pl.String,
}


def compare(
    *runs: Run | Mapping[str, Run],
    exact: bool | None = None,
    fits: Sequence[str | os.PathLike[str]] = (),
    data_dir: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    progress: bool = True,
    mpi: bool = False,
) -> pl.DataFrame:
    """The ln Bayes factor of each run over the first, with its error.

    With a PSF, the likelihood counts a source once for each pixel that it lights. So if both models
    have sources, the factor is found with the chain of the exact fit. That takes about as long as
    such a fit, and the result is kept in the runs' folders.

    A row's `kind` is "exact", or "product" for a difference of ln Z that takes the pixels to be
    independent. It also says whether it is `trusted`, and whether its `background_fits`, which is
    null if that was not tested. If no factor can be given, its `note` says why.

    Args:
        runs: Posteriors or folders, or one mapping from names to them.
        exact: True asks for the exact factor also against a model without sources. False always
            takes the difference of the scans' ln Z.
        fits: TOML files, for runs that lack their likelihood. By default, the file that a folder
            names is looked for around it and in the working directory.
        data_dir: The folder of their maps. By default they are beside each file.
        seed: For an exact factor. By default it follows from the runs, and a stored one is taken.
        progress: Whether to show a progress bar.
        mpi: Whether all MPI ranks make this call, and share its work.
    """
    check_polars_works()
    exact = None if exact is None else flag(exact, "exact")
    named: list[tuple[str, Run]] = []
    for place, run in enumerate(runs, 1):
        if isinstance(run, Mapping):
            named += run.items()
        else:
            named.append((f"run {place}" if isinstance(run, Posterior) else os.fspath(run), run))
    if len(named) < 2:
        raise InputError("a comparison needs two or more runs")
    names = [name for name, _ in named]
    posteriors = [run if isinstance(run, Posterior) else load(run) for _, run in named]
    for name, posterior in zip(names, posteriors, strict=True):
        for part, plural in (("mask", "masks"), ("counts", "counts")):
            if _hashes(posterior, part) != _hashes(posteriors[0], part):
                raise InputError(
                    f"{names[0]} and {name} have different {plural}: "
                    "evidences can be compared only on the same data"
                )
    weigher = _Weigher(
        list(map(as_path, fits)),
        None if data_dir is None else as_path(data_dir),
        None if seed is None else whole_number(seed, "seed"),
        progress,
        mpi,
    )
    rows = [_row(names[0], posteriors[0], Factor(0.0, 0.0, True), None, None)]
    for name, posterior in zip(names[1:], posteriors[1:], strict=True):
        found = _factor({names[0]: posteriors[0]}, {name: posterior}, exact, weigher)
        if note := found[-1]:
            warn(note, kind=VerdictWarning)
        rows.append(_row(name, posterior, *found))
    return pl.DataFrame(rows, _COLUMNS, orient="row")


def _row(
    name: str, run: Posterior, factor: Factor | None, kind: str | None, note: str | None
) -> list[Any]:
    evidence = [
        None if math.isnan(own) else own for own in (run.log_evidence, run.log_evidence_error)
    ]
    numbers = (factor.log_factor, factor.error) if factor else (None, None)
    is_trusted = run.is_trusted and (factor is None or factor.is_trusted)
    return [
        name,
        *evidence,
        *numbers,
        kind,
        is_trusted,
        run.background and run.background.passed,
        note,
    ]


def _factor(
    first: dict[str, Posterior],
    second: dict[str, Posterior],
    exact: bool | None,
    weigher: "_Weigher",
) -> tuple[Factor | None, str | None, str | None]:
    """With its kind and a note."""
    names, pair = (*second, *first), [*first.values(), *second.values()]
    is_linked = any(own.run.is_approximate for own in pair)
    # A model without sources has its exact evidence, which bounds how often a factor misleads.
    is_overstated = is_linked and all(own.populations for own in pair)
    if exact is None:
        exact = is_overstated or any(own.is_exact for own in pair)
    if not (exact and is_linked):
        low, high = (
            Factor(own.log_evidence, own.log_evidence_error, True) for own in map(scan_of, pair)
        )
        gap = dataclasses.replace(high - low, is_trusted=not is_overstated)
        note = _OVERSTATED.format(*names) if is_overstated else None
        return gap, "product" if is_linked else "exact", note
    if (factor := weigher.stored(pair)) is None:
        pair = list(map(weigher.with_fit, pair))
        for name, own in zip(names[::-1], pair, strict=True):
            if own.likelihood is None:
                return None, None, _NO_FIT.format(*names, name)
        try:
            factor = weigher.computed(pair)
        except InputError as error:
            return (
                None,
                None,
                "No Bayes factor is given for {} over {}, since {}.".format(*names, error),
            )
    doubt = "The chains between {} and {} did not settle, so their factor is not to be trusted."
    return factor, "exact", None if factor.is_trusted else doubt.format(*names)


@dataclasses.dataclass(frozen=True)
class _Weigher:
    """Finds exact factors, and keeps them in the runs' folders."""

    fits: list[Path]
    data_dir: Path | None
    seed: int | None
    progress: bool
    mpi: bool

    def with_fit(self, run: Posterior) -> Posterior:
        if run.likelihood is not None:
            return run
        return dataclasses.replace(run, likelihood=likelihood_of(run, self.fits, self.data_dir))

    def stored(self, pair: Sequence[Posterior]) -> Factor | None:
        key, found = _key(pair), None
        for folder in _folders(pair):
            for sign, own in ((1, key), (-1, _key(pair[::-1]))):
                if (kept := folder.factors().get(own)) and self.seed in (None, kept["seed"]):
                    found = Factor(sign * kept["log_factor"], kept["error"], kept["is_trusted"])
        return Ranks(mpi=self.mpi).everyone(found)[0]

    def computed(self, pair: Sequence[Posterior]) -> Factor:
        from threadpoolctl import threadpool_limits

        likelihoods: list[Any] = [own.likelihood for own in pair]
        ranks, key = Ranks(mpi=self.mpi), _key(pair)
        if ranks.size > 1:
            threads = ranks.fair_threads()
            likelihoods = [own.with_threads(own.chosen_threads or threads) for own in likelihoods]
        target: Any = likelihoods
        ranks.target, seed = (
            target,
            int(key[:7], 16) ^ int(key[-7:], 16) if self.seed is None else self.seed,
        )

        def task() -> Factor:
            members = [
                Member.of(own, run.theta if run.is_exact else with_likely_scales(own, run.theta))
                for own, run in zip(likelihoods, pair, strict=True)
            ]
            with _claimed(_folders(pair)) as folders:
                monitor = Monitor(progress=self.progress)
                if folders:
                    monitor = folders[-1].monitor_of_factor(f"{key} {seed}", self.progress)
                with monitor.saving_on_failure():
                    factor = exact_factor(ranks, monitor, members, seed)
                for folder in folders:
                    folder.add_factor(key, vars(factor) | {"seed": seed})
                return factor

        with threadpool_limits(1, "blas"), on_stop_signals(raise_now):
            return ranks.lead(task)


def _folders(pair: Sequence[Posterior]) -> list[RunFolder]:
    """Another run may have taken a folder since."""
    folders = ((RunFolder(own.folder), own) for own in pair if own.folder)
    return [folder for folder, own in folders if folder.holds(own)]


@contextlib.contextmanager
def _claimed(folders: Sequence[RunFolder]) -> Iterator[list[RunFolder]]:
    """Those that can be written. The factor is worth having even where it cannot be kept."""
    with contextlib.ExitStack() as stack:
        claimed = []
        for folder in folders:
            with contextlib.suppress(RunError):
                stack.enter_context(folder.claimed()).refuse_clashes_of_factors()
                claimed.append(folder)
        yield claimed


def _key(pair: Sequence[Posterior]) -> str:
    return " ".join(digest(scan_of(own).run.theta, scan_of(own).run.log_like)[:16] for own in pair)


def _hashes(posterior: Posterior, part: str) -> list[str]:
    return sorted(one["hashes"][part] for one in posterior.run.record["bins"])
