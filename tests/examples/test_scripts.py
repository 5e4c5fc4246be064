"""The scripts in examples/."""

import re
import runpy
import sys

import numpy as np
import pytest

from workloads import ROOT

SCRIPTS = sorted(path for path in (ROOT / "examples").glob("*.py") if path.stem != "common")
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*mask it for a faster fit", "ignore::FutureWarning"
)


def holds_the_truth(scope, output):
    samples = scope["posterior"].samples
    ranks = [(samples[name] < value).mean() for name, value in scope["truth"].items()]
    return min(ranks) > 0.0005 and max(ranks) < 0.9995


def finds_the_truth(scope, output):
    best = scope["best"]
    return all(
        abs(value - scope["truth"][name]) < 4 * (error or 1e-9)
        for name, value, error in (row[:3] for row in best.summary().rows())
    )


def numbers(words, output):
    return np.array(re.findall(rf"{words}\s*(-?[\d.]+(?:e[+-]\d+)?)", output), dtype=float)


def converges(scope, output):
    errors = np.abs(numbers("off by", output))
    return errors[0] > 1 and errors[-1] == 0 and np.all(np.diff(errors) < 0)


CHECKS = {
    "best_fit": finds_the_truth,
    "energy_bins": holds_the_truth,
    "erosita": lambda scope, _: 0.5 < scope["table"]["median"][2] / scope["PUBLISHED"][1e-14] < 2,
    "exact_exposure": converges,
    "galactic_center": lambda _, output: (
        len(gains := numbers(r"evidences is 10\^", output)) == 2 and min(gains) > 0
    ),
    "high_latitude": lambda scope, _: scope["posterior"].intensities()["sources"].min() > 0,
    "icecube": lambda _, output: (
        numbers("such sources:", output) < 3 < numbers("added: ln Bayes factor", output)
    ),
    "king_psf": lambda _, output: 0 < np.ptp(numbers("ln Z =", output)) < 5,
    "model_checks": holds_the_truth,
    "numpyro_fit": lambda scope, _: abs(scope["chain"].get_samples()["glow"].mean() - 3) < 0.3,
    "outside_sampler": lambda scope, _: (
        abs(np.median(scope["sampler"].get_chain()[-50:, :, 0]) - 5) < 1
    ),
    "physical_priors": holds_the_truth,
    "poissonian": lambda _, output: 10 < numbers(r"dif.norm[^\d]*", output)[0] < 16,
    "pulsars": lambda scope, _: np.isfinite(scope["posterior"].log_evidence),
    "square_grid": holds_the_truth,
}


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_example(script, request, tmp_path, monkeypatch, capsys):
    needed = re.search(r'needs="(\w+)"', script.read_text(encoding="utf-8"))
    data = ["--data-dir", str(request.getfixturevalue("shared") / needed[1])] if needed else []
    monkeypatch.setattr(sys, "argv", [script.name, "--quick", "--out", str(tmp_path), *data])
    monkeypatch.syspath_prepend(script.parent)
    scope = runpy.run_path(str(script), run_name="__main__")
    output = capsys.readouterr().out
    assert CHECKS[script.stem](scope, output) and "nan" not in output.lower(), output
    if script.stem == "galactic_center":
        assert len(list(tmp_path.glob("*.pdf"))) == 4
