"""What a fitted field would take out of any sky's residuals, in the linear approximation."""

from typing import Any

import numpy as np

from ..arguments.values import Floats, Integers
from ..likelihood.base import BaseLikelihood


class FieldFilter:
    """For one map's fields, at the amplitudes and lengths of θ.

    `maps` has each component's mean in units of the noise. The rows of `explained` are orthonormal,
    and are fitted together with the fields.
    """

    def __init__(
        self,
        likelihood: BaseLikelihood,
        name: str,
        theta: Floats,
        pixels: Integers,
        maps: dict[str, Floats],
        explained: Floats,
    ) -> None:
        from scipy.sparse import block_diag, diags_array, hstack

        space, geometry = likelihood.space, likelihood.maps[name].sky.geometry
        values, designs = space.named_values(theta), []
        roots: list[Any] = []
        self._changes = []
        for plan, field in zip(likelihood.origin.plans, space.fields, strict=True):
            for component in (own for map_name, own in plan.holders if map_name == name):
                scales = diags_array(values[field.amplitude] * maps[component])
                span = slice(start := sum(r.shape[0] for r in roots), start + field.basis.size)
                designs.append(scales @ field.basis.kriging(geometry, pixels))
                roots.append(field.basis.root_of_precision(length := values[field.length]))
                if space.slots[field.amplitude].is_floated:
                    self._changes.append((span, roots[-1]))
                if space.slots[field.length].is_floated:
                    self._changes.append((span, field.basis.root_of_precision(0.7 * length)))
        self._design, root = hstack(designs).tocsr(), block_diag(roots).tocsr()
        self._transposed, self._explained = self._design.T.tocsr(), explained
        overlaps = self._transposed @ explained.T
        precision = (self._transposed @ self._design + root.T @ root).toarray()
        self._covariance = np.linalg.inv(precision - overlaps @ overlaps.T)

    def _fitted(self, residuals: Floats) -> Floats:
        return self._covariance @ (self._transposed @ residuals)

    def __call__(self, residuals: Floats) -> tuple[Floats, list[float]]:
        """What is left of residuals that are orthogonal to `explained`. Also gives the powers of
        the fitted fields, from which a fit would learn their floated amplitudes and lengths."""
        fields = self._fitted(residuals)
        taken = self._design @ fields
        left = residuals - taken + (self._explained @ taken) @ self._explained
        return left, [
            np.log(np.sum((root @ fields[span]) ** 2) + 1e-300) for span, root in self._changes
        ]
