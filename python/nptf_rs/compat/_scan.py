"""NPTFit's `perform_scan`, as a native scan that leaves MultiNest's files."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis import sample
from ..arguments.messages import warn
from ..arguments.values import Floats
from ..errors import ChangedInputsError
from ..inference.multinest import sampler as multinest
from ..inference.ranks import Ranks
from ..likelihood import Likelihood
from ..model import Normal
from ..results import Posterior
from ..store.loading import CHECKPOINT
from ._chains import ChainsFolder, write_chains

NATIVE_FOLDER = "nptf-rs"
_HANDLED_HERE = ("verbose", "resume", "init_MPI", "use_MPI", "write_output")


def perform_scan(
    likelihood: Likelihood,
    gauss_term: Callable[[Floats], Any],
    folder: Path,
    live_points: int,
    options: dict[str, Any] | None,
    sampler: str | None,
) -> None:
    ranks = Ranks()
    is_verbose = not options or bool(options.get("verbose", False))
    # pymultinest resumes unless told not to, and NPTFit tells it so only if it gets no options.
    resumes = bool(options) and bool((options or {}).get("resume", True))
    options = {key: value for key, value in (options or {}).items() if key not in _HANDLED_HERE}
    if sampler is None:
        sampler = "multinest" if all(ranks.everyone(multinest.is_available())) else "dynesty"
    seed, tolerance = options.pop("seed", -1), options.pop("evidence_tolerance", 0.5)
    if sampler == "dynesty" and options:
        warn(
            "dynesty has no counterpart of these pymultinest_options, so "
            f"they are ignored: {', '.join(options)}"
        )
    if ranks.rank == 0:
        print(
            "Scanning with "
            f"{'MultiNest' if sampler == 'multinest' else sampler}, then refining the evidence.",
            flush=True,
        )

    def scan(overwrite: bool) -> Posterior:
        return sample(
            likelihood,
            folder / NATIVE_FOLDER,
            correct=False,
            background_test=False,
            seed=None if seed < 0 else seed,
            sampler=sampler,
            live_points=live_points,
            tolerance=tolerance,
            sampler_options=options if sampler == "multinest" else None,
            overwrite=overwrite,
            resume=resumes,
            progress=is_verbose,
        )

    ranks.lead(ChainsFolder(folder).refuse_own_clashes)
    # When resuming, a finished scan of these very inputs is the result. Any other is replaced.
    has_checkpoint = ranks.everyone((folder / NATIVE_FOLDER / CHECKPOINT).exists())[0]
    try:
        posterior = scan(overwrite=not resumes or has_checkpoint)
    except ChangedInputsError:
        posterior = scan(overwrite=True)
    ranks.lead(lambda: _write(posterior, likelihood, gauss_term, folder))


def _write(
    posterior: Posterior, likelihood: Likelihood, gauss_term: Callable[[Floats], Any], folder: Path
) -> None:
    # NPTFit puts a Gaussian prior in ln L, under a flat prior whose width then enters the evidence.
    widths = [
        prior.high - prior.low for prior in likelihood.priors.values() if isinstance(prior, Normal)
    ]
    evidence = posterior.log_evidence - float(np.sum(np.log(widths))), posterior.log_evidence_error
    log_like = posterior.run.log_like + gauss_term(posterior.run.theta)
    weighted = np.column_stack([posterior.run.weights, log_like, posterior.run.theta])
    equal = np.column_stack([posterior.theta, log_like[posterior.run.equal]])
    write_chains(folder, weighted, equal, evidence)
