"""The likelihood of one map."""

import numpy as np

from .. import _core
from .._values import Floats, whole_number
from ..errors import InputError, check_choice
from ..model import Model
from ..psf import PSF
from ..sky import Sky
from ..sky.maps import MapLike
from .base import BaseLikelihood, Theta
from .energy_bin import EnergyBin
from .expected import expected_counts


class Likelihood(BaseLikelihood):
    """ln L(θ) of a model for a sky, with the prior transform that a sampler needs.

    Args:
        psf: From `nptf_rs.psf`. Without one, all of a source's photons fall in its own pixel.
        exposure_groups: By default each pixel has its own exposure. A number cuts the pixels into
            that many groups of one exposure each, like NPTFit's `nexp`.
        threads: By default, one for each CPU that the process may use.
    """

    def __init__(
        self,
        sky: Sky,
        model: Model,
        psf: PSF | None = None,
        *,
        exposure_groups: int | None = None,
        threads: int | None = None,
    ) -> None:
        self._bin = EnergyBin(sky, model, PSF() if psf is None else psf, exposure_groups)
        self._bin.review()
        super().__init__({"": self._bin}, (), threads)

    @property
    def sky(self) -> Sky:
        return self._bin.sky

    @property
    def model(self) -> Model:
        return self._bin.model

    @property
    def psf(self) -> PSF:
        return self._bin.psf

    @property
    def exposure_groups(self) -> int | None:
        return self._bin.exposure_groups

    @property
    def mean_exposure(self) -> float:
        """The exposure at which breaks are quoted in counts."""
        return self._bin.exposure

    def with_counts(self, counts: MapLike) -> "Likelihood":
        """The same fit of other counts."""
        return self._replaced(self.sky.with_counts(counts), self.model)

    def with_model(self, model: Model) -> "Likelihood":
        """Another model of the same data."""
        return self._replaced(self.sky, model)

    def _replaced(self, sky: Sky, model: Model) -> "Likelihood":
        return Likelihood(
            sky, model, self.psf, exposure_groups=self.exposure_groups, threads=self._chosen_threads
        )

    def pixel_log_like(self, theta: Theta) -> Floats:
        """A map of ln p, which is 0 where masked."""
        maps = self._bin.kernel.evaluate(self._bin_values(theta)[""], self._threads, pixels=True)[2]
        return self.sky._expand(maps[0], 0.0)

    def expected_counts(self, theta: Theta, component: str | None = None) -> Floats:
        """A map of the mean counts of one component or of all, which is 0 where masked."""
        if component is not None:
            check_choice("component", component, self.model)
        names = list(self.model) if component is None else [component]
        return self.sky._expand(expected_counts(self, self._vector(theta), "", names), 0.0)

    def probabilities(
        self, theta: Theta, pixel: int, max_count: int, *, log: bool = False
    ) -> Floats:
        """p_0, ..., p_`max_count` for a pixel of the flat map.

        With `log`, logarithms of any size.
        """
        pixel = whole_number(pixel, "pixel", 0, self.sky.mask.size - 1)
        if self.sky.mask[pixel]:
            raise InputError(f"pixel {pixel} is masked")
        max_count = whole_number(max_count, "max_count", 0, _core.MAX_COUNT)
        place = int(np.count_nonzero(self._bin.kept[:pixel]))
        logs = self._bin.kernel.log_probabilities(
            self._bin_values(theta)[""].tolist(), place, max_count
        )
        return logs if log else np.exp(logs)

    def __repr__(self) -> str:
        return f"Likelihood({self.sky!r}, components={list(self.model)}, ndim={self.ndim})"
