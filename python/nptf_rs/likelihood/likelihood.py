"""The likelihood of one map."""

import numpy as np

from .. import _core
from ..arguments.doubts import add_doubts, doubts_of, keeps_doubts
from ..arguments.messages import check_choice
from ..arguments.values import Floats, flag, whole_number
from ..errors import InputError
from ..model import Model
from ..model.components import check_domain
from ..model.parameters import Theta
from ..psf.tables import PSF
from ..sky import Sky
from ..sky.maps import MapLike
from ..sky.sky import expand
from .base import BaseLikelihood, with_maps
from .fields import warn_of_short_lengths
from .fitted_map import FittedMap
from .input_warnings import warn_of_inputs, warn_of_slow_pixel


class Likelihood(BaseLikelihood):
    """ln L(θ) of a model for a sky, with the prior transform that a sampler needs.

    Args:
        sky: A `Sky`.
        psf: From `nptf_rs.psf`. Without one, all of a source's photons fall in its own pixel.
        exposure_groups: By default each pixel has its own exposure. A number cuts the pixels into
            that many groups of one exposure each, like NPTFit's `nexp`.
        smooth_shapes: Whether the PSF spreads what cannot have been through it: each population's
            template, and a smooth component's formula. A smooth component's map is taken as seen.
            False is for reproducing the numbers of NPTFit and other codes.
        threads: By default, one for each CPU that the process may use.
    """

    @keeps_doubts()
    def __init__(
        self,
        sky: Sky,
        model: Model,
        psf: PSF | None = None,
        *,
        exposure_groups: int | None = None,
        smooth_shapes: bool = True,
        threads: int | None = None,
    ) -> None:
        if isinstance(model, Model):
            check_domain(model)
        smooth_shapes = flag(smooth_shapes, "smooth_shapes")
        psf = PSF() if psf is None else psf
        fitted = FittedMap(sky, model, psf, exposure_groups, smooth_shapes)
        add_doubts(self, doubts_of(fitted))
        warn_of_inputs(fitted)
        super().__init__({"": fitted}, (), threads)
        warn_of_short_lengths(self.assembly.plans, self.space.fields)

    @property
    def sky(self) -> Sky:
        """The data."""
        return self.maps[""].sky

    @property
    def model(self) -> Model:
        """The components."""
        return self.maps[""].model

    @property
    def psf(self) -> PSF:
        """The PSF."""
        return self.maps[""].psf

    @property
    def exposure_groups(self) -> int | None:
        """Their number, or `None` if each pixel has its own exposure."""
        return self.maps[""].exposure_groups

    @property
    def smooth_shapes(self) -> bool:
        """Whether the PSF spreads the populations' templates and the formulas."""
        return self.maps[""].smooth_shapes

    @property
    def mean_exposure(self) -> float:
        """The exposure at which breaks are quoted in counts."""
        return self.maps[""].exposure

    def with_counts(self, counts: MapLike) -> "Likelihood":
        """The same fit of other counts.

        Args:
            counts: A map of photon counts, on the same pixels.
        """
        fitted = self.maps[""].with_counts(counts)
        warn_of_slow_pixel(fitted)
        return with_maps(self, {"": fitted})

    def with_model(self, model: Model) -> "Likelihood":
        """Another model of the same data."""
        return Likelihood(
            self.sky,
            model,
            self.psf,
            exposure_groups=self.exposure_groups,
            smooth_shapes=self.smooth_shapes,
            threads=self.chosen_threads,
        )

    def pixel_log_like(self, theta: Theta) -> Floats:
        """A map of ln p, which is 0 where masked."""
        kernel, values = self.assembly.kernel_at(self.space.vector(theta), "")
        return expand(self.sky, kernel.pixel_log_like(values, self._threads), 0.0)

    def expected_counts(self, theta: Theta, component: str | None = None) -> Floats:
        """A map of the mean counts of one component or of all, which is 0 where masked.

        Args:
            component: Its name. By default all are added.
        """
        if component is not None:
            check_choice("component", component, self.model)
        names = list(self.model) if component is None else [component]
        return expand(self.sky, self.assembly.mean_counts(self.space.vector(theta), "", names), 0.0)

    def probabilities(
        self, theta: Theta, pixel: int, max_count: int, *, log: bool = False
    ) -> Floats:
        """The chance of each count up to `max_count`, in one pixel.

        Args:
            pixel: Its place in the flat map, from 0.
            max_count: The highest count of photons.
        """
        pixel = whole_number(pixel, "pixel", 0, self.sky.mask.size - 1)
        if self.sky.mask[pixel]:
            raise InputError(f"pixel {pixel} is masked")
        max_count = whole_number(max_count, "max_count", 0, _core.MAX_ORDER)
        place = int(np.count_nonzero(self.maps[""].kept[:pixel]))
        kernel, values = self.assembly.kernel_at(self.space.vector(theta), "", max_count)
        logs = kernel.log_probabilities(values, place, max_count)
        return logs if log else np.exp(logs)

    def __repr__(self) -> str:
        return f"Likelihood({self.sky!r}, components={list(self.model)}, ndim={self.ndim})"
