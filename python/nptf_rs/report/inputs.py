"""What `check` writes of a fit's maps."""

import functools
import re
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from ..arguments.units import EXPOSURE
from ..errors import RunError
from ..figures.saving import png
from ..formats.fits.writing import to_fits
from ..likelihood.base import BaseLikelihood
from ..likelihood.fitted_map import FittedMap
from ..sky import SkyMap
from ..sky.sky import expand, map_on
from ..store.encoding import PNG
from ..store.folder import Folder, starts_with

SUFFIX = "_inputs"
"""Of the default folder's name."""
_PICTURES = r"inputs(_\d+)?\.png"


class InputsFolder(Folder):
    kind = "check"

    def unlisted(self) -> Iterator[str]:
        for name in self.names() if self.path.name.endswith(SUFFIX) else ():
            if re.fullmatch(_PICTURES, name) and starts_with(self.path / name, PNG):
                yield name


def write_inputs(
    likelihood: BaseLikelihood, folder: InputsFolder, with_maps: bool, read: Collection[Path]
) -> None:
    """Into a claimed folder. The files that the fit has `read` stay, even if `check` wrote them."""
    from ..figures.maps import inputs, inputs_size

    pictures: dict[str, FittedMap] = {}
    maps: dict[str, SkyMap] = {}
    for place, fitted in enumerate(likelihood.maps.values(), 1):
        suffix = f"_{place}" if len(likelihood.maps) > 1 else ""
        pictures[f"inputs{suffix}.png"] = fitted
        maps |= {f"{name}{suffix}.fits": own for name, own in _maps(fitted)} if with_maps else {}

    def is_input(name: str) -> bool:
        path = folder.path / name
        return path.exists() and any(own.exists() and path.samefile(own) for own in read)

    for name in filter(is_input, maps):
        raise RunError(f"{folder.path / name} is an input of this fit: choose another folder")
    folder.refuse_clashes("|".join(map(re.escape, [*pictures, *maps])))
    files = {name: to_fits(values) for name, values in maps.items()}
    for name, fitted in pictures.items():
        files[name] = png(inputs_size(fitted), functools.partial(inputs, fitted))
    folder.commit(files, lambda name: (with_maps or name.endswith(".png")) and not is_input(name))


def _maps(fitted: FittedMap) -> Iterator[tuple[str, SkyMap]]:
    """A template is in its component's units, on the fitted pixels."""
    sky = fitted.sky
    exposure = map_on(sky, np.array(sky.exposure))
    yield "counts", map_on(sky, sky.counts)
    yield "exposure", exposure.with_values(exposure.values, unit=EXPOSURE)
    yield "mask", map_on(sky, sky.mask)
    for place, name in enumerate(fitted.model, 1):
        if name not in fitted.free_shapes:
            letters = re.sub(r"[^A-Za-z0-9]+", "_", name)[:40]
            values = np.asarray(expand(sky, fitted.probed_shape(name), np.nan))
            yield f"template_{place}_{letters}", map_on(sky, values)
