"""A fit's TOML file, turned into a likelihood and the options of its scan."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._values import Floats
from ..errors import InputError, warn
from ..inference.settings import SAMPLERS
from ..likelihood import JointLikelihood, Likelihood
from ..likelihood.base import BaseLikelihood
from ..model import Model
from .components import KINDS, ModelReader, component_sections
from .data import read_psf, read_sky
from .lat import LatFiles
from .map_files import MapFiles
from .sections import NUMBER, Section, read_toml
from .shapes import TemplateReader, read_ahead

_BIN_KEYS = ("data", "lat", "mask", "psf", *KINDS, "inject")
_SAMPLER_KEYS: dict[str, Any] = {
    "seed": int,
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
    lat: LatFiles | None = None

    def catalog_fluxes(self) -> Floats | None:
        """Of the [lat] table's catalog in the fitted pixels, if the fit is one map with sources."""
        if self.lat is None or "catalog" not in self.lat.section:
            return None
        (fitted,) = self.likelihood.maps.values()
        with self.lat.section.blamed("catalog"):
            catalog = self.lat.catalog(self.lat.section, "catalog")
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

    Maps are looked for in `data_dir`, or else beside the file.
    """
    folder = None if data_dir is None else Path(data_dir).expanduser()
    return read_fit(Path(path).expanduser(), folder, threads).likelihood


def read_fit(path: Path, data_dir: Path | None = None, threads: int | None = None) -> FitFile:
    root = read_toml(path).allow(
        *_BIN_KEYS, "parameters", "shared_flux", "bins", "joint", "sampler"
    )
    scan = root.section("sampler").allow("name", "options", *_SAMPLER_KEYS)
    options = scan.optional(**_SAMPLER_KEYS)
    options |= {
        "sampler": scan.choice("name", SAMPLERS, None),
        "sampler_options": scan.get("options", dict, {}),
    }

    if options.get("seed", 0) < 0:
        raise scan.error("seed", "a seed cannot be negative")

    reader, folder = ModelReader(root), path.parent if data_dir is None else data_dir
    sections = {name: _with_defaults(own, root) for name, own in root.sections("bins").items()} or {
        "": root
    }
    parts = {
        name: _read_bin(section, reader, folder, threads) for name, section in sections.items()
    }
    likelihoods = {name: part[0] for name, part in parts.items()}
    signals = {name: part[1] for name, part in parts.items() if part[1] is not None}
    joint = root.section("joint").allow("shared")
    if not root.sections("bins"):
        if "joint" in root:
            raise joint.error(None, "this table needs [bins.NAME] tables")
        return FitFile(likelihoods[""], options, signals, parts[""][2])
    shared = (
        [holder.get(key, str) for holder, key in joint.items("shared")] if "shared" in joint else []
    )
    with joint.blamed("shared"):
        return FitFile(JointLikelihood(likelihoods, shared, threads=threads), options, signals)


def _with_defaults(own: Section, root: Section) -> Section:
    """A bin's tables laid over the file's. A component is merged key by key, and a PSF is not."""
    own.allow("energies", *_BIN_KEYS)
    values = {key: root.values[key] for key in _BIN_KEYS if key in root} | own.values
    for key in ("data", "lat", "mask"):
        values[key] = root.section(key).values | own.section(key).values
    for kind in KINDS:
        common, special = root.sections(kind), own.sections(kind)
        values[kind] = {
            name: {
                k: v
                for part in (common, special)
                if name in part
                for k, v in part[name].values.items()
            }
            for name in common | special
        }
    return own.with_values(values, root)


def _read_bin(
    section: Section, reader: ModelReader, folder: Path, threads: int | None
) -> tuple[Likelihood, Model | None, LatFiles | None]:
    data, components = section.section("data"), component_sections(section)
    energies = tuple(section.numbers("energies", 2)) if "energies" in section else None
    files = MapFiles(folder, data, section.section("lat"), energies)
    # A template may be the only file that states the frame, which the masks must know.
    for _, component in components.values():
        read_ahead(files, component)
    sky = read_sky(data, section.section("mask"), files)
    psf = read_psf(section.section("psf"), sky, files)
    energies = energies or (files.lat.data.energies if files.lat else None)
    template_of = TemplateReader(files, reader, sky, psf)
    model, signal = reader.model(section, components, template_of, energies), None
    if "inject" in section:
        inject = section.section("inject").allow(*KINDS)
        signal = reader.model(inject, component_sections(inject), template_of, energies)
    with section.blamed():
        return (
            Likelihood(sky, model, psf, threads=threads, **data.optional(exposure_groups=int)),
            signal,
            files.lat,
        )
