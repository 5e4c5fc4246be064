"""Where a corrected scan is known to be wrong, and so the fit must be exact."""

import math

import numpy as np

from ..likelihood.base import BaseLikelihood
from ..results import regions
from ..results.fields import short_fields
from ..results.posterior import Posterior

# A source is bright from this squared signal to noise on. They are few if so many give half of a
# population's light.
_BRIGHT, _FEW = 25.0, 10.0


def reason_for_exact(scanned: Posterior, likelihood: BaseLikelihood) -> str | None:
    lit = [one for one in likelihood.maps.values() if one.populations]
    if likelihood.assembly.psf_scales:
        return "the PSF's scale floats"
    if (bands := likelihood.assembly.bands) and bands.as_smooth:
        return "its populations have more than two spectra"
    if not any(one.psf.lights_several_pixels for one in lit):
        return None
    if any(one.psf.profile is None and one.psf.lights_several_pixels for one in lit):
        return None
    if bands and bands.caution:
        return "the bands' PSFs are too unequal"
    for name, *_ in short_fields(likelihood, scanned.run):
        return f"the field {name} is about as short as a source is wide"
    return next(
        (f"a few bright sources give most of {own}" for own in _few_and_bright(scanned)), None
    )


def _few_and_bright(scanned: Posterior) -> list[str]:
    run, names = scanned.run, []
    bins = {each["name"]: run.bin(each["bin"]) for each in run.record["components"]}
    for part in regions.components_in(run, None, None, run.equal[:50], scanned.populations):
        one = bins[part.name]
        sharpness = np.dot(one["psf"]["weights"], np.power(one["psf"]["fractions"], 3))
        # The flux at which S² / (S + background) is `_BRIGHT`.
        background = one["photons"] / one["pixels"] / sharpness
        counts = (_BRIGHT + math.sqrt(_BRIGHT**2 + 4 * _BRIGHT * background)) / 2
        with np.errstate(all="ignore"):
            whole = part.strength(0.0, 1e4 * counts / part.exposure)
            for flux in counts / part.exposure * 2.0 ** np.arange(12):
                if not np.median(part.strength(0.0, flux) / whole) < 0.5:
                    break
                if 0.5 <= np.median(part.sources_above(flux)) <= _FEW:
                    names.append(part.name)
                    break
    return names
