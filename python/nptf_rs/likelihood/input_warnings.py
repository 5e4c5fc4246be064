"""Warning of, or refusing, what would spoil the fit of a map."""

from collections.abc import Iterable

import numpy as np

from ..arguments.messages import warn
from ..arguments.units import FLUX
from ..arguments.values import Flags, refuse_pixels
from ..errors import InputError
from ..model.domain import report
from ..model.norms import SourcesAbove
from ..model.part import FLUX_UNIT, LUMINOSITY_UNIT, Part, Slot
from ..model.shapes.shape import EmptyShapeError
from ..sky.sky import expand
from .fitted_map import PROBES, FittedMap

# A pixel is worth a hint once its recursion outweighs that of all the others, and a call's
# overhead.
_SLOW_COUNT = 1000
# From here on, a contour integral makes the cost linear.
_LINEAR_COUNT = 1400
_UNEQUAL_AREAS, _UNEQUAL_ON_AVERAGE = 0.05, 0.15
_BARE_TABLE = "To insist, give its bare table: PSF(psf.fractions, psf.weights)"
# A pixel's long side over its short one. At 4, one table's Σf² was 12% too high.
_OBLONG = 2.0


def warn_of_inputs(fitted: FittedMap) -> None:
    for name, component in fitted.model.items():
        if name in fitted.free_shapes and _is_opaque(component.parts.shape):
            _try_shape(fitted, name)
        if name in fitted.laws and _is_opaque(fitted.laws[name]):
            _try_law(fitted, name)
        if name in fitted.laws:
            _check_scales(component.slots(name).values())
        if fitted.sky.photons_per_erg:
            _check_fluxes_are_photons(fitted, name)
    _check_smooth_mean(fitted)
    areas = np.atleast_1d(fitted.sky.geometry.relative_areas(fitted.kept))
    is_tabled = fitted.populations and fitted.psf.profile and fitted.zone_numbers is None
    if is_tabled and np.abs(areas - 1).max() > _UNEQUAL_AREAS:
        fault = (
            f"the fitted pixels differ from a typical one's area by up to "
            f"{np.abs(areas - 1).max():.0%}, "
            "but one PSF table takes them to be equal: use psf.by_zone, or resample the maps"
        )
        if np.mean(np.abs(areas - 1)) > _UNEQUAL_ON_AVERAGE:
            raise InputError(f"{fault}. {_BARE_TABLE}")
        warn(fault)
    if fitted.populations and fitted.psf.profile:
        _check_pixels_are_square(fitted)
    _check_psf_width(fitted)
    warn_of_slow_pixel(fitted)


def _check_scales(slots: Iterable[Slot]) -> None:
    for slot in slots:
        if slot.unit == LUMINOSITY_UNIT and 10 <= slot.range[1] <= 100:
            raise InputError(
                f"{slot.name} is at most {slot.range[1]:g} erg / s. Give the luminosity itself, "
                "and not its logarithm"
            )
        if slot.unit == "counts" and 1e20 < slot.range[0] < np.inf:
            raise InputError(
                f"{slot.name} is at least {slot.range[0]:g} counts. If that is a luminosity, put "
                'the law inside laws.Luminosity, or in a file under kind = "luminosity"'
            )


def _check_fluxes_are_photons(fitted: FittedMap, name: str) -> None:
    """A plain number is in photons, although this sky's results are printed in erg."""
    component = fitted.model[name]
    slots = component.slots(name).values()
    highest = {slot.name: slot.range[1] for slot in slots if slot.unit == FLUX_UNIT}
    if isinstance(norm := component.parts.norm, SourcesAbove) and norm.unit == FLUX:
        highest[f"the threshold of {name}"] = norm.flux
    for words, flux in highest.items():
        if 0 < flux * fitted.exposure < 1e-3:
            raise InputError(
                f"{words} is at most {flux:g} photons / cm² / s, which is far less than one "
                f'photon. If it is in erg, give its unit, as in "{flux:g} erg / (cm2 s)"'
            )


def _check_pixels_are_square(fitted: FittedMap) -> None:
    if (geometry := fitted.sky.geometry).wcs is None:
        return
    middle = np.flatnonzero(fitted.kept)[[fitted.sky.n_pixels // 2]]
    corner, *others = (geometry.cell_vectors(middle, *own, 2) for own in ((0, 0), (1, 0), (0, 1)))
    short, long = sorted(np.linalg.norm(other - corner) for other in others)
    if long > _OBLONG * short:
        raise InputError(
            f"the pixels are {long / short:.2g} times as long as they are wide, but a PSF's table "
            f"takes them to be square: resample the maps. {_BARE_TABLE}"
        )


def _check_psf_width(fitted: FittedMap) -> None:
    geometry = fitted.sky.geometry
    across = geometry.side * max(geometry.shape) if len(geometry.shape) == 2 else np.inf
    for psf, _ in fitted.psf.zones(geometry):
        if psf.profile and (radius := psf.profile.radius(0.5)) > across:
            raise InputError(
                f"half of the PSF's light lies beyond {np.degrees(radius):.3g}°, but the map is "
                f"only {np.degrees(across):.3g}° across. Is the PSF's width in the right unit? A "
                "plain number is in degrees"
            )


def warn_of_slow_pixel(fitted: FittedMap) -> None:
    if not fitted.populations or fitted.brightest <= _SLOW_COUNT:
        return
    counts = fitted.sky.counts[fitted.kept]
    costs = counts * np.minimum(counts, _LINEAR_COUNT)
    share = costs.max() / costs.sum()
    if share > 0.5:
        warn(
            f"pixel {np.flatnonzero(fitted.kept)[counts.argmax()]} has {fitted.brightest:,} counts "
            f"and takes about {share:.0%} of the time of each call: mask it for a faster fit"
        )


def _is_opaque(part: Part) -> bool:
    return any(each.is_opaque for each in part.family())


def _try_shape(fitted: FittedMap, name: str) -> None:
    """A function's faults show at once. One that is empty for only some values is no fault."""
    errors, pixels = [], np.flatnonzero(fitted.kept)
    for values in fitted.probes(name, "shape", PROBES):
        try:
            total = fitted.shape(name, values, pixels).values().sum()
            if fitted.model[name].parts.norm.is_physical and total <= 0:
                raise EmptyShapeError(name, total, "no total can normalise it")
        except EmptyShapeError as error:
            errors.append(error)
    if len(errors) == PROBES:
        raise errors[0]


def _try_law(fitted: FittedMap, name: str) -> None:
    law, norm, faults = fitted.laws[name], fitted.model[name].parts.norm, []
    for values in fitted.probes(name, "law", PROBES):
        columns = law.columns(values, fitted.exposure)
        with np.errstate(all="ignore"):
            faint, bright = law.integral(columns, 1, 0, 1), law.integral(columns, 0, 1)
            photons = law.integral(columns, 1) if norm.needs_finite_flux else faint + bright
        checks = {
            "its flux diverges at the faint end, where it must rise more slowly than S^-2": faint,
            "its flux diverges at the bright end, where it must fall faster than S^-"
            + ("2" if norm.needs_finite_flux else "1"): bright + photons,
            "it is zero at every flux": 1.0 if photons > 0 else np.nan,
        }
        faults.append(next((fault for fault, v in checks.items() if not np.isfinite(v)), None))
    fault = next(filter(None, faults), None)
    if all(faults):
        raise InputError(f"the law of {name} cannot be used: {fault}")
    if fault:
        warn(
            f"in part of its priors the law of {name} cannot be used: {fault}. There ln L is -inf, "
            "and that part of the prior still counts in the evidence."
        )


def _norm(fitted: FittedMap, name: str) -> Slot:
    return next(iter(fitted.model[name].slots(name).values()))


def dark_pixels(fitted: FittedMap) -> Flags:
    """The unmasked ones in which no θ expects a photon."""
    dark = fitted.kept.copy()
    for name, component in fitted.model.items():
        if _norm(fitted, name).range == (0, 0) or not dark.any():
            continue
        is_unknown = name in fitted.free_shapes and _is_opaque(component.parts.shape)
        dark[fitted.kept] &= not is_unknown and fitted.probed_shape(name, fitted.psf) == 0
    return dark


def check_counts_are_possible(fitted: FittedMap) -> None:
    """Refuses counts where no θ expects any, as a sampler would find only -inf."""
    refuse_pixels(
        dark_pixels(fitted) & (fitted.sky.counts > 0),
        fitted.sky.counts,
        "ln L is always -inf: the model expects nothing, but the count",
        "not zero",
    )


def _check_smooth_mean(fitted: FittedMap) -> None:
    """A norm or a template may be negative for as long as the other templates make up for it."""
    norms = {name: _norm(fitted, name) for name in fitted.smooth}
    negative = [slot for slot in norms.values() if slot.range[0] < 0]
    fixed = [name for name in norms if name not in fitted.free_shapes]
    signed = [name for name in fixed if fitted.probed_shape(name).min() < 0]
    if not negative and not signed:
        return
    lowest, highest = np.zeros((2, fitted.sky.n_pixels))
    is_plain = len(fixed) == len(norms)
    for name in fixed:
        parts, template = fitted.model[name].parts, fitted.fixed_template(name)
        is_plain &= not parts.norm.is_physical and not list(parts.spectrum.slots())
        scale = np.abs(template.sum()) or 1.0 if parts.norm.is_physical else 1.0
        ends = np.multiply.outer(norms[name].range, template / scale)
        lowest, highest = lowest + ends.min(axis=0), highest + ends.max(axis=0)
    hopeless = is_plain & (lowest < 0) & (highest <= 0)
    for name in signed:
        values = expand(fitted.sky, fitted.probed_shape(name), 0.0).ravel()
        bad = (values < 0) & (expand(fitted.sky, hopeless, 0.0).ravel() > 0)
        refuse_pixels(
            bad,
            values,
            f"no other emission makes up for it, and the template of {name}",
            "negative",
        )
    report(
        negative[0] if negative else norms[signed[0]],
        partly=bool(np.any(lowest < 0) or (negative and not is_plain)),
        wholly=is_plain and bool(np.any(highest < 0)),
        rule="the smooth emission cannot be negative in any pixel",
    )
