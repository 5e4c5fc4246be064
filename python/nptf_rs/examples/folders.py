"""Making an example's folder."""

import os
import shutil
import textwrap
import uuid
from importlib import resources
from pathlib import Path

from ..arguments.messages import check_choice
from ..errors import InputError, RunError
from ..runtime.files import PARTIAL_SUFFIX, as_path, make_folder
from .catalog import EXAMPLES
from .downloads import fetched

FIT, CREDIT = "fit.toml", "CREDIT.txt"


def example(
    name: str, folder: str | os.PathLike[str] | None = None, *, progress: bool = True
) -> Path:
    """Makes a folder with a real data set and a commented `fit.toml`, and gives that file's path.

    The files are downloaded once, into the cache that `NPTF_RS_CACHE` names. `NPTF_RS_MIRROR`
    replaces the scheme and the host of their addresses.

    Args:
        name: "high_latitude", "galactic_center", "inner_galaxy", "inner_galaxy_field",
            "lat_10_gev", "lat_bands", "erosita", "xmm" or "icecube".
        folder: It must not exist yet. By default it is `name`.
        progress: Whether to show the downloads, and the data's credit and licence.
    """
    check_choice("example", name, EXAMPLES)
    path, data = as_path(name if folder is None else folder), EXAMPLES[name].data
    _refuse_existing(path)
    files = fetched(data.name, progress)
    credit = textwrap.fill(data.credit, 100, break_long_words=False, break_on_hyphens=False)
    # It gets its name only when it is whole.
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        make_folder(partial)
        for file, cached in files.items():
            shutil.copyfile(cached, partial / file)
        if data.prepare is not None:
            data.prepare(partial)
        (partial / FIT).write_bytes(
            resources.files(__package__).joinpath(f"{name}.toml").read_bytes()
        )
        (partial / CREDIT).write_text(f"{credit}\n", encoding="utf-8")
        _refuse_existing(path)
        partial.rename(path)
    except OSError as error:
        raise RunError(f"cannot write to {path}: {error.strerror or error}") from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    if progress:
        print(credit)
    return path / FIT


def _refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path} already exists, and is left as it is: choose another folder")
