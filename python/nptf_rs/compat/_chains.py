"""A scan in MultiNest's file format: writing one, and reading one as PyMultiNest's analyzer
does."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments.values import Floats
from ..errors import InputError
from ..inference.draws import equal_sample_size
from ..inference.multinest.files import (
    GLOBAL_EVIDENCE,
    RESUME_FILES,
    best_evidence,
    parse_evidences,
    parse_table,
    read_table,
    read_text,
)
from ..store.folder import Folder

_INTERVALS = {"1sigma": 0.6826, "2sigma": 0.95, "3sigma": 0.9973, "5sigma": 0.9999994}
_TABLE = re.compile(r"^Dim No\..*\n((?:[ \t]*\d+[ \t]+\S.*\n)+)", re.MULTILINE)
_WRITTEN = (".txt", "post_equal_weights.dat", "stats.dat")
_OF_MULTINEST = (*RESUME_FILES, "post_separate.dat", "summary.txt")


class ChainsFolder(Folder):
    """A new scan replaces an older one, also if MultiNest itself wrote that."""

    kind = "scan"

    def refuse_own_clashes(self) -> None:
        self.refuse_clashes("|".join(map(re.escape, _WRITTEN)))

    def own(self) -> dict[str, str]:
        # NPTFit may have scanned here since we did.
        return super().own() | self.digests(self._of_multinest())

    def _of_multinest(self) -> list[str]:
        return [*_WRITTEN, *_OF_MULTINEST] if self._is_there("resume.dat", rb"\s*[TF]\s") else []

    def unlisted(self) -> tuple[str, ...]:
        is_scan = self._is_there("stats.dat", rb"[\w ]*Global Log-Evidence")
        return _WRITTEN if is_scan else ()

    def _is_there(self, name: str, opening: bytes) -> bool:
        return (path := self.path / name).is_file() and bool(re.match(opening, path.read_bytes()))


def _row(values: Any) -> str:
    return "".join(f"{value:28.17E}" for value in values) + "\n"


def write_chains(
    folder: Path, weighted: Floats, equal: Floats, evidence: tuple[float, float]
) -> None:
    """`weighted` has rows of the weight, ln L and θ, and `equal` has rows of θ and ln L."""
    weights, log_like, theta = weighted[:, 0], weighted[:, 1], weighted[:, 2:]
    mean = weights @ theta
    sigma = np.sqrt(weights @ (theta - mean) ** 2)
    estimate = "{:28.17E}  +/-{:28.17E}\n".format(*evidence)

    def table(heading: str, *columns: Floats) -> str:
        return f"\n{heading}\n" + "".join(
            f"{i:4d}{_row(row)}" for i, row in enumerate(zip(*columns, strict=True), 1)
        )

    # Every prior is flat in θ, so the highest posterior is at the highest likelihood.
    best = theta[log_like.argmax()]
    stats = (
        f"Nested Sampling Global Log-Evidence           :{estimate}\n"
        f"Local Mode Properties\n{'-' * 43}\n\nTotal Modes Found:           1\n\n\nMode   1\n"
        f"Strictly Local Log-Evidence{estimate}Local Log-Evidence{estimate}"
        + table("Dim No.       Mean        Sigma", mean, sigma)
        + table("Maximum Likelihood Parameters\nDim No.        Parameter", best)
        + table("MAP Parameters\nDim No.        Parameter", best)
    )
    chain = np.column_stack([weights, -2 * log_like, theta])[np.argsort(log_like)]
    texts = {
        ".txt": "".join(map(_row, chain)),
        "post_equal_weights.dat": "".join(map(_row, equal)),
        "stats.dat": stats,
    }
    with ChainsFolder(folder).claimed() as own:
        own.commit({name: text.encode() for name, text in texts.items()}, lambda _: True)


class Analyzer:
    """The part of `pymultinest.Analyzer` that scripts use."""

    def __init__(self, n_params: int, folder: Path) -> None:
        self.n_params, self.outputfiles_basename = n_params, f"{folder}/"
        paths = [folder / name for name in (".txt", "stats.dat", "post_equal_weights.dat")]
        self.data_file, self.stats_file, self.equal_weighted_file = map(str, paths)
        if not any(path.exists() for path in paths):
            raise InputError(
                f"there is no finished scan in {folder}: check the tag and "
                "run_tag, or perform_scan first"
            )
        self.data, self.equal_weighted_posterior = read_table(paths[0]), read_table(paths[2])
        for path, found in (
            (paths[0], self.data.shape[1] - 2),
            (paths[2], self.equal_weighted_posterior.shape[1] - 1),
        ):
            if found != n_params:
                raise InputError(
                    f"{path} is of a scan with {found} parameters, but this model has {n_params}"
                )
        if not abs(self.data[:, 0].sum() - 1) < 1e-3:
            raise InputError(
                f"{paths[0]} is cut off: its weights sum to {self.data[:, 0].sum():.4g}, not 1"
            )
        rows, expected = len(self.equal_weighted_posterior), equal_sample_size(self.data[:, 0])
        # MultiNest draws the rows at random, so their number scatters.
        if rows < expected - 5 * np.sqrt(expected):
            raise InputError(f"{paths[2]} is cut off: it has {rows} of about {expected} rows")
        self._mode_stats = _parse_stats(read_text(paths[1]), paths[1], n_params)

    def get_data(self) -> Floats:
        """Rows of the weight, -2 ln L and θ."""
        return self.data

    def get_equal_weighted_posterior(self) -> Floats:
        """Rows of θ and ln L."""
        return self.equal_weighted_posterior

    def get_best_fit(self) -> dict[str, Any]:
        row = self.data[self.data[:, 1].argmin()]
        return {"log_likelihood": float(-0.5 * row[1]), "parameters": row[2:].tolist()}

    def get_mode_stats(self) -> dict[str, Any]:
        return dict(self._mode_stats)

    def get_stats(self) -> dict[str, Any]:
        return self._mode_stats | {
            "marginals": [_marginal(column, self.data[:, 0]) for column in self.data[:, 2:].T]
        }


def _marginal(values: Floats, weights: Floats) -> dict[str, Any]:
    order = np.argsort(values, kind="stable")
    below = np.cumsum(weights[order])

    def quantile(share: float) -> float:
        return float(np.interp(share, below, values[order]))

    intervals = {
        name: [quantile(0.5 - mass / 2), quantile(0.5 + mass / 2)]
        for name, mass in _INTERVALS.items()
    }
    percentiles = {
        f"q{percent:02d}%": quantile(percent / 100) for percent in (75, 25, 99, 1, 90, 10)
    }
    low, high = intervals["1sigma"]
    return {"median": quantile(0.5), "sigma": (high - low) / 2, **intervals, **percentiles}


def _parse_stats(text: str, path: Path, n_params: int) -> dict[str, Any]:
    head, *blocks = re.split(r"^Mode +\d+ *$", text, flags=re.MULTILINE)
    stats: dict[str, Any] = parse_evidences(head)
    # A scan that did not separate modes has its one set of tables right under the evidence.
    tables = [
        [parse_table(rows, path) for rows in _TABLE.findall(block)] for block in blocks or [head]
    ]
    announced = re.search(r"Total Modes Found: *(\d+)", head)
    is_whole = all([len(table) for table in mode] == [n_params] * 3 for mode in tables)
    if (
        GLOBAL_EVIDENCE not in stats
        or not is_whole
        or (announced and int(announced[1]) != len(blocks))
    ):
        raise InputError(f"{path} is cut off or damaged: the scan did not finish")
    value, error = best_evidence(stats)
    overall: dict[str, float] = {}
    for name in ("strictly local log-evidence", "local log-evidence"):
        overall |= {name: value, f"{name} error": error}
    stats |= {"global evidence": value, "global evidence error": error, "modes": []}
    for index, (moments, likeliest, most_probable) in enumerate(tables):
        evidences = parse_evidences(blocks[index]) if blocks else overall
        columns = {
            "mean": moments[:, 1],
            "sigma": moments[:, 2],
            "maximum": likeliest[:, 1],
            "maximum a posterior": most_probable[:, 1],
        }
        stats["modes"].append(
            {
                "index": index,
                **evidences,
                **{key: column.tolist() for key, column in columns.items()},
            }
        )
    return stats
