"""The public attributes in which NPTFit keeps its models and regions, as read-only views."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from ..arguments.values import Floats, frozen
from ..errors import InputError
from ..likelihood import Likelihood
from ..likelihood.exposure_groups import exposure_groups
from ..model import Normal, Prior
from ._models import Entry, Population

View = Mapping[str, Mapping[str, Any]]


def _view(rows: Mapping[str, dict[str, Any]]) -> View:
    return MappingProxyType({name: MappingProxyType(row) for name, row in rows.items()})


def _range(entry: Entry) -> list[float]:
    assert isinstance(entry.value, Prior)
    # Rounding undoes the last bits of 10^x and back.
    return [round(end, 12) if entry.is_log else end for end in entry.value.bounds]


class Views:
    """Each is made anew when it is read, so changing one changes no model."""

    smooth_entries: dict[str, Entry]
    given_laws: dict[str, Population]
    laws_in_counts: dict[str, Population]
    templates_dict: dict[str, Floats]
    s: dict[str, Any]

    @property
    def likelihood(self) -> Likelihood:
        raise NotImplementedError

    @property
    def poiss_models(self) -> View:
        rows = {}
        for name, entry in self.smooth_entries.items():
            gauss = entry.value if isinstance(entry.value, Normal) else None
            if entry.is_floated:
                rows[name] = {
                    "prior_range": _range(entry),
                    "log_prior": entry.is_log,
                    "model_tag": entry.label,
                    "Gauss_prior": gauss is not None,
                    "gmu": gauss.mean if gauss else 0.0,
                    "gsig": gauss.sigma if gauss else 1.0,
                }
        return _view(rows)

    @property
    def poiss_models_fixed(self) -> View:
        entries = self.smooth_entries.items()
        return _view({name: {"fixed_norm": e.value} for name, e in entries if not e.is_floated})

    @property
    def poiss_model_keys(self) -> Any:
        return self.poiss_models.keys()

    @property
    def non_poiss_models(self) -> View:
        """After `configure_for_scan`, breaks given in flux are in counts."""
        rows = {}
        for name, given in self.given_laws.items():
            entries = self.laws_in_counts.get(name, given).entries
            floated = [entry for entry in entries if entry.is_floated]
            fixed = [[i, entry.value] for i, entry in enumerate(entries) if not entry.is_floated]
            rows[name] = {
                "prior_range": list(map(_range, floated)),
                "log_prior": [entry.is_log for entry in floated],
                "model_tag": [entry.label for entry in entries],
                "n_params": len(floated),
                "dnds_model": "specify_relative_breaks" if given.is_relative else "specify_breaks",
                "fixed_params": frozen(np.array(fixed)) if fixed else None,
                "n_params_total": len(entries),
                "units": "flux" if given.is_in_flux else "counts",
            }
        return _view(rows)

    @property
    def n_non_poiss(self) -> int:
        return sum(model["n_params"] for model in self.non_poiss_models.values())

    @property
    def model_decompression_key(self) -> list[list[Any]]:
        """A template's name and whether the prior is log, for each entry of θ. After `load_scan`
        it is for each column of `samples`, which has the populations' fixed parameters too."""
        pairs = [(name, entry) for name, entry in self.smooth_entries.items() if entry.is_floated]
        for name, law in self.given_laws.items():
            pairs += [(name, e) for e in law.entries if e.is_floated or hasattr(self, "s")]
        return [[name, entry.is_log] for name, entry in pairs]

    @staticmethod
    def convert_log(key: Sequence[Any], val: Any) -> list[Any]:
        """An entry of `model_decompression_key` and its value, as the name and the linear value."""
        name, is_log = key
        return [name, 10**val if is_log else val]

    @property
    def medians_not_log(self) -> list[float]:
        """Of the floated parameters."""
        if not hasattr(self, "s"):
            raise InputError("call load_scan first")
        medians = [marginal["median"] for marginal in self.s["marginals"]]
        return list(self.likelihood.to_physical(medians).values())

    def _groups(self) -> tuple[list[np.ndarray], Floats]:
        groups, means = exposure_groups(self.likelihood.sky, self.likelihood.exposure_groups or 1)
        return list(map(np.sort, groups)), means

    @property
    def expreg_mask(self) -> list[np.ndarray]:
        """For each exposure region, a mask of all else."""
        masks = []
        for group in self._groups()[0]:
            mask = np.ones(self.likelihood.sky.mask.size, dtype=bool)
            mask[group] = False
            masks.append(frozen(mask))
        return masks

    @property
    def exposure_means_list(self) -> list[float]:
        return self._groups()[1].tolist()

    @property
    def templates_dict_nested(self) -> View:
        kept, groups = ~self.likelihood.sky.mask, self._groups()[0]
        return _view(
            {
                name: {
                    "template": frozen(values.view()),
                    "template_masked_compressed": frozen(values.ravel()[kept]),
                    "template_masked_compressed_expreg": [
                        frozen(values.ravel()[g]) for g in groups
                    ],
                }
                for name, values in self.templates_dict.items()
            }
        )
