"""The commands and the code of the README and the manual, as they are written."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import nptf_rs as nptf
import pages
from parts import SKY, assert_gradient
from support import QUICK
from workloads import ROOT

DOCS = ROOT / "docs"
START = [DOCS / f"{name}.md" for name in ("install", "idea", "first-fit")]
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(page):
    renewed, scope = pages.run(page)
    assert all(drawn.is_file() for drawn in pages.figures(page).values())
    return renewed, scope


def numbers_after(words, text):
    return [float(each) for each in re.findall(rf"{words}(-?\d+\.\d+)", text)]


@pytest.mark.slow
@pytest.mark.parametrize("page", [ROOT / "README.md", DOCS / "first-fit.md"], ids=lambda p: p.stem)
def test_a_page_gives_the_evidence_and_the_verdicts_that_it_shows(page, mirrored):
    shown, renewed = page.read_text(encoding="utf-8"), run(page)[0]
    evidence = "(?:ln Z = |runs/\\w+ +)"
    assert numbers_after(evidence, renewed) == pytest.approx(
        numbers_after(evidence, shown), abs=0.25
    )
    sources = [list(map(int, re.findall(r"^(\d+) ± ", text, re.M))) for text in (renewed, shown)]
    assert sources[0] == pytest.approx(sources[1], abs=6)
    verdicts = r"passed its checks|not to be trusted|no sign of a wrong|does not fit the data"
    verdicts += r"|BackgroundTest\(\w+| (?:yes|no) +(?:fits|fails)"
    assert re.findall(verdicts, renewed) == re.findall(verdicts, shown) != []
    # Another processor draws other skies, so a p-value has its binomial error.
    chances = (numbers_after(r"[( ]p [=≤] ", text) for text in (renewed, shown))
    for new, old in zip(*chances, strict=True):
        mean = (new + old) / 2
        assert abs(new - old) < 4 * np.sqrt(2 * mean * (1 - mean) / 199)
    assert "Sources" in min(Path("runs").glob("*/report.html")).read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_exact_fit_of_its_guide_holds_the_truth():
    counts = run(DOCS / "exact.md")[1]["posterior"].samples["stars.counts"]
    assert abs(counts.mean() - 800) < 3 * counts.std()


@pytest.mark.slow
def test_the_candidates_of_their_guide(mirrored):
    page = DOCS / "candidates.md"
    shown = int(re.search(r"(\d+) candidates, of which", page.read_text(encoding="utf-8"))[1])
    assert run(page)[1]["table"].height == pytest.approx(shown, rel=0.15)


@pytest.mark.slow
def test_the_limit_of_the_publishing_guide(mirrored):
    page, words = DOCS / "publishing.md", r"⟨σv⟩ < (\d\S+) cm"
    new, old = (
        re.search(words, own)[1] for own in (run(page)[0], page.read_text(encoding="utf-8"))
    )
    assert float(new) / float(old) == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_the_other_commands_of_the_start_run_here_or_in_ci():
    script = (ROOT / ".ci" / "run").read_text(encoding="utf-8").splitlines()
    assert "make check-install" in script
    for page in (ROOT / "README.md", *START):
        for line in pages.commands(page):
            assert line in script or not line.startswith("make")
            assert page.stem in ("README", "install") or not line.startswith("pip")
    run(DOCS / "install.md")


def test_the_start_is_short_and_every_picture_is_shown():
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in START) < 2000
    text = " ".join(
        page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *DOCS.glob("*.md")]
    )
    assert set(re.findall(r"figures/(\w+\.png)", text)) == {p.name for p in DOCS.glob("figures/*")}


@pytest.mark.slow
def test_the_notebook(mirrored):
    cells = json.loads((DOCS / "galactic_center.ipynb").read_bytes())["cells"]
    code = ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    exec("\n".join(code), scope := {})
    assert scope["posterior"].log_evidence == pytest.approx(-30958.490, abs=0.5)
    assert scope["table"]["log_bayes_factor"][1] > 30 and not scope["posterior"].background.passed
    assert Path("report.html").is_file()


@pytest.mark.slow
def test_the_lat_page(mirrored):
    scope = run(DOCS / "lat.md")[1]
    posterior, fluxes = scope["posterior"], scope["catalog"].fluxes(scope["mask"])
    assert posterior.is_trusted
    assert 0.3 < posterior.sources_above(1e-10)["sources"].median() / np.sum(fluxes > 1e-10) < 3


@pytest.mark.slow
def test_the_new_shape_and_law_of_the_development_page(tmp_path):
    scope = run(DOCS / "development.md")[1]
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
