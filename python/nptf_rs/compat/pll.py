"""NPTFit's bare Poissonian likelihood, for outside samplers."""

from numpy.typing import ArrayLike

from .npll import log_like


def log_like_poissonian(pt_sum_compressed: ArrayLike, data: ArrayLike) -> float:
    return log_like(pt_sum_compressed, [], [1.0], [1.0], [], data)
