"""A fit's TOML file, turned into a likelihood and the options of its scan."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments.doubts import keeps_doubts
from ..arguments.messages import warn
from ..arguments.values import Floats
from ..errors import InputError
from ..inference.settings import SAMPLERS
from ..likelihood import JointLikelihood, Likelihood
from ..likelihood.base import BaseLikelihood
from ..model import Model
from ..runtime.files import as_path
from .bins import BIN_KEYS, Bin, read_bins
from .catalogs import Catalogs
from .components import KINDS, ModelReader, component_sections
from .data import read_sky
from .map_files import MapFiles
from .sections import NUMBER, read_toml
from .shapes import TemplateReader, read_ahead

_SAMPLER_KEYS: dict[str, Any] = {
    "seed": int,
    "exact": bool,
    "live_points": int,
    "tolerance": NUMBER,
    "refine": bool,
    "effective_samples": int,
    "max_refinement_calls": int,
    "checkpoint_seconds": NUMBER,
}


@dataclass(frozen=True)
class FitFile:
    likelihood: BaseLikelihood
    scan_options: dict[str, Any]
    signals: dict[str, Model]
    """The [inject] model of each bin that has one."""
    text: str
    rebinned: dict[str, int]
    """The `rebin` of each bin."""
    paths: frozenset[Path]
    """Of the files that it reads."""
    catalogs: Catalogs | None = None

    def catalog(self) -> Any:
        """The `lat.Catalog` of [data] or [lat], if the fit is one map."""
        return (
            self.catalogs.usual() if self.catalogs and "catalog" in self.catalogs.holder else None
        )

    def catalog_fluxes(self) -> Floats | None:
        """Of its sources in the fitted pixels, if the fit has any."""
        if (catalog := self.catalog()) is None:
            return None
        (fitted,) = self.likelihood.maps.values()
        try:
            fluxes = catalog.fluxes(fitted.sky.mask) if fitted.populations else np.empty(0)
        except (ImportError, InputError) as error:
            warn(f"the catalog is left out of the plot of source counts: {error}")
            return None
        return fluxes[fluxes > 0] if np.any(fluxes > 0) else None


def load_fit(
    path: str | os.PathLike[str],
    data_dir: str | os.PathLike[str] | None = None,
    *,
    threads: int | None = None,
) -> Any:
    """The `Likelihood` of a TOML file, or its `JointLikelihood` if it has bins.

    Args:
        path: Of the TOML file.
        data_dir: The folder of its maps. By default they are beside the file.
    """
    folder = None if data_dir is None else as_path(data_dir)
    return read_fit(as_path(path), folder, threads).likelihood


@keeps_doubts(lambda fit: [fit.likelihood])
def read_fit(
    path: Path, data_dir: Path | None = None, threads: int | None = None, text: str | None = None
) -> FitFile:
    root = read_toml(path, text).allow(
        *BIN_KEYS, "parameters", "shared_flux", "bins", "joint", "sampler"
    )
    scan = root.section("sampler").allow("name", "options", *_SAMPLER_KEYS)
    options = scan.optional(**_SAMPLER_KEYS)
    options |= {
        "sampler": scan.choice("name", SAMPLERS, None),
        "sampler_options": scan.get("options", dict, {}),
    }

    if options.get("seed", 0) < 0:
        raise scan.error("seed", "a seed cannot be negative")

    folder = path.parent if data_dir is None else data_dir
    joint = root.section("joint").allow("shared", "same_sources")
    bins = read_bins(root, folder)
    known = sorted({one.energies for one in bins.values() if one.energies})
    reader = ModelReader(root, known)
    parts = {name: _read_bin(one, reader, folder, threads) for name, one in bins.items()}
    likelihoods = {name: part[0] for name, part in parts.items()}
    signals = {name: part[1] for name, part in parts.items() if part[1] is not None}
    rebinned = {name: part[3] for name, part in parts.items()}
    paths = frozenset([path, *(own for part in parts.values() for own in part[4])])
    if list(bins) == [""] and not root.sections("bins"):
        return FitFile(likelihoods[""], options, signals, root.text, rebinned, paths, parts[""][2])
    shared = (
        [holder.get(key, str) for holder, key in joint.items("shared")] if "shared" in joint else []
    )
    same = joint.optional(same_sources=bool)
    with joint.blamed(None if same else "shared"):
        likelihood = JointLikelihood(likelihoods, shared, **same, threads=threads)
    return FitFile(likelihood, options, signals, root.text, rebinned, paths)


def _read_bin(
    one: Bin, reader: ModelReader, folder: Path, threads: int | None
) -> tuple[Likelihood, Model | None, Catalogs, int, set[Path]]:
    """With its signal, catalogs, `rebin` and paths. The reader of its maps is not kept."""
    section = one.section
    data, components = section.section("data"), component_sections(section)
    has_edges = "energies" in data and len(data.get("energies", list)) != 2
    if has_edges and (one.band is None or one.band.dimensions is None):
        raise data.error("energies", "these edges are for a counts cube, with a [joint] table")
    files = MapFiles(folder, data, section.section("lat"), one.energies, one.band)
    # A template may be the only file that states the frame, which the masks must know.
    for _, component in components.values():
        read_ahead(files, component)
    sky, psf = read_sky(section, files, reader)
    energies = sky.energies
    options = data.optional(exposure_groups=int, smooth_shapes=bool)
    template_of = TemplateReader(files, reader, sky, psf, options.get("smooth_shapes", True))
    model, signal = reader.model(section, components, template_of, energies), None
    if "inject" in section:
        inject = section.section("inject").allow(*KINDS)
        signal = reader.model(inject, component_sections(inject), template_of, energies)
    with section.blamed():
        return (
            Likelihood(sky, model, psf, threads=threads, **options),
            signal,
            files.catalogs,
            files.factor,
            files.paths,
        )
