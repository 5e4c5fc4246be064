"""What each command does."""

import functools
import io
import shlex
import sys
import time
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from .. import checks
from ..arguments.messages import check_choice, warn
from ..errors import FitWarning, InputError
from ..examples import example as make_example
from ..examples.catalog import EXAMPLES
from ..examples.downloads import megabytes
from ..examples.folders import CREDIT, FIT
from ..figures.saving import save_figure
from ..fit_file import FitFile, read_fit
from ..inference import frequentist
from ..inference.monitor import on_stop_signals, raise_now
from ..inference.profiles import profile, upper_limit
from ..inference.settings import Settings
from ..inference.team import Team
from ..likelihood.base import BaseLikelihood
from ..model.priors import plain_value
from ..psf.pixel_advice import pixel_advice
from ..report.findings import Findings, add_correction, add_fit_file, add_verdict
from ..report.inputs import write_inputs
from ..report.page import write_page
from ..report.plot_files import write_plots
from ..report.printing import show, show_answer
from ..report.text import bin_suffixes, intervals, print_evidence, print_table
from ..results import Posterior
from ..runtime.files import make_folder, write_atomically
from ..runtime.hardware import instruction_set
from ..scan import sample
from ..store import compare as compare_runs
from ..store import load
from ..store.run_folder import CORRECTED, PAGE, VERDICT, RunFolder, has_correction, to_json
from . import demo as demo_sky


def scan_options(arguments: Namespace, options: dict[str, Any]) -> dict[str, Any]:
    flags = {name: getattr(arguments, name, None) for name in ("seed", "sampler", "live_points")}
    given = {name: value for name, value in flags.items() if value is not None}
    return options | given | {"progress": not arguments.quiet}


def _scan(
    likelihood: BaseLikelihood, out: Path, arguments: Namespace, options: dict[str, Any]
) -> Posterior | None:
    """The posterior, on the one rank that reports it."""
    with warnings.catch_warnings():
        # The report says this too.
        warnings.filterwarnings("ignore", "The refined ln Z|This run is not to be", FitWarning)
        posterior = sample(
            likelihood, out, overwrite=arguments.overwrite, **scan_options(arguments, options)
        )
    return posterior if Team().rank == 0 else None


def read(arguments: Namespace) -> FitFile:
    return read_fit(arguments.fit, arguments.data_dir, arguments.threads)


def read_inputs(arguments: Namespace) -> None:
    """Opens the files that a command names, only to find what is wrong with them."""
    given = vars(arguments)
    likelihood = read(arguments).likelihood if "fit" in given else None
    for folder in filter(None, [given.get("run"), given.get("first"), *given.get("others", [])]):
        load(folder, likelihood)


def default_folder(arguments: Namespace, suffix: str = "") -> Path:
    name = arguments.fit.stem.strip(".") or "fit"
    # Every example's file has one name, so its folder tells them apart.
    if arguments.fit.name == FIT and (home := arguments.fit.resolve().parent / CREDIT).is_file():
        name = home.parent.name
    return Path("runs") / (name + suffix)


def example(arguments: Namespace) -> None:
    if arguments.name is None:
        rows = [
            (name, f"{megabytes(own.data.name):.1f} MB", own.summary)
            for name, own in EXAMPLES.items()
        ]
        print_table(pl.DataFrame(rows, ["name", "download", "what it fits"], orient="row"))
        print("\nnptf-rs example NAME makes the folder NAME, with the data and a fit.toml.")
        return
    # SIGTERM would otherwise leave a half file behind.
    with on_stop_signals(raise_now):
        path = make_example(arguments.name, arguments.out)
    print(f"\nNow run: nptf-rs run {shlex.quote(str(path))}")


def run(arguments: Namespace) -> None:
    fit = read(arguments)
    out = arguments.out or default_folder(arguments)
    if posterior := _scan(fit.likelihood, out, arguments, fit.scan_options):
        if RunFolder(out).is_read_only:
            _show(Findings.read(out), arguments)
            print(f"Nothing was added to {out}, which is read-only")
            return
        add_fit_file(out, arguments.fit.name, fit.text)
        findings = _checked(posterior, out, arguments)
        try:
            _show(findings, arguments)
        finally:
            # Also when the output's reader has left, as `head` does.
            _draw(findings, out, catalog=fit.catalog_fluxes())
        print(f"\nThe samples and plots are in {out}, and {PAGE} there shows them all")


def _show(findings: Findings, arguments: Namespace) -> None:
    """A program that reads the output gets the full table."""
    is_read = sys.stdout.isatty()
    show(findings, in_full=arguments.full or not is_read, for_a_person=is_read)


def _checked(posterior: Posterior, out: Path, arguments: Namespace) -> Findings:
    """What an earlier command found of this same run is kept."""
    if not (arguments.no_correct or has_correction(out)):
        add_correction(posterior, out)
    if not (arguments.no_background_test or (out / VERDICT).exists()):
        add_verdict(posterior, out)
    return Findings.read(out)


def _draw(findings: Findings, out: Path, kind: str = "png", **options: Any) -> list[Path]:
    paths = write_plots(findings.scanned, out, kind, **options)
    if findings.corrected is not None:
        make_folder(out / CORRECTED)
        paths += write_plots(findings.corrected, out / CORRECTED, kind, **options)
    if kind == "png" and out.absolute() == findings.scanned.folder:
        write_page(out, findings)
    return paths


def demo(arguments: Namespace) -> None:
    likelihood = demo_sky.demo_likelihood(arguments.seed).with_threads(arguments.threads)
    if Team().rank == 0:
        print(f"This sky is simulated, not Fermi data: {likelihood.sky}", flush=True)
    if posterior := _scan(likelihood, arguments.out, arguments, {}):
        findings = _checked(posterior, arguments.out, arguments)
        show_answer(findings, for_a_person=sys.stdout.isatty())
        table = intervals(posterior, findings.corrected).head(likelihood.ndim)
        truth = pl.Series("truth", [demo_sky.TRUTH[name] for name in table["name"]])
        print()
        print_table(table.insert_column(1, truth))
        print_evidence(posterior)
        write_atomically(
            arguments.out / "truth.json", to_json({"simulated": True, "truth": demo_sky.TRUTH})
        )
        annotate = functools.partial(demo_sky.draw_truth, likelihood)
        _draw(findings, arguments.out, annotate=annotate, truth=demo_sky.TRUTH)
        print(f"The samples and plots are in {arguments.out}")


def check(arguments: Namespace) -> None:
    fit = read(arguments)
    likelihood = fit.likelihood
    settings = {
        key: value for key, value in fit.scan_options.items() if key in Settings.__annotations__
    }
    Settings(**settings).checked(likelihood)
    for name, one in likelihood.maps.items():
        print(f"{name}: " if name else "", one.sky, sep="")
        print(f"  The brightest pixel has {one.sky.counts[one.kept].max():,.0f} counts. {one.psf}")
        rebinned = fit.rebinned[name]
        if one.populations and (advice := pixel_advice(one.psf, one.sky.geometry, rebinned)):
            print(f"  {advice}")
    priors = {
        name: plain_value(s.value) for name, s in likelihood.space.slots.items() if s.is_floated
    }
    priors |= {field.name: field.describe() for field in likelihood.space.fields}
    print_table(
        pl.DataFrame(
            {"parameter": list(priors), "prior": [str(prior) for prior in priors.values()]}
        )
    )
    values: list[float] = []
    rng, start = np.random.default_rng(0), time.perf_counter()
    while len(values) < 2000 and time.perf_counter() - start < 0.5:
        values += [
            likelihood(theta)
            for theta in likelihood.prior_transform(
                rng.random((1 + len(values) // 2, likelihood.ndim))
            )
        ]
    each = (time.perf_counter() - start) / len(values)
    print(
        f"A call takes {1e3 * each:.3g} ms, on average over the prior (threads: "
        f"{likelihood.threads}, {instruction_set()})."
    )
    print(
        f"ln L is finite at {np.isfinite(values).mean():.0%} of "
        f"{len(values):,} draws from the prior."
    )
    out = arguments.out or default_folder(arguments, "_inputs")
    try:
        write_inputs(likelihood, out, arguments.write_maps)
        print(f"The pictures of the counts, mask and templates are in {out}")
    except OSError as error:
        if arguments.out or arguments.write_maps:
            raise
        warn(
            f"the maps were not drawn, since {out} cannot be written ({error.strerror}): give --out"
        )


def fit(arguments: Namespace) -> None:
    likelihood = read(arguments).likelihood
    for name in [*arguments.upper_limit, *(name for name, *_ in arguments.profile)]:
        check_choice("parameter", name, likelihood.space.coordinates.physical_names)
    ranges = [(name, _steps(*words)) for name, *words in arguments.profile]
    best = frequentist.fit(likelihood, starts=arguments.starts, seed=arguments.seed)
    corrected = None if arguments.no_correct else _corrected_fit(best, arguments.seed)
    table = best.summary()
    if corrected is not None:
        more = corrected.summary().select("value", "error")
        table = table.hstack(more.rename(lambda name: f"corrected_{name}"))
    print_table(table)
    remark = ", with the field integrated out," if likelihood.space.fields else ""
    print(f"\nln L = {best.log_like:.3f}{remark} after {best.calls:,} calls")
    for name in arguments.upper_limit:
        print(f"{name} < {upper_limit(best, name):.4g} at 95% confidence")
        if corrected is not None:
            print(f"  Corrected for the PSF, the limit is {upper_limit(corrected, name):.4g}")
    for name, values in ranges:
        table = profile(best, name, values).select(pl.nth(0, 1, 2))
        if corrected is not None:
            statistic = profile(corrected, name, values)["test_statistic"]
            table = table.with_columns(corrected_test_statistic=statistic)
        print()
        print_table(table)


def _corrected_fit(best: frequentist.BestFit, seed: int) -> frequentist.BestFit | None:
    """`None` if the pixels are independent. The fit is worth having even where this fails."""
    try:
        corrected = checks.correct(best, seed=seed)
    except InputError as error:
        warn(f"the errors were not corrected: {error}")
        return None
    return corrected if corrected.correction and corrected.correction.is_needed else None


def _steps(low: str, high: str) -> np.ndarray:
    try:
        return np.linspace(float(low), float(high), 11)
    except ValueError:
        raise InputError(
            f"--profile needs a name and two numbers, not {low!r} and {high!r}"
        ) from None


def summary(arguments: Namespace) -> None:
    _show(Findings.read(arguments.run), arguments)


def compare(arguments: Namespace) -> None:
    table = compare_runs(arguments.first, *arguments.others)
    print_table(table)
    print(f"\nEach ln Bayes factor is that of its run over {arguments.first}.")
    print("Above 5 it is strong evidence, if the preferred run's background fits.")
    print("`trusted` speaks only of the sampler.")
    if not table["trusted"].all():
        print("A run that is not trusted was not refined, or failed a check: see its summary.")


def plot(arguments: Namespace) -> None:
    findings, out = Findings.read(arguments.run), arguments.out or arguments.run
    make_folder(out)
    for path in _draw(findings, out, arguments.format):
        print(path)


def diagnose(arguments: Namespace) -> None:
    posterior = load(arguments.run, read(arguments).likelihood)
    for suffix, name in bin_suffixes(posterior).items():
        _diagnose_bin(posterior, name, arguments.run, suffix)
    if result := add_verdict(posterior, arguments.run):
        print()
        print_table(result.table, digits=3)
        print(result.verdict)
    write_page(arguments.run, Findings.read(arguments.run))
    print(
        f"The histogram and the map of tail probabilities are in {arguments.run}, and in its {PAGE}"
    )


def _diagnose_bin(posterior: Posterior, name: str, out: Path, suffix: str) -> None:
    from ..figures import components, maps

    histogram = checks.count_histogram(posterior, energy_bin=name)
    tails = checks.tail_probabilities(posterior, energy_bin=name).ravel()
    surprise = -np.log10(np.maximum(tails, 1e-300))
    save_figure(
        out / f"count_histogram{suffix}.png",
        components.AXES_SIZE,
        lambda figure: components.count_histogram(histogram, ax=figure.add_subplot()),
    )
    options: dict[str, Any] = {
        "label": r"$-\log_{10}$ P(count $\geq$ observed)",
        "energy_bin": name,
        "vmin": 0,
        "vmax": 5,
    }
    save_figure(
        out / f"tail_probabilities{suffix}.png",
        (5.6, 6),
        lambda figure: maps.sky_map(posterior, surprise, ax=figure.add_subplot(), **options),
    )
    counts = posterior.data_map(energy_bin=name).ravel()
    table = pl.DataFrame(
        {"pixel": np.arange(tails.size), "counts": counts, "tail_probability": tails}
    ).filter(~np.isnan(tails))
    table.write_parquet(buffer := io.BytesIO())
    write_atomically(out / f"tail_probabilities{suffix}.parquet", buffer.getvalue())
    outside = histogram.filter(~pl.col("observed").is_between("q2.5", "q97.5")).height
    print(
        f"{name}: " if name else "",
        f"{outside} of {histogram.height} histogram rows are outside their 95% band.",
        sep="",
    )
    print(f"The least likely of {table.height:,} pixels:")
    print_table(table.sort("tail_probability").head(5))


def inject(arguments: Namespace) -> None:
    fit = read(arguments)
    if not fit.signals:
        raise InputError(
            f"{arguments.fit} has no [inject.poissonian.NAME] or [inject.sources.NAME] table"
        )
    result = checks.injection_test(
        fit.likelihood, fit.signals, **scan_options(arguments, fit.scan_options)
    )
    if Team().rank == 0:
        print("Mean counts in the fitted region:")
        print_table(result.summary(), digits=6)
