"""The commands that simulate and fit many skies."""

import json
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import checks
from ..errors import InputError
from ..figures.saving import png
from ..fit_file import read_fit
from ..formats.decoding import decode
from ..inference.frequentist import maximum
from ..inference.settings import Settings
from ..likelihood import JointLikelihood, Likelihood
from ..report.text import print_table
from ..store import load
from ..store.encoding import to_json
from ..store.folder import Extras
from ..store.study_folder import PLOTS, RESULT, StudyFolder
from .commands import default_folder, read, scan_options

_PLOTS_ON_A_PAGE = 8


def _study_options(
    arguments: Namespace, scan: dict[str, Any], suffix: str, add: Callable[[StudyFolder, Any], None]
) -> dict[str, Any]:
    options = {key: scan[key] for key in ("seed", "progress") if key in scan}
    out = StudyFolder(
        arguments.out or default_folder(arguments, suffix), Extras(f"{PLOTS}|{RESULT}", add)
    )
    return options | {"skies": arguments.skies, "out": out, "overwrite": arguments.overwrite}


def _truth(given: str, likelihood: Any) -> Any:
    if given == "prior":
        return None
    if given == "best":
        return maximum(likelihood).theta
    if (path := Path(given).expanduser()).is_dir():
        return load(path, likelihood)
    try:
        values = json.loads(decode(path.read_bytes(), path, strict=True), object_pairs_hook=_once)
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(
            f"--truth must be prior, best, a run folder or a JSON file of values, but {given} is "
            f"none of them: {getattr(error, 'strerror', None) or error}"
        ) from None
    if not isinstance(values, dict):
        raise InputError(f"{given} must hold a value for each parameter, by name")
    return values["truth"] if isinstance(values.get("truth"), dict) else values


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(values := dict(pairs)) < len(pairs):
        raise ValueError("it gives a name twice")
    return values


def ensemble(arguments: Namespace) -> None:
    simulated = fitted = read(arguments)
    if arguments.fit_with:
        fitted = read_fit(arguments.fit_with, arguments.data_dir, arguments.threads)
    scan = scan_options(arguments, fitted.scan_options)
    options = _study_options(arguments, scan, "_ensemble", _present_ensemble)
    checks.ensemble(
        simulated.likelihood,
        _truth(arguments.truth, simulated.likelihood),
        fit=fitted.likelihood if arguments.fit_with else None,
        correct=not arguments.no_correct,
        exact=scan.get("exact", False),
        **options,
        **{key: value for key, value in scan.items() if key in Settings.__annotations__},
    )


def _present_ensemble(folder: StudyFolder, result: checks.Ensemble) -> None:
    from ..figures import studies

    print_table(result.summary(), digits=3)
    trusted = result.table.unique("sky")["trusted"]
    print(f"\n{trusted.sum():,} of {trusted.len():,} scans passed their checks.")
    names = studies.ranked_names(result)
    pages = [names[i : i + _PLOTS_ON_A_PAGE] for i in range(0, len(names), _PLOTS_ON_A_PAGE)]

    def drawn(page: list[str]) -> bytes:
        size = studies.ensemble_size(len(page))
        return png(size, lambda figure: studies.ensemble(result, page, figure=figure))

    suffixes = [f"_{place}" for place in range(1, len(pages) + 1)] if pages[1:] else [""]
    folder.commit(
        {f"ensemble{end}.png": drawn(own) for end, own in zip(suffixes, pages, strict=False)}
    )
    print(f"Each sky's results and the plots are in {folder.path}")


def _without(likelihood: Likelihood | JointLikelihood, names: list[str]) -> Any:
    if isinstance(likelihood, Likelihood):
        return likelihood.with_model(likelihood.model.without(*names))
    raise InputError("--without is for a fit of one map: give the simpler fit's file as --null")


def significance(arguments: Namespace) -> None:
    if bool(arguments.null) == bool(arguments.without):
        raise InputError("give the simpler model: either --null FILE.toml, or --without COMPONENT")
    richer: Any = read(arguments)
    null = (
        read_fit(arguments.null, arguments.data_dir, arguments.threads).likelihood
        if arguments.null
        else _without(richer.likelihood, arguments.without)
    )
    options = _study_options(
        arguments,
        scan_options(arguments, richer.scan_options),
        "_significance",
        _present_significance,
    )
    checks.significance(null, richer.likelihood, **options)


def _present_significance(folder: StudyFolder, result: checks.Significance) -> None:
    from ..figures import components, studies

    print(f"2 Δ ln L = {result.statistic:.2f}")
    p, sigma, skies = result.p_value, result.sigma, f"{result.simulated.size:,} skies"
    if result.is_limit:
        print(f"p ≤ {p:.2g} ({sigma:.1f} σ or more): none of {skies} reached it", end="")
        print(f", and the highest had {result.simulated.max():.2f}.")
    else:
        print(f"p = {p:.3g} ± {result.error:.2g} ({sigma:.1f} σ), from {skies}.")
    keys = ("statistic", "p_value", "error", "is_limit")
    plot = png(components.AXES_SIZE, lambda own: studies.significance(result, ax=own.add_subplot()))
    folder.commit(
        {"significance.png": plot, RESULT: to_json({k: getattr(result, k) for k in keys})}
    )
    print(f"Each sky's statistic and the plot are in {folder.path}")
