"""Finding the fit that a stored run was made from. A folder names its file, but not its place."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..errors import InputError
from ..likelihood.base import BaseLikelihood
from ..results.posterior import Posterior
from ..store.encoding import json_with
from ..store.loading import matched
from ..store.run_folder import FIT_FILE
from .fit import read_fit

# A run is usually in runs/NAME.
_LEVELS_UP = 3


def likelihood_of(
    run: Posterior, fits: Sequence[Path], data_dir: Path | None
) -> BaseLikelihood | None:
    """The first that has the run's own maps and model. A fault in one of `fits` is an error."""
    for path in fits:
        likelihood = read_fit(path, data_dir).likelihood
        with contextlib.suppress(InputError):
            return matched(likelihood, run.run.record, path)
    for path, text in _candidates(run.folder) if run.folder else ():
        # The run has the warnings of its own fit, and those of another would mislead.
        with contextlib.suppress(InputError, OSError), warnings.catch_warnings(action="ignore"):
            return matched(read_fit(path, data_dir, text=text).likelihood, run.run.record, path)
    return None


def _candidates(folder: Path) -> Iterator[tuple[Path, str | None]]:
    """The file where it may be, and then its stored text there, since it may have been edited."""
    if (stored := json_with(folder / FIT_FILE, "name", "text")) is None:
        return
    name, bases = Path(stored["name"]).name, [Path.cwd(), *folder.parents[:_LEVELS_UP]]
    homes = dict.fromkeys(home for base in bases for home in (base, base / folder.name))
    with contextlib.suppress(OSError):
        homes |= dict.fromkeys(
            own for base in bases[:-1] for own in sorted(base.iterdir()) if (own / name).is_file()
        )
    yield from ((home / name, None) for home in homes if (home / name).is_file())
    yield from ((home / name, stored["text"]) for home in homes if home.is_dir())
