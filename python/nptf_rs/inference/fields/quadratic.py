"""ln L as a quadratic in the fields' values, to integrate at any amplitude and length."""

import numpy as np

from ...arguments.values import Floats
from .learning import FieldLikelihood

# Of a prior's range.
_FIRST_STEP, _LAST_STEP = 0.1, 0.01


class QuadraticFields:
    """About θ, whose other named parameters stay as they are."""

    def __init__(self, fields: FieldLikelihood, theta: Floats) -> None:
        self.space, self.theta, self.curvature = fields.space, theta, fields.curvature(theta)
        self._at_nodes, self._height, self._slopes = fields.expansion(theta)
        # A pixel that may hold a source can curve ln L upward, but not for long.
        self._concave = self.curvature + np.diag(np.maximum(-self.curvature.diagonal(), 0))

    def value(self) -> float:
        """ln L at θ with the fields integrated out, by Laplace's method."""
        own = self._integrated(self.theta, self.curvature)[0]
        return own if np.isfinite(own) else self._integrated(self.theta, self._concave)[0]

    def _integrated(self, named: Floats, curvature: Floats) -> tuple[float, Floats]:
        """Also gives θ with the best coefficients."""
        from scipy.linalg import LinAlgError, cho_factor, cho_solve
        from scipy.sparse import block_diag

        values, fields = self.space.named_values(named), self.space.fields
        root = block_diag([f.basis.root_of_precision(values[f.length]) for f in fields]).tocsr()
        amplitudes = np.concatenate([np.full(f.basis.size, values[f.amplitude]) for f in fields])
        precision = (root.T @ root).toarray() + amplitudes * curvature * amplitudes[:, None]
        try:
            factor = cho_factor(precision, overwrite_a=True, check_finite=False)
        except LinAlgError:
            return -np.inf, self.theta
        pulls = self._slopes + curvature @ self._at_nodes
        flat = self._height - self._at_nodes @ (self._slopes + pulls) / 2
        best = cho_solve(factor, amplitudes * pulls, check_finite=False)
        volume = np.log(factor[0].diagonal() / root.diagonal()).sum()
        value = flat + (amplitudes * pulls) @ best / 2 - volume
        return float(value), np.append(named[: self.space.named], root @ best)

    def at_best_scales(self, columns: list[int]) -> tuple[float, Floats]:
        """The gain at the best of some amplitudes and lengths, and θ there."""
        from scipy.optimize import minimize

        low, spans = self.space.low[columns], (self.space.high - self.space.low)[columns]
        tried = [self._integrated(self.theta, self._concave)]

        def loss(shares: Floats) -> float:
            named = self.theta.copy()
            named[columns] = low + spans * np.clip(shares, 0, 1)
            tried.append(self._integrated(named, self._concave))
            return min(tried[0][0] - tried[-1][0], 1e3)

        if columns and np.isfinite(tried[0][0]):
            steps = {"initial_tr_radius": _FIRST_STEP, "final_tr_radius": _LAST_STEP}
            start, bounds = (self.theta[columns] - low) / spans, [(0, 1)] * len(columns)
            minimize(loss, start, method="COBYQA", bounds=bounds, options=steps)
        top, theta = max(tried, key=lambda each: each[0])
        return (top - tried[0][0] if np.isfinite(top) else 0.0), theta

    def curvature_of_scales(self, columns: list[int]) -> Floats:
        """Of -ln L, by some amplitudes and lengths. Their steps point into their ranges."""
        low, high = self.space.low[columns], self.space.high[columns]
        sizes = 1e-3 * (high - low) * np.where(self.theta[columns] < (low + high) / 2, 1, -1)
        steps = np.zeros((len(columns) + 1, self.theta.size))
        steps[np.arange(len(columns)), columns] = sizes
        points = self.theta + steps + steps[:, None]
        table = np.array([[self._integrated(x, self._concave)[0] for x in row] for row in points])
        changes = table[:-1, :-1] - table[:-1, -1:] - table[-1:, :-1] + table[-1, -1]
        return -changes / np.outer(sizes, sizes)
