"""What each command does."""

import functools
import shlex
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from .. import analysis, checks, comparison
from ..arguments.messages import check_choice, warn
from ..arguments.values import whole_number
from ..errors import InputError, RunError
from ..examples import example as make_example
from ..examples.catalog import EXAMPLES
from ..examples.downloads import megabytes
from ..examples.folders import CREDIT, FIT
from ..fit_file import FitFile, read_fit
from ..fit_file.changes import changed_text, folder_suffix
from ..formats.positions import positions_of
from ..inference.monitor import on_stop_signals, raise_now
from ..inference.ranks import Ranks
from ..inference.settings import Settings
from ..likelihood.base import BaseLikelihood
from ..likelihood.sharpness import refuse_sharp_maps
from ..model.priors import plain_value
from ..psf.pixel_advice import pixel_advice
from ..report import answer, inputs, results
from ..report.diagnostics import add_diagnostics
from ..report.page import add_page, fit_file_record
from ..report.plot_files import PlotFolder, drawn_candidates, plot_files
from ..report.printing import say, show, show_answer, show_candidates, show_verdicts
from ..report.text import intervals, print_evidence, print_table
from ..results import Posterior, candidate_files
from ..results.candidates import LIKELY, SourceScene
from ..results.limits import limit_with_remarks
from ..runtime.files import write_new
from ..runtime.hardware import instruction_set
from ..store import load
from ..store.encoding import to_json
from ..store.folder import Extras
from ..store.run_folder import FIT_FILE, PAGE, PLOTS, TRUTH, RunFolder
from . import demo as demo_sky


def scan_options(arguments: Namespace, options: dict[str, Any]) -> dict[str, Any]:
    flags = {
        name: getattr(arguments, name, None) for name in ("seed", "sampler", "live_points", "exact")
    }
    given = {name: value for name, value in flags.items() if value is not None}
    return options | given | {"progress": not arguments.quiet}


def _scan(
    likelihood: BaseLikelihood,
    out: Path,
    arguments: Namespace,
    options: dict[str, Any],
    present: Callable[[Posterior], None],
    files: dict[str, bytes],
    marks: Callable[[], dict[str, Any]],
) -> None:
    """The rank that leads `present`s the result, and adds `files`, the plots and the page."""

    def add(folder: RunFolder, posterior: Posterior) -> None:
        try:
            present(posterior)
        finally:
            # Also when the output's reader has left, as `head` does.
            if folder.is_claimed:
                add_page(folder, posterior, files | plot_files(posterior, **marks()))
        if folder.is_claimed:
            print(f"\nThe samples and plots are in {out}, and {PAGE} there shows them all")
        else:
            print(f"Nothing was added to {out}, which is read-only")

    analysis.sample(
        likelihood,
        RunFolder(out, Extras("|".join([rf"{PLOTS}\.png", PAGE, *files]), add)),
        correct=not arguments.no_correct,
        background_test=not arguments.no_background_test,
        overwrite=arguments.overwrite,
        **scan_options(arguments, options),
    )


def read(arguments: Namespace) -> FitFile:
    text = changed_text(arguments.fit, arguments.changes) if arguments.changes else None
    return read_fit(arguments.fit, arguments.data_dir, arguments.threads, text)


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
    return Path("runs") / (name + folder_suffix(arguments.changes) + suffix)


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
    _scan(
        fit.likelihood,
        arguments.out or default_folder(arguments),
        arguments,
        fit.scan_options,
        functools.partial(show, in_full=arguments.full),
        {FIT_FILE: fit_file_record(arguments.fit.name, fit.text)},
        lambda: {"catalog": fit.catalog_fluxes(), "positions": fit.catalog()},
    )


def demo(arguments: Namespace) -> None:
    likelihood = demo_sky.demo_likelihood(arguments.seed).with_threads(arguments.threads)
    if Ranks().rank == 0:
        print(f"This sky is simulated, not Fermi data: {likelihood.sky}", flush=True)

    def present(posterior: Posterior) -> None:
        show_answer(posterior)
        table = intervals(posterior).head(likelihood.ndim)
        truth = pl.Series("truth", [demo_sky.TRUTH[name] for name in table["name"]])
        print()
        print_table(table.insert_column(1, truth))
        print_evidence(posterior)

    files = {TRUTH: to_json({"simulated": True, "truth": demo_sky.TRUTH})}
    marks = {
        "annotate": functools.partial(demo_sky.draw_truth, likelihood),
        "truth": demo_sky.TRUTH,
    }
    _scan(likelihood, arguments.out, arguments, {}, present, files, lambda: marks)


def check(arguments: Namespace) -> None:
    fit = read(arguments)
    likelihood = fit.likelihood
    settings = {
        key: value for key, value in fit.scan_options.items() if key in Settings.__annotations__
    }
    Settings(**settings).checked(likelihood)
    refuse_sharp_maps(likelihood.maps)
    for name, one in likelihood.maps.items():
        print(f"{name}: " if name else "", one.sky, sep="")
        print(f"  The brightest pixel has {one.sky.counts[one.kept].max():,.0f} counts. {one.psf}")
        rebinned = fit.rebinned[name]
        if one.populations and (
            advice := pixel_advice(one.psf, one.sky.geometry, one.kept, rebinned)
        ):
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
    out = arguments.out or default_folder(arguments, inputs.SUFFIX)
    try:
        with inputs.InputsFolder(out).claimed() as folder:
            inputs.write_inputs(likelihood, folder, arguments.write_maps, fit.paths)
        print(f"The pictures of the counts, mask and templates are in {out}")
    except RunError as error:
        if arguments.out or arguments.write_maps:
            raise
        warn(f"the maps were not drawn, so give --out: {error}")


def fit(arguments: Namespace) -> None:
    likelihood = read(arguments).likelihood
    for name in [*arguments.upper_limit, *(name for name, *_ in arguments.profile)]:
        check_choice("parameter", name, likelihood.space.coordinates.physical_names)
    ranges = [(name, _steps(*words)) for name, *words in arguments.profile]
    best = analysis.fit(
        likelihood, starts=arguments.starts, seed=arguments.seed, correct=not arguments.no_correct
    )
    table = best.summary()
    if best.correction and best.correction.is_needed:
        more = best.uncorrected.summary().select("value", "error")
        table = table.hstack(more.rename(lambda name: f"uncorrected_{name}"))
    print_table(table)
    remark = ", with the field integrated out," if likelihood.space.fields else ""
    print(f"\nln L = {best.log_like:.3f}{remark} after {best.calls:,} calls", *best.notes, sep="\n")
    for name in arguments.upper_limit:
        print(f"{name} < {analysis.upper_limit(best, name):.4g} at 95% confidence")
    for name, values in ranges:
        print()
        print_table(analysis.profile(best, name, values).select(pl.nth(0, 1, 2)))


def _steps(low: str, high: str) -> np.ndarray:
    try:
        return np.linspace(float(low), float(high), 11)
    except ValueError:
        raise InputError(
            f"--profile needs a name and two numbers, not {low!r} and {high!r}"
        ) from None


def summary(arguments: Namespace) -> None:
    posterior = load(arguments.run)
    if not arguments.upper_limit:
        show(posterior, in_full=arguments.full)
        return
    units = dict(posterior.summary().select("name", "unit").rows())
    for name in arguments.upper_limit:
        limit, remarks = limit_with_remarks(posterior, name, 0.95)
        print(f"{name} < {limit:.3g} {units.get(name, '')}".strip(), "at 95% credibility")
        for remark in remarks:
            say(remark)
    show_verdicts(posterior)


def table(arguments: Namespace) -> None:
    posterior = load(arguments.run)
    frame = posterior.results(arguments.above)
    if arguments.format == "text":
        print_table(results.side_by_side({"value": frame}))
        say(f"\n{results.LEGEND}")
        show_verdicts(posterior)
        return
    print(results.latex(frame) if arguments.format == "latex" else frame.write_csv().rstrip())
    for kind, text in answer.verdicts(posterior):
        if kind == "bad":
            warn(text)


def _compare_results(folders: list[Path], above: Any) -> None:
    runs = {str(folder): load(folder) for folder in folders}
    print_table(results.side_by_side({name: own.results(above) for name, own in runs.items()}))
    say(f"\n{results.LEGEND} A difference of ln Z is not always a Bayes factor.")
    for name, own in runs.items():
        if not own.is_trusted:
            say(f"{name} is not to be trusted.")
        if own.background is not None and not own.background.passed:
            say(f"The background of {name} does not fit.")


def candidates(arguments: Namespace) -> None:
    """`--out` may name a picture too."""
    given, posterior = arguments, load(arguments.run)
    pictures = [path for path in given.out if path.suffix.lower() in (".png", ".pdf", ".svg")]
    for path in given.out:
        candidate_files.checked_path(path, given.overwrite, path in pictures)
    scene = SourceScene.of(posterior.run, given.bin)
    catalog = given.match and positions_of(given.match)
    options = {key: getattr(given, key) for key in ("radius", "min_probability", "match_radius")}
    table = posterior.candidates(given.min_counts, **options, catalog=catalog, energy_bin=given.bin)
    for path in given.out:
        if path in pictures:
            likely = table.filter(pl.col("probability") >= max(LIKELY, given.min_probability))
            options = {"table": likely, "catalog": catalog, "energy_bin": given.bin}
            write_new(path, drawn_candidates(posterior, path.suffix.lower()[1:], **options))
        else:
            candidate_files.write_candidates(scene, table, path)
    show_candidates(scene, table, whole_number(given.rows, "--rows"))
    if not posterior.is_trusted:
        print("This run is not to be trusted: see its summary.")


def compare(arguments: Namespace) -> None:
    folders = [arguments.first, *arguments.others]
    if arguments.results or arguments.above:
        if Ranks().rank == 0:
            _compare_results(folders, arguments.above)
        return
    options = {name: getattr(arguments, name) for name in ("exact", "fits", "data_dir", "seed")}
    table = comparison.compare(*folders, **options, progress=not arguments.quiet, mpi=True)
    if Ranks().rank > 0:
        return
    verdicts = pl.col("background_fits").replace_strict({True: "fits", False: "fails"})
    shown = table.with_columns(background=verdicts.fill_null("not tested"))
    print_table(shown.drop("background_fits", "note"))
    print(f"\nEach ln Bayes factor is that of its run over {arguments.first}.")
    print("Above 5 it is strong evidence, if the preferred run's background fits.")
    if "product" in table["kind"]:
        print("A product takes the pixels to be independent: --exact gives the true factor.")
    if not table["trusted"].all():
        print("A run that is not trusted was not refined, or failed a check: see its summary.")
    for note in table["note"].drop_nulls():
        print(note)


def plot(arguments: Namespace) -> None:
    out, kind = arguments.out or arguments.run, arguments.format
    posterior, is_own = load(arguments.run), out.resolve() == arguments.run.resolve()
    with (RunFolder if is_own else PlotFolder)(out).claimed() as folder:
        folder.refuse_clashes(rf"{PLOTS}\.{kind}" + f"|{PAGE}" * (is_own and kind == "png"))
        if isinstance(folder, RunFolder):
            posterior = folder.current()
        files = plot_files(posterior, kind)
        if isinstance(folder, RunFolder) and kind == "png":
            add_page(folder, posterior, files)
        else:
            folder.commit(files, lambda name: not is_own and name.endswith(kind))
    print(*(out / name for name in files), sep="\n")


def diagnose(arguments: Namespace) -> None:
    likelihood = read(arguments).likelihood
    load(arguments.run)
    with RunFolder(arguments.run).claimed() as folder:
        add_diagnostics(folder, likelihood)
    print(
        f"The histogram and the map of tail probabilities are in {arguments.run}, and in its {PAGE}"
    )


def inject(arguments: Namespace) -> None:
    fit = read(arguments)
    if not fit.signals:
        raise InputError(
            f"{arguments.fit} has no [inject.poissonian.NAME] or [inject.sources.NAME] table"
        )
    result = checks.injection_test(
        fit.likelihood, fit.signals, **scan_options(arguments, fit.scan_options)
    )
    if Ranks().rank == 0:
        print("Mean counts in the fitted region:")
        print_table(result.summary(), digits=6)
        say(f"\n{result.verdict}")
