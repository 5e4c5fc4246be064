"""NPTFit's bare non-Poissonian likelihood, for outside samplers."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from ..arguments.values import check_not_negative, float_array
from ..errors import InputError
from ..likelihood.fitted_map import check_within_limit
from ..psf.tables import PSF
from ..runtime.hardware import instruction_set
from ..sky.sky import check_counts


def log_like(
    pt_sum_compressed: ArrayLike,
    theta: Sequence[Sequence[float]],
    f_ary: ArrayLike,
    df_rho_div_f_ary: ArrayLike,
    npt_compressed: Sequence[ArrayLike],
    data: ArrayLike,
) -> float:
    """ln L, with `[A, indices..., breaks...]` in `theta` for each template of `npt_compressed`."""
    counts, mean = (
        float_array(data, "data").ravel(),
        float_array(pt_sum_compressed, "pt_sum_compressed").ravel(),
    )
    laws = [float_array(law, "theta").ravel() for law in theta]
    templates = [float_array(template, "npt_compressed").ravel() for template in npt_compressed]
    if len(laws) != len(templates) or any(law.size < 4 or law.size % 2 for law in laws):
        raise InputError("theta needs a list [A, n_1, ..., n_k+1, S_1, ..., S_k] for each template")
    everywhere = np.ones(counts.size, dtype=bool)
    check_counts(counts, everywhere, "data")
    if laws:
        check_within_limit(counts, everywhere)
    # The caller's sampler sets the mean, so a negative one is a θ outside the domain.
    named = {
        "pt_sum_compressed": np.abs(mean),
        **{f"npt_compressed[{i}]": t for i, t in enumerate(templates)},
    }
    for name, values in named.items():
        if values.size != counts.size:
            raise InputError(f"{name} has {values.size} pixels, but data has {counts.size}")
        check_not_negative(values, everywhere, name)
    if np.any(mean < 0):
        return -np.inf
    if counts.size == 0:
        return 0.0
    breaks, psf = [law.size // 2 - 1 for law in laws], PSF(f_ary, df_rho_div_f_ary).as_lists()
    kernel = _core.Kernel(
        counts, (1, breaks), psf, (np.ones(counts.size), np.inf), instruction_set()
    )
    for which, template in enumerate([mean, *templates]):
        kernel.set_template(which, template)
    return kernel.log_like(np.concatenate([[1.0], *laws]), 1)
