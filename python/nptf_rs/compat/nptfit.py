"""NPTFit's main class."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.messages import check_choice
from ..arguments.units import EXPOSURE, FLUX, INTENSITY, factor_to, unit_of
from ..arguments.values import Floats
from ..errors import InputError
from ..likelihood import Likelihood
from ..likelihood.exposure_groups import grouped_exposure
from ..model import Model, Normal, Poissonian
from ..model.components import Component
from ..psf.tables import PSF
from ..sky import Sky, SkyMap
from ..sky.geometry import nside_of
from ..sky.maps import converted, is_unseen, own_copy
from ._chains import Analyzer
from ._models import Entry, Population, poissonian_entry
from ._scan import perform_scan
from ._views import Views


class NPTF(Views):
    """Collects maps and models, and scans them. `docs/nptfit.md` lists where results differ."""

    def __init__(
        self, tag: str = "Untagged", work_dir: str | os.PathLike[str] | None = None
    ) -> None:
        self.tag = tag
        self.work_dir = os.path.join(
            os.getcwd() if work_dir is None else os.path.expanduser(work_dir), ""
        )
        self.chains_base_dir = os.path.join(self.work_dir, "chains", "")
        self.chains_dir = f"{_inside(self.chains_base_dir, tag, 'tag')}{os.sep}"
        self.count_map: Any = []
        self.exposure_map: Any = []
        self.mask_total: Any = []
        self.templates_dict: dict[str, Floats] = {}
        self.smooth_entries: dict[str, Entry] = {}
        self.given_laws: dict[str, Population] = {}
        self.laws_in_counts: dict[str, Population] = {}
        self._likelihood: Likelihood | None = None

    def load_data(self, count_map: ArrayLike, exposure_map: ArrayLike) -> None:
        exposure = converted(own_copy(exposure_map, "exposure_map"), EXPOSURE, "exposure_map")
        self.count_map, self.exposure_map = _own(count_map, "count_map"), exposure.copy()
        self.exposure_map[is_unseen(np.asarray(exposure))] = np.nan

    def load_mask(self, external_mask: ArrayLike) -> None:
        self.mask_total = _own(external_mask, "the mask")

    def add_template(self, template: ArrayLike, label: str, units: str = "counts") -> None:
        """`'flux'` multiplies by the exposure, and `'PS'` divides by the exposure over its mean."""
        check_choice("units", units, ["counts", "flux", "PS"])
        values: Any = own_copy(template, f"the template {label}").copy()
        values[is_unseen(np.asarray(values))] = np.nan
        if units != "counts":
            if values.shape != np.shape(self.exposure_map):
                raise InputError(
                    f"the template {label} needs an exposure map of its own "
                    "length: call load_data first"
                )
            exposure, unit = self.exposure_map, unit_of(values)
            if isinstance(exposure, SkyMap):
                exposure = exposure.with_values(exposure.values, unit=None)
            with np.errstate(all="ignore"):
                if units == "PS":
                    values = values / (exposure / np.nanmean(exposure))
                # The likelihood applies the exposure to a map that says it is a flux.
                elif unit is None or not (factor_to(unit, FLUX) or factor_to(unit, INTENSITY)):
                    values = values * exposure
        self.templates_dict[label] = values

    def add_poiss_model(
        self,
        template_name: str,
        model_tag: str,
        prior_range: Any = (),
        log_prior: bool = False,
        fixed: bool = False,
        fixed_norm: float = 1.0,
        Gauss_prior: bool = False,
        gmu: float = 0.0,
        gsig: float = 1.0,
    ) -> None:
        check_choice("template", template_name, self.templates_dict)
        self.smooth_entries[template_name] = poissonian_entry(
            template_name,
            model_tag,
            prior_range,
            log_prior,
            fixed_norm if fixed else None,
            (gmu, gsig) if Gauss_prior else None,
        )

    def add_non_poiss_model(
        self,
        template_name: str,
        model_tag: Sequence[str],
        prior_range: Any = (),
        log_prior: Any = False,
        dnds_model: str = "specify_breaks",
        fixed_params: Any = None,
        units: str = "counts",
    ) -> None:
        check_choice("template", template_name, self.templates_dict)
        self.given_laws[template_name] = Population.of(
            template_name, model_tag, prior_range, log_prior, dnds_model, fixed_params, units
        )

    def configure_for_scan(
        self, f_ary: ArrayLike = (1.0,), df_rho_div_f_ary: ArrayLike = (1.0,), nexp: int = 1
    ) -> None:
        self.npix = np.size(self.count_map)
        if self.npix == 0:
            raise InputError("call load_data before configure_for_scan")
        # NPTFit needs no pixel area until the analysis, which takes its own.
        is_healpix = nside_of(self.npix) and np.ndim(self.count_map) == 1
        is_placed = is_healpix or getattr(self.count_map, "pixel_area", None)
        area = None if is_placed else 4 * np.pi / self.npix
        sky = Sky(
            self.count_map,
            self.exposure_map,
            self.mask_total if np.size(self.mask_total) else None,
            pixel_area=area,
        )
        nexp = nexp if self.given_laws else 1
        self.exposure_mean = grouped_exposure(sky, nexp)
        self.laws_in_counts = {
            name: given.in_counts(self.exposure_mean) for name, given in self.given_laws.items()
        }
        psf = PSF(f_ary, df_rho_div_f_ary)
        self._likelihood = Likelihood(
            sky, self._model(sky), psf, exposure_groups=nexp, smooth_shapes=False
        )

        self.f_ary, self.df_rho_div_f_ary, self.nexp = (
            f_ary,
            df_rho_div_f_ary,
            self._likelihood.exposure_groups,
        )
        self.mask_total = np.array(sky.mask)
        self.masked_compressed_data = sky.counts[~sky.mask].astype(np.int64)
        self.n_params = self._likelihood.ndim
        self.n_poiss = sum(entry.is_floated for entry in self.smooth_entries.values())
        priors = list(self._likelihood.priors.values())
        self.theta_min, self.theta_max = ([prior.bounds[end] for prior in priors] for end in (0, 1))
        self._gaussians = [
            (place, prior) for place, prior in enumerate(priors) if isinstance(prior, Normal)
        ]

    def _model(self, sky: Sky) -> Model:
        components: dict[str, Component] = {
            str(name): Poissonian(self.templates_dict[name], entry.value)
            for name, entry in self.smooth_entries.items()
        }
        for name, law in self.laws_in_counts.items():
            template = self.templates_dict[name]
            # NPTFit's template is already divided by the exposure, as a native shape is yet to be.
            with np.errstate(invalid="ignore"):
                shape = (
                    template * (sky.exposure / sky.reference_exposure).reshape(template.shape)
                    if template.size == self.npix
                    else template
                )
            key = str(name)
            while key in components:
                key += "_sources"
            components[key] = law.component(shape)
        return Model(components)

    @property
    def likelihood(self) -> Likelihood:
        """The native likelihood behind `ll`, which takes the same θ."""
        if self._likelihood is None:
            raise InputError("call configure_for_scan first")
        return self._likelihood

    def _theta(self, theta: Any) -> Floats:
        # MultiNest passes a bare pointer, which has no length but can be sliced.
        return np.asarray(theta[: self.likelihood.ndim], dtype=np.float64)

    def _gauss_term(self, theta: Floats) -> Any:
        return sum(
            -0.5
            * (
                ((theta[..., place] - prior.mean) / prior.sigma) ** 2
                + np.log(2 * np.pi * prior.sigma**2)
            )
            for place, prior in self._gaussians
        )

    def ll(self, theta: Any, ndim: int = 1, nparams: int = 1) -> float:
        theta = self._theta(theta)
        value = self.likelihood(theta)
        return (
            float(value + self._gauss_term(theta)) if self._gaussians and value > -np.inf else value
        )

    def prior_cube(self, cube: Any, ndim: int = 1, nparams: int = 1) -> Any:
        """Maps the first `ndim` entries of `cube` in place."""
        for i in range(min(ndim, self.likelihood.ndim)):
            cube[i] = self.theta_min[i] + cube[i] * (self.theta_max[i] - self.theta_min[i])
        return cube

    lp = prior_cube

    def npll_map(self, theta: Any) -> Floats:
        """ln p in each pixel, which sums to `ll`, and 0 where masked."""
        return self._map_of(self.likelihood, self._theta(theta))

    def pll_map(self, theta: Any) -> Floats:
        """The same for the Poissonian templates alone."""
        model = self.likelihood.model
        populations = list(model)[len(self.smooth_entries) :]
        if not populations:
            return self.npll_map(theta)
        smooth = (
            model.without(*populations)
            if self.smooth_entries
            else Model(nothing=Poissonian(np.zeros(self.npix)))
        )
        return self._map_of(self.likelihood.with_model(smooth), self._theta(theta)[: self.n_poiss])

    def _map_of(self, likelihood: Likelihood, theta: Floats) -> Floats:
        values = likelihood.pixel_log_like(theta).ravel()
        values[~self.mask_total] += self._gauss_term(theta) / likelihood.sky.n_pixels
        return values

    def _folder(self, run_tag: str | None) -> Path:
        folder = (
            Path(self.chains_dir)
            if run_tag is None
            else _inside(self.chains_dir, run_tag, "run_tag")
        )
        self.run_tag, self.chains_dir_for_run = run_tag, f"{folder}{os.sep}"
        return folder

    def perform_scan(
        self,
        run_tag: str | None = None,
        nlive: int = 100,
        pymultinest_options: dict[str, Any] | None = None,
        sampler: str | None = None,
    ) -> None:
        """`sampler` is "multinest" or "dynesty".

        By default it is MultiNest if its library loads.
        """
        perform_scan(
            self.likelihood,
            self._gauss_term,
            self._folder(run_tag),
            nlive,
            pymultinest_options,
            sampler,
        )

    def load_scan(self, run_tag: str | None = None) -> None:
        self.a = Analyzer(self.likelihood.ndim, self._folder(run_tag))
        self.s, self.bf, self.chain_file = (
            self.a.get_stats(),
            self.a.get_best_fit(),
            self.a.equal_weighted_file,
        )
        entries = self.sample_columns()
        floated = [entry.is_floated for entry in entries]
        medians = np.array([marginal["median"] for marginal in self.s["marginals"]])
        fixed = [np.nan if entry.is_floated else entry.value for entry in entries]
        table = np.tile(np.array(fixed), (len(self.a.equal_weighted_posterior) + 1, 1))
        table[:, floated] = np.vstack([medians, self.a.equal_weighted_posterior[:, :-1]])
        self.medians, self.samples = table[0].tolist(), table[1:]
        self.params, self.n_params_full = np.array([entry.label for entry in entries]), len(entries)

        linear = iter(self.medians_not_log)
        self.norms_poiss = {
            name: next(linear) for name, entry in self.smooth_entries.items() if entry.is_floated
        }
        self.norms_non_poiss = {
            name: [next(linear) for entry in law.entries if entry.is_floated]
            for name, law in self.laws_in_counts.items()
        }

    def sample_columns(self) -> list[Entry]:
        """Those of `samples`: the floated norms, then all of each population's parameters."""
        norms = [entry for entry in self.smooth_entries.values() if entry.is_floated]
        return norms + [entry for law in self.laws_in_counts.values() for entry in law.entries]


def _inside(parent: str, name: str, kind: str) -> Path:
    """As in NPTFit, a leading slash does not make a name absolute."""
    parts = Path(str(name).lstrip("/\\")).parts
    if ".." in parts or (parts and Path(parts[0]).anchor):
        raise InputError(f"the {kind} {name!r} would lead out of {parent}")
    return Path(parent, *parts)


def _own(values: Any, name: str) -> Any:
    """A copy that keeps its type, or else its place, unit and gaps."""
    own = own_copy(values, name)
    return own.copy() if isinstance(own, SkyMap) else np.array(values)
