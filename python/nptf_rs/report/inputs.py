"""What `check` writes of a fit's maps."""

import functools
import re
from pathlib import Path

import numpy as np

from ..arguments.units import EXPOSURE
from ..figures.saving import save_figure
from ..likelihood.base import BaseLikelihood
from ..likelihood.fitted_map import FittedMap
from ..runtime.files import make_folder
from ..sky.sky import expand, map_on


def write_inputs(likelihood: BaseLikelihood, folder: Path, with_maps: bool) -> None:
    from ..figures.maps import inputs, inputs_size

    make_folder(folder)
    for place, fitted in enumerate(likelihood.maps.values(), 1):
        suffix = f"_{place}" if len(likelihood.maps) > 1 else ""
        draw = functools.partial(inputs, fitted)
        save_figure(folder / f"inputs{suffix}.png", inputs_size(fitted), draw)
        if with_maps:
            _write_maps(fitted, folder, suffix)


def _write_maps(fitted: FittedMap, folder: Path, suffix: str) -> None:
    """A template is in its component's units, on the fitted pixels."""
    sky = fitted.sky
    exposure = map_on(sky, np.array(sky.exposure))
    maps = {
        "counts": map_on(sky, sky.counts),
        "exposure": exposure.with_values(exposure.values, unit=EXPOSURE),
        "mask": map_on(sky, sky.mask),
    }
    for place, name in enumerate(fitted.model, 1):
        if name not in fitted.free_shapes:
            letters = re.sub(r"[^A-Za-z0-9]+", "_", name)[:40]
            values = np.asarray(expand(sky, fitted.probed_shape(name), np.nan))
            maps[f"template_{place}_{letters}"] = map_on(sky, values)
    for name, values in maps.items():
        values.write(folder / f"{name}{suffix}.fits", overwrite=True)
