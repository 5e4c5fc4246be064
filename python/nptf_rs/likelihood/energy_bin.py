"""One map with its model and PSF, in the form that the kernel takes."""

from typing import Any

import numpy as np

from .. import _core
from .._values import Flags, Floats, check_not_negative, digest, refuse_pixels, whole_number
from ..errors import InputError, warn
from ..model import Model, PointSources, Poissonian
from ..model.domain import check_domain, report
from ..model.mapping import Totals
from ..model.norms import PhysicalNorm
from ..model.priors import value_range
from ..psf import PSF
from ..sky import Sky
from ..sky.maps import check_same_frame, on_geometry, title
from .hardware import instruction_set

# A pixel is worth a hint once its recursion outweighs that of all the others, and a call's
# overhead.
_SLOW_COUNT = 1000


def check_within_limit(counts: Floats, kept: Flags) -> None:
    fault = "above the limit of a million counts for a fit with sources"
    refuse_pixels(kept & (counts > _core.MAX_COUNT), counts, "the counts map", fault)


def _select(values: Floats, region: Flags) -> Floats:
    """Without a copy of a whole sky."""
    return np.ascontiguousarray(values) if region.all() else values[region]


def _groups(sky: Sky, count: int) -> tuple[list[np.ndarray], Floats]:
    """The unmasked pixels of each exposure group, and its mean exposure."""
    pixels = np.flatnonzero(~sky.mask)
    if whole_number(count, "the number of exposure groups", 1) > 1:
        pixels = pixels[np.argsort(sky.exposure[pixels], kind="stable")]
    groups = np.array_split(pixels, min(int(count), pixels.size))
    return groups, np.array([sky.exposure[group].mean() for group in groups])


def grouped_exposure(sky: Sky, count: int) -> float:
    """The mean of the groups' mean exposures."""
    return float(_groups(sky, count)[1].mean())


class EnergyBin:
    def __init__(self, sky: Sky, model: Model, psf: PSF, exposure_groups: int | None) -> None:
        for value, kind in ((sky, Sky), (model, Model), (psf, PSF)):
            if not isinstance(value, kind):
                raise InputError(f"expected a {kind.__name__}, not {type(value).__name__}")
        psf._check_fits(sky._geometry)
        check_same_frame([component.template for component in model.values()])
        self.sky, self.model, self.psf = sky, model, psf
        self.kept = ~sky.mask
        self.smooth = [name for name in model if isinstance(model[name], Poissonian)]
        self.populations = [name for name in model if isinstance(model[name], PointSources)]
        self.exposure_groups = None
        if exposure_groups is not None:
            self.exposure_groups = min(
                whole_number(exposure_groups, "exposure_groups", 1), sky.n_pixels
            )
        self.exposure = grouped_exposure(sky, self.exposure_groups or 1)
        """The exposure at which breaks are quoted in counts."""
        if self.populations:
            check_within_limit(sky.counts, self.kept)
        self.kernel = self._build_kernel()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "kernel"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.kernel = self._build_kernel()

    def _build_kernel(self) -> _core.Kernel:
        breaks = [
            len(part.breaks) for part in self.model.values() if isinstance(part, PointSources)
        ]
        kernel = _core.Kernel(
            _select(self.sky.counts, self.kept),
            (len(self.smooth), breaks),
            self.psf._table(),
            (self.break_factors(), self.exposure_groups is None),
            instruction_set(),
        )
        for which, name in enumerate(self.model):
            kernel.set_template(which, self.template(name))
        return kernel

    def break_factors(self, region: Flags | None = None) -> Floats:
        """The factor on the breaks in each pixel of a region: by default, the one fitted."""
        region = self.kept if region is None else region
        if self.exposure_groups is None:
            return _select(self.sky.exposure, region) / self.exposure
        groups, means = _groups(self.sky, self.exposure_groups)
        # A pixel that was not fitted joins the group that its exposure falls in.
        tops = [self.sky.exposure[group].max() for group in groups[:-1]]
        factors = means[np.searchsorted(tops, self.sky.exposure)]
        for group, mean in zip(groups, means, strict=True):
            factors[group] = mean
        return factors[region] / self.exposure

    def template(self, name: str, region: Flags | None = None) -> Floats:
        """Mean counts at a norm of 1, or a population's factor on x_m, in a region's pixels."""
        region = self.kept if region is None else region
        values, called = self.given_template(name)
        check_not_negative(values, region, called)
        values = _select(values, region)
        component = self.model[name]
        if isinstance(component, Poissonian):
            return values if component.units == "counts" else values * self.sky.exposure[region]
        factor = self.shape_factor(name, region)
        return np.multiply(factor, values, out=factor)

    def given_template(self, name: str) -> tuple[Floats, str]:
        """The whole flat template, and what to call it in an error."""
        given, called = self.model[name].template, f"the template of {name}"
        return on_geometry(given, self.sky._geometry, called), title(called, given)

    def shape_factor(self, name: str, region: Flags) -> Floats:
        """From a population's template to its factor on x_m: dN/dS is dN/dF over the exposure."""
        factor = self.sky.reference_exposure / _select(self.sky.exposure, region)
        return factor if self.model[name].units == "flux" else factor**2

    def counts_template(self, name: str, region: Flags | None = None) -> Floats:
        """Mean counts at a norm of 1, and for a population at ∫ S B dS = 1."""
        template = self.template(name, region)
        return template * self.break_factors(region) ** 2 if name in self.populations else template

    def totals(self, name: str, region: Flags | None = None) -> Totals:
        region = self.kept if region is None else region
        counts = self.counts_template(name, region)
        number = np.sum(counts / self.break_factors(region)) if name in self.populations else 0.0
        return Totals(
            float(counts.sum()), float(np.sum(counts / self.sky.exposure[region])), float(number)
        )

    def hashes(self) -> dict[str, str]:
        """Of everything that the likelihood reads. Masked pixels and file formats play no part."""
        pixels = np.flatnonzero(self.kept)
        order = np.arange(pixels.size)
        if self.sky.nest:
            import healpy

            pixels = healpy.nest2ring(self.sky.nside, pixels)
            order = np.argsort(pixels)
        return {
            "mask": digest(self.kept.size, pixels[order]),
            "counts": digest(self.sky.counts[self.kept][order]),
            "exposure": digest(self.sky.exposure[self.kept][order]),
            # Single precision, since a table made on another processor can differ in its last bits.
            "PSF": digest(
                self.psf.fractions.astype(np.float32), self.psf.weights.astype(np.float32)
            ),
            **{
                f"template of {name}": digest(self.given_template(name)[0][self.kept][order])
                for name in self.model
            },
        }

    def review(self) -> None:
        """Warns of, or refuses, what would spoil a fit."""
        check_domain(self.model)
        self._check_smooth_norms()
        counts = _select(self.sky.counts, self.kept)
        brightest = int(counts.argmax())
        share = counts[brightest] ** 2 / max(np.einsum("i,i", counts, counts), 1)
        if self.populations and counts[brightest] > _SLOW_COUNT and share > 0.5:
            warn(
                f"pixel {np.flatnonzero(self.kept)[brightest]} has {counts[brightest]:,.0f} counts "
                f"and takes about {share:.0%} of the time of each call: mask it for a faster fit"
            )

    def check_counts_are_possible(self) -> None:
        """Refuses counts where no θ expects any, as a sampler would find only -inf."""
        lit = np.zeros_like(self.kept)
        for name, component in self.model.items():
            if value_range(component._slots(name)["norm"].value) != (0, 0):
                lit[self.kept] |= self.template(name) > 0
        stray = self.kept & ~lit & (self.sky.counts > 0)
        refuse_pixels(
            stray,
            self.sky.counts,
            "ln L is always -inf: the model expects nothing, but the count",
            "not zero",
        )

    def _check_smooth_norms(self) -> None:
        """A negative norm is allowed for as long as the other templates make up for it."""
        slots = {name: self.model[name]._slots(name)["norm"] for name in self.smooth}
        negative = [slot for slot in slots.values() if value_range(slot.value)[0] < 0]
        if not negative:
            return
        lowest, highest = np.zeros((2, self.sky.n_pixels))
        is_plain = True
        for name, slot in slots.items():
            component = self.model[name]
            is_plain &= component.spectrum is None and not isinstance(component.norm, PhysicalNorm)
            low, high = value_range(slot.value)
            lowest += low * self.template(name)
            highest += high * self.template(name)
        report(
            negative[0],
            partly=not is_plain or bool(np.any(lowest < 0)),
            wholly=is_plain and bool(np.any(highest < 0)),
            rule="the smooth emission cannot be negative in any pixel",
        )
