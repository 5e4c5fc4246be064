"""The examples, and the code in the README and the manual."""

import functools
import re
import runpy
import sys

import numpy as np
import pytest

import nptf_rs as nptf
from parts import SKY, assert_gradient
from support import QUICK
from workloads import ROOT

SCRIPTS = sorted(path for path in (ROOT / "examples").glob("*.py") if path.stem != "common")
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*mask it for a faster fit", "ignore::FutureWarning"
)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_example(script, request, tmp_path, monkeypatch, capsys):
    needed = re.search(r'needs="(\w+)"', script.read_text(encoding="utf-8"))
    data = ["--data-dir", str(request.getfixturevalue("shared") / needed[1])] if needed else []
    monkeypatch.setattr(sys, "argv", [script.name, "--quick", "--out", str(tmp_path), *data])
    monkeypatch.syspath_prepend(script.parent)
    runpy.run_path(str(script), run_name="__main__")
    output = capsys.readouterr().out
    assert re.search(r"\d\.\d", output) and "nan" not in output.lower()
    if script.stem == "galactic_center":
        assert output.count("Bayes factor") == 2 and len(list(tmp_path.glob("*.pdf"))) == 4


def run_page(page):
    exec(
        "\n".join(
            re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)
        ),
        scope := {"__name__": __name__},
    )
    return scope


@pytest.mark.slow
def test_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = run_page("README.md")
    for name, value in scope["truth"].items():
        assert 0.0005 < (scope["posterior"].samples[name] < value).mean() < 0.9995


@pytest.mark.slow
def test_tutorial(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fermi_data").symlink_to(shared / "fermi")
    (tmp_path / "fermi_573_weeks").symlink_to(shared / "fermi_573_weeks")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    sample = functools.partial(nptf.sample, live_points=40, refine=False, progress=False)

    def rough(likelihood, **options):
        # The second part's scans take minutes, so they end at once.
        return sample(likelihood, tolerance=1e9 if likelihood.ndim > 14 else 0.5, **options)

    monkeypatch.setattr(nptf, "sample", rough)
    scope = run_page("docs/tutorial.md")
    assert scope["comparison"]["log_bayes_factor"][1] > 20
    sizes = [len(run.best_theta) for pair in scope["runs"].values() for run in pair.values()]
    assert sizes == [17, 26, 26, 35]


@pytest.mark.slow
def test_the_lat_page(shared, tmp_path, monkeypatch):
    pytest.importorskip("gammapy")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lat_10_gev").symlink_to(shared / "lat_10_gev")
    scope = run_page("docs/lat.md")
    posterior, fluxes = scope["posterior"], scope["catalog"].fluxes(scope["mask"])
    assert posterior.is_trusted
    assert 0.3 < posterior.sources_above(1e-10)["sources"].median() / np.sum(fluxes > 1e-10) < 3


def test_the_new_shape_and_law_of_the_development_page(tmp_path):
    scope = run_page("docs/development.md")
    shape, law = scope["Slab"](nptf.Uniform(0.2, 2)), scope["Rayleigh"](nptf.Uniform(2, 9))
    model = nptf.Model(ps=nptf.PointSources(shape, nptf.SourcesAbove(1e-20, 500), law=law))
    likelihood, theta = nptf.Likelihood(SKY, model), np.array([5, 0.7])
    assert_gradient(likelihood, theta)
    photons = 500 * 5 * np.sqrt(np.pi) / 2
    assert likelihood.expected_counts(theta).sum() == pytest.approx(photons, rel=0.01)
    nptf.sample(
        likelihood.with_counts(nptf.simulate(likelihood, theta, seed=1)), tmp_path, seed=1, **QUICK
    )
    assert nptf.load(tmp_path).expected_counts()["ps"].median() == pytest.approx(photons, rel=0.1)


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [
        *nptf.__all__,
        *(
            name
            for module in (
                nptf.masks,
                nptf.templates,
                nptf.psf,
                nptf.plots,
                nptf.checks,
                nptf.shapes,
                nptf.laws,
                nptf.lat,
            )
            for name in module.__all__
        ),
    ]
    names += [
        name
        for kind in (nptf.Posterior, nptf.Likelihood, nptf.Sky, nptf.BestFit)
        for name in dir(kind)
        if name[0] != "_" and name != "assembly"
    ]
    assert [name for name in names if not re.search(rf"\b{name}\b", page)] == []
