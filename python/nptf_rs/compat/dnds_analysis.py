"""NPTFit's analysis of a loaded scan."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.messages import check_choice
from ..arguments.values import Floats, float_array, number
from ..errors import InputError
from ..inference.multinest.files import GLOBAL_EVIDENCE
from ..likelihood.assembly import times
from ..model.laws.broken_power_law import split
from ..results.laws import SampledLaw
from ..results.quantiles import QUANTILES
from ..results.regions import unmasked
from .nptfit import NPTF


class Analysis:
    """`mask` picks another region than the one scanned.

    `pixarea`, in sr, is for maps that are not HEALPix.
    """

    def __init__(self, nptf: NPTF, mask: ArrayLike | None = None, pixarea: float = 0.0) -> None:
        if not hasattr(nptf, "samples"):
            raise InputError("call load_scan before making an Analysis")
        sky = nptf.likelihood.sky
        self.nptf = nptf
        self.pixarea = (
            4 * np.pi / nptf.npix
            if pixarea == 0
            else number(pixarea, "pixarea", positive=True, unit="sr")
        )
        self._region = ~sky.mask if mask is None else unmasked(sky, mask)
        self.mask_total = ~self._region
        self.total_counts = float(sky.counts[self._region].sum())
        self.area_mask = np.count_nonzero(self._region) * self.pixarea * np.degrees(1) ** 2
        self.exp_masked_compressed = sky.exposure[self._region]
        self.exp_masked_mean = self.exp_masked_compressed.mean()

    def _floated_columns(self) -> list[bool]:
        return [entry.is_floated for entry in self.nptf.sample_columns()]

    def _values(self, comp: str, is_population: bool, theta: Floats | None = None) -> Floats:
        """A component's linear values, with absolute breaks, at `theta` or for each sample."""
        smooth, laws, likelihood = (
            list(self.nptf.smooth_entries),
            list(self.nptf.laws_in_counts),
            self.nptf.likelihood,
        )
        check_choice(
            "non-Poissonian model" if is_population else "Poissonian model",
            comp,
            laws if is_population else smooth,
        )
        place = len(smooth) + laws.index(comp) if is_population else smooth.index(comp)
        theta = self.nptf.samples[:, self._floated_columns()] if theta is None else theta
        assembly = likelihood.assembly
        return assembly.columns(theta)[..., list(assembly.spans.values())[place]]

    def _law(self, comp: str) -> tuple[Floats, SampledLaw]:
        """A population's amplitude and law, for each sample."""
        values, laws = self._values(comp, True), self.nptf.likelihood.maps[""].laws
        law = list(laws.values())[list(self.nptf.laws_in_counts).index(comp)]
        return values[:, 0], SampledLaw(law, values[:, 1:])

    def _template_total(self, comp: str, counts: bool) -> float:
        template = self.nptf.templates_dict[comp].ravel()[self._region]
        return (
            template.sum()
            if counts
            else np.mean(template / self.exp_masked_compressed) / self.pixarea
        )

    def return_intensity_arrays_poiss(self, comp: str, counts: bool = False) -> Floats:
        """For each sample, the mean intensity in the region, or its counts."""
        self.intensity_array_poiss = self.return_poiss_parameter_posteriors(
            comp
        ) * self._template_total(comp, counts)
        return self.intensity_array_poiss

    def return_intensity_arrays_non_poiss(
        self,
        comp: str,
        smin: float = 0.01,
        smax: float = 10000,
        nsteps: int = 10000,
        counts: bool = False,
    ) -> Floats:
        """The same for sources from `smin` to `smax` counts.

        The integral is exact, and needs no `nsteps`.
        """
        if not 0 <= smin <= smax:
            raise InputError(f"the range of counts needs 0 ≤ smin ≤ smax, not {smin} and {smax}")
        norm, law = self._law(comp)
        strength = times(norm, law.integral(1, smin, smax))
        self.intensity_array_non_poiss = strength * self._template_total(comp, counts)
        return self.intensity_array_non_poiss

    def _densities(self, comp: str, counts: Floats) -> Floats:
        """dN/dF per square degree, for each sample and each of `counts`."""
        norm, law = self._law(comp)
        factor = self._template_total(comp, True) * self.exp_masked_mean / self.area_mask
        return factor * norm[:, None] * law.density(counts)

    def return_dndf_arrays(self, comp: str, flux: ArrayLike) -> Floats:
        fluxes = float_array(flux, "flux")
        return self._densities(comp, fluxes.ravel() * self.exp_masked_mean).reshape(
            -1, *fluxes.shape
        )

    def calculate_dndf_arrays(
        self,
        comp: str,
        smin: float = 0.01,
        smax: float = 1000,
        nsteps: int = 1000,
        qs: Sequence[float] = QUANTILES,
    ) -> None:
        """Sets `flux_array`, `qlow`, `qmid`, `qhigh` and `qmean`."""
        self.sarray = np.geomspace(smin, smax, nsteps)
        densities = self._densities(comp, self.sarray)
        self.flux_array, self.qmean = self.sarray / self.exp_masked_mean, densities.mean(axis=0)
        self.qlow, self.qmid, self.qhigh = np.quantile(densities, qs, axis=0)[:3]

    def return_poiss_parameter_posteriors(self, comp: str) -> Floats:
        return self._values(comp, False)[:, 0]

    def return_non_poiss_parameter_posteriors(
        self, comp: str
    ) -> tuple[Floats, list[Floats], list[Floats]]:
        """A, the indices and the breaks, in linear values. Relative breaks stay relative."""
        norm, *columns = self._values(comp, True).T
        indices, breaks = map(list, split(columns))
        if self.nptf.laws_in_counts[comp].is_relative:
            breaks[1:] = np.divide(breaks[1:], breaks[:-1])
        self.aps_ary, self.n_ary_ary, self.sb_ary_ary = norm, indices, breaks
        return self.aps_ary, self.n_ary_ary, self.sb_ary_ary

    def get_log_evidence(self) -> tuple[float, float]:
        self.lge, self.lge_err = (
            self.nptf.s[GLOBAL_EVIDENCE],
            self.nptf.s[f"{GLOBAL_EVIDENCE} error"],
        )
        return self.lge, self.lge_err

    def get_log_likelihood(self) -> float:
        return self.nptf.bf["log_likelihood"]

    def get_best_fit_params(self) -> list[float]:
        return self.nptf.bf["parameters"]

    def residual_map(
        self,
        mask: bool = False,
        maskval: float = 0.0,
        exclude: Any = (),
        smooth: bool = False,
        smooth_sig: float = 1.0,
    ) -> Floats:
        """The counts less the best-fit Poissonian templates, other than those in `exclude`."""
        excluded = [exclude] if isinstance(exclude, str) else list(exclude)
        for name in excluded:
            check_choice("template", name, self.nptf.templates_dict)
        residual, best = (
            np.array(self.nptf.likelihood.sky.counts),
            np.array(self.get_best_fit_params()),
        )
        for name in self.nptf.smooth_entries:
            if name not in excluded:
                residual -= (
                    self._values(name, False, best)[0] * self.nptf.templates_dict[name].ravel()
                )
        if smooth:
            import healpy

            residual = healpy.smoothing(np.nan_to_num(residual), sigma=np.radians(smooth_sig))
        return np.where(self.nptf.mask_total, maskval, residual) if mask else residual

    def ll_map(self, theta: Any = None) -> Floats:
        return self.nptf.npll_map(self.get_best_fit_params() if theta is None else theta)

    def make_triangle(self) -> Any:
        """Of the floated parameters."""
        import corner

        from ..figures.labels import safe

        floated = self._floated_columns()
        labels = [safe(str(label)) for label in self.nptf.params[floated]]
        style = {"smooth": 1.5, "smooth1d": 1, "show_titles": True, "plot_datapoints": False}
        samples = self.nptf.samples[:, floated]
        if len(samples) < samples.shape[1] or not np.ptp(samples, axis=0).all():
            raise InputError(
                f"this scan has too few distinct samples for a triangle ({len(samples)}): it ended "
                "early, or had too few live points"
            )
        return corner.corner(samples, labels=labels, quantiles=QUANTILES, **style)

    def plot_source_count_median(
        self,
        comp: str,
        smin: float = 0.01,
        smax: float = 1000,
        nsteps: int = 1000,
        spow: float = 0,
        qs: Sequence[float] = QUANTILES,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        self.calculate_dndf_arrays(comp, smin, smax, nsteps, qs)
        _current_axes(kwargs).plot(
            self.flux_array, self.flux_array**spow * self.qmid, *args, **kwargs
        )

    def plot_source_count_band(
        self,
        comp: str,
        smin: float = 0.01,
        smax: float = 1000,
        nsteps: int = 1000,
        qs: Sequence[float] = QUANTILES,
        spow: float = 0,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        self.calculate_dndf_arrays(comp, smin, smax, nsteps, qs)
        low, high = self.flux_array**spow * [self.qlow, self.qhigh]
        _current_axes(kwargs).fill_between(self.flux_array, low, high, *args, **kwargs)

    def plot_intensity_fraction_poiss(
        self,
        comp: str,
        qs: Sequence[float] = QUANTILES,
        bins: Any = 50,
        color: Any = "blue",
        ls_vert: str = "dashed",
        *args: Any,
        **kwargs: Any,
    ) -> None:
        counts = self.return_intensity_arrays_poiss(comp, counts=True)
        self._plot_fraction(counts, qs, bins, ls_vert, args, kwargs | {"color": color})

    def plot_intensity_fraction_non_poiss(
        self,
        comp: str,
        smin: float = 1e-5,
        smax: float = 1000,
        nsteps: int = 1000,
        qs: Sequence[float] = QUANTILES,
        bins: Any = 50,
        color: Any = "blue",
        ls_vert: str = "dashed",
        *args: Any,
        **kwargs: Any,
    ) -> None:
        counts = self.return_intensity_arrays_non_poiss(comp, smin, smax, nsteps, counts=True)
        self._plot_fraction(counts, qs, bins, ls_vert, args, kwargs | {"color": color})

    def _plot_fraction(
        self,
        counts: Floats,
        qs: Sequence[float],
        bins: Any,
        dashes: str,
        args: Any,
        style: dict[str, Any],
    ) -> None:
        percents, ax = 100 * counts / self.total_counts, _current_axes(style)
        heights, edges = np.histogram(percents, bins, (0, 100))
        ax.plot(edges[:-1], heights / max(heights.sum(), 1), *args, **style)
        self.qs_comp = np.quantile(percents, qs)
        for quantile in self.qs_comp:
            ax.axvline(quantile, linestyle=dashes, color=style["color"])


def _current_axes(style: dict[str, Any]) -> Any:
    """Also makes the label in `style` safe to draw."""
    from matplotlib import pyplot

    from ..figures.labels import safe

    if isinstance(style.get("label"), str):
        style["label"] = safe(style["label"])
    return pyplot.gca()
