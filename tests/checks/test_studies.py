"""Ensembles, significances and tests of the background, with their commands and the page."""

import html
import json
import re
import shutil
import signal
import subprocess
import time

import numpy as np
import polars as pl
import pytest
from scipy import stats

import nptf_rs as nptf
from nptf_rs import InputError, LogUniform, Model, PointSources, Poissonian, Uniform, checks, plots
from nptf_rs.cli import main
from support import (
    COMMAND,
    TOY_TOML,
    TRUTH,
    environment,
    flat_sky,
    run,
    toy_likelihood,
    write_toy_fit,
)
from workloads import ROOT

LIGHT = {"live_points": 10, "effective_samples": 100, "progress": False}
SLOPE = np.linspace(0, 2, 60)


def smooth_fit(**components):
    components = components or {"flat": Poissonian(np.ones(60), Uniform(2, 6))}
    return nptf.Likelihood(flat_sky(np.zeros(60)), Model(components))


@pytest.mark.slow
def test_ranks_are_uniform_over_the_prior():
    result = checks.ensemble(smooth_fit(), skies=60, **LIGHT)
    ranks = result.table.filter(name="flat.norm")["rank"]
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3 and result.failed == 0
    row = result.summary().row(0, named=True)
    assert row["coverage_68"] == np.mean(np.abs(ranks.to_numpy() - 0.5) < 0.34)
    assert abs(row["bias"]) < 4 * row["bias_error"] < 0.2
    assert len(plots.ensemble(result).axes) == 6


@pytest.mark.slow
def test_another_model_shows_its_bias():
    parts = {"flat": Poissonian(np.ones(60), Uniform(2, 6)), "slope": Poissonian(SLOPE, 1)}
    other = Model(flat=parts["flat"], extra=Poissonian(np.arange(60) % 2, Uniform(0, 1e-3)))
    result = checks.ensemble(smooth_fit(**parts), [3], fit=other, skies=6, correct=False, **LIGHT)
    rows = {row["name"]: row for row in result.summary().iter_rows(named=True)}
    assert (
        rows["flat.norm"]["bias"] == pytest.approx(1, abs=0.4)
        and rows["flat.norm"]["coverage_68"] == 0
    )
    assert rows["extra.norm"]["bias"] is None and 0 < rows["extra.expected_counts"]["bias"] < 0.03
    with pytest.raises(InputError, match="same bins, pixels and masks"):
        checks.ensemble(smooth_fit(), fit=toy_likelihood())
    with pytest.raises(InputError, match=r"unknown option.*'live_point'"):
        checks.ensemble(smooth_fit(), live_point=5)


@pytest.mark.slow
def test_truths_come_from_a_posterior(toy_run):
    table = checks.ensemble(toy_run[0], skies=2, **LIGHT).table
    truths = table.filter(name="flat.norm")["truth"]
    assert truths.n_unique() == 2 and set(truths) <= set(toy_run[0].samples["flat.norm"])


@pytest.mark.slow
def test_a_study_is_extended_and_refuses_other_inputs(tmp_path):
    whole = checks.ensemble(smooth_fit().with_threads(2), skies=5, **LIGHT).table
    checks.ensemble(smooth_fit().with_threads(1), skies=2, out=tmp_path, **LIGHT)
    assert checks.ensemble(smooth_fit(), skies=5, out=tmp_path, **LIGHT).table.equals(whole)
    assert pl.read_parquet(tmp_path / "skies.parquet").equals(whole)
    with pytest.raises(nptf.RunError, match="inputs differ: seed, truth"):
        checks.ensemble(smooth_fit(), [3], seed=1, skies=5, out=tmp_path, **LIGHT)
    assert (
        checks.ensemble(smooth_fit(), [3], skies=1, out=tmp_path, overwrite=True, **LIGHT).table[
            "truth"
        ][0]
        == 3
    )


@pytest.mark.parametrize("is_finished", [True, False])
def test_a_stored_study_is_read_whole(is_finished, tmp_path):
    shutil.copytree(ROOT / "tests" / "stored" / "study_1", out := tmp_path / "study")
    stored = pl.read_parquet(out / "skies.parquet")
    if not is_finished:
        (out / "skies.parquet").unlink()
    table = checks.ensemble(smooth_fit(), skies=4, out=out, **LIGHT).table
    assert table["sky"].max() == 3 and table.head(stored.height).equals(stored)


@pytest.mark.slow
def test_a_killed_study_resumes_on_two_ranks_with_the_same_result(tmp_path):
    np.save(tmp_path / "ones.npy", np.ones(48))
    (fit := tmp_path / "fit.toml").write_text(
        'data = { counts = "ones.npy", exposure = 1 }\n'
        'poissonian.flat = { template = "ones.npy", norm = { uniform = [2, 6] } }\n'
        "sampler = { seed = 1, live_points = 10, effective_samples = 100 }\n",
        encoding="utf-8",
    )
    command = [*COMMAND, "ensemble", str(fit), "--skies", "40", "--threads", "1", "--out"]
    with subprocess.Popen([*command, tmp_path / "killed"], env=environment()) as process:
        while not (tmp_path / "killed" / "study.npz").exists() and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGKILL)
    assert "coverage_68" in run([*command, tmp_path / "killed"], ranks=2).stdout
    whole = checks.ensemble(nptf.load_fit(fit), skies=40, seed=1, **LIGHT).table
    assert pl.read_parquet(tmp_path / "killed" / "skies.parquet").equals(whole)
    assert (tmp_path / "killed" / "ensemble.png").exists()


def nested_pair(counts):
    flat = Poissonian(np.ones(60), Uniform(1, 9))
    richer = smooth_fit(flat=flat, slope=Poissonian(SLOPE, Uniform(0, 3))).with_counts(counts)
    return richer.with_model(richer.model.without("slope")), richer


@pytest.mark.slow
def test_p_values_are_uniform_under_the_simpler_model():
    rng, options = np.random.default_rng(1), {"skies": 9, "starts": 1, "progress": False}
    results = [
        checks.significance(*nested_pair(rng.poisson(4, 60)), seed=s, **options) for s in range(60)
    ]
    fifths = np.bincount([round(10 * one.p_value - 1) // 2 for one in results], minlength=5)
    assert stats.chisquare(fifths).pvalue > 1e-3
    # Half of the skies put the slope at its bound, and the others follow χ².
    statistics = np.concatenate([one.simulated for one in results])
    assert np.mean(statistics > 2.71) == pytest.approx(0.05, abs=0.03)


def test_a_clear_preference_is_a_limit():
    pair = nested_pair(np.random.default_rng(2).poisson(2 + 3 * SLOPE))
    result = checks.significance(*pair, skies=19, progress=False)
    assert result.statistic == pytest.approx(nptf.test_statistic(*pair), abs=1e-3)
    assert (
        result.is_limit
        and result.p_value == 0.05
        and result.sigma == pytest.approx(1.645, abs=1e-3)
    )
    assert "p ≤ 0.05" in repr(result) and plots.significance(result).lines
    with pytest.raises(InputError, match="different counts"):
        checks.significance(pair[0], pair[1].with_counts(np.ones(60)))


Y, X = np.mgrid[-1:1:48j, -1:1:48j]


def fit_of_a_grid(truth, seed):
    """The model has a flat background and sources, whatever the true background is."""
    sky = nptf.Sky(np.zeros(X.shape), 1, pixel_area=np.radians(0.5) ** 2)
    sources = PointSources(np.ones(X.shape), LogUniform(1e-3, 0.1), [4, 0], [12])
    model = Model(gas=Poissonian(np.ones(X.shape), Uniform(5, 15)), sources=sources)
    likelihood = nptf.Likelihood(
        sky, model, nptf.psf.gaussian(0.2, pixel_size=0.5) if seed < 0 else None
    )
    true = likelihood.with_model(Model(gas=Poissonian(10 * truth), sources=sources))
    counts = nptf.simulate(true, {"sources.norm": 0.01}, seed=abs(seed))
    return nptf.sample(likelihood.with_counts(counts), seed=1, **LIGHT)


@pytest.mark.slow
def test_a_right_background_passes_at_its_level():
    chances = [
        checks.background_test(fit_of_a_grid(1 + 0 * X, s), skies=39).p_value for s in range(12)
    ]
    assert stats.kstest(chances, "uniform").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "words"),
    [
        (
            1 + 0.3 * np.sin(18 * X) * np.sin(18 * Y),
            r"structure on scales of [12]°.*Gaussian field",
        ),
        (1 + 0.08 * np.sign(Y), r"north wants more of (gas|sources) than the south.*field"),
        (1 + 0.08 * np.sign(X), "west wants more"),
    ],
)
def test_a_wrong_background_is_named(truth, words):
    result = checks.background_test(fit_of_a_grid(truth, -1))
    assert not result.passed and re.search(words, result.verdict)
    assert result.p_value == result.table["global_p_value"].min() >= result.table["p_value"].min()
    assert len(plots.background(result).axes) == 2


@pytest.mark.parametrize(
    ("frame", "north"), [("galactic", "north"), ("equatorial", "Galactic north")]
)
def test_a_half_is_called_galactic_on_a_map_in_another_frame(frame, north):
    flat = np.ones(12 * 8**2)
    blank = nptf.Sky(0 * flat, 1, frame=frame)
    is_north = blank.geometry.galactic_angles()[0] < np.pi / 2
    sky = nptf.Sky(np.random.default_rng(1).poisson(100 + 20 * is_north), 1, frame=frame)
    likelihood = nptf.Likelihood(sky, Model(gas=Poissonian(flat, Uniform(50, 200))))
    verdict = checks.background_test(nptf.sample(likelihood, seed=1, **LIGHT), skies=39).verdict
    assert f"The {north} wants more of gas than the south" in verdict


@pytest.mark.slow
def test_the_commands_and_the_page(tmp_path, capsys):
    label = "<script>alert('x')</script> & \"源\""
    text = TOY_TOML.replace("[sources.sources]", f"[sources.'<i>ps']\nlabel = '''{label} '''")
    fit, out = (
        write_toy_fit(tmp_path, text + '[psf]\nkind = "gaussian"\nsigma = 2\n'),
        tmp_path / "<b>",
    )

    def command(*words, status=0):
        assert main([str(word) for word in words]) == status
        return capsys.readouterr().out

    printed = command("run", fit, "--out", out, "--no-correct", "--no-background-test")
    assert "corrected_q16" not in printed and "not corrected" in printed
    assert "not corrected" in (out / "report.html").read_text("utf-8")
    printed = command("run", fit, "--out", out, "--full")
    verdict = json.loads((out / "background.json").read_text(encoding="utf-8"))["verdict"]
    assert "corrected_q16" in printed and verdict in " ".join(printed.split("\n"))
    assert command("summary", out, "--full") in printed
    assert nptf.load(out).is_corrected and (out / "triangle.png").exists()
    command("diagnose", fit, out)
    page = (out / "report.html").read_text("utf-8")
    assert html.escape(label) in page and html.escape(verdict) in page
    assert not re.search(r"<(script|i|b|link)\b", page)
    assert re.findall(r'src="(.{10})', page) == ["data:image"] * 8

    printed = command(
        "significance", fit, "--without", "<i>ps", "--skies", 9, "--out", tmp_path / "p"
    )
    assert "p ≤ 0.1" in printed and (tmp_path / "p" / "significance.png").exists()
    command("significance", fit, status=2)
    truth = {name.replace("sources", "<i>ps"): value for name, value in TRUTH.items()}
    (tmp_path / "truth.json").write_text(json.dumps(truth), encoding="utf-8")
    for source in (tmp_path / "truth.json", out):
        words = ["--skies", 1, "--no-correct", "--overwrite", "--out", tmp_path / "e"]
        assert "1 of 1 scans" in command(
            "ensemble", fit, "--truth", source, "--fit-with", fit, *words
        )
    command("ensemble", fit, "--truth", "nowhere", status=2)
