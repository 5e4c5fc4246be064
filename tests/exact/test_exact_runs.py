"""The exact fit as users meet it: when it is chosen, its result, its folder and its factors."""

import json
import sys

import numpy as np
import pytest
from astropy.wcs import WCS

import exact_calibration as small
import nptf_rs as nptf
from exact_calibration import counts, on_image
from nptf_rs import PointSources, Poissonian, Uniform, laws
from nptf_rs.cli import main
from nptf_rs.exact import chains
from support import COMMAND, FERMI_TABLE, TRUTH, run, run_script, toy_likelihood

LIGHT = {
    "seed": 1,
    "live_points": 30,
    "effective_samples": 200,
    "progress": False,
    "background_test": False,
}
FLAT = np.ones((16, 16))
FIT = """\
[data]
counts = "counts.npy"
exposure = 1e10
pixel_size = 0.1

[psf]
kind = "gaussian"
sigma = 0.07

[poissonian.smooth]
template = "flat.npy"
norm = { uniform = [0, 2] }

[sampler]
seed = 1
live_points = 30
effective_samples = 200

[sources.even]
template = "flat.npy"
expected_counts = { uniform = [0, 900] }
indices = [5, 0]
breaks = [12]
"""
PATCH = """
[sources.patch]
template = "patch.npy"
expected_counts = { uniform = [0, 200] }
indices = [5, 0]
breaks = [12]
"""


def simulated(empty, seed=1):
    theta = empty.prior_transform(np.full(empty.ndim, 0.5))
    return empty.with_counts(nptf.simulate(empty, theta, seed=seed))


def plain(sigma=0.7, **more):
    sources = PointSources(FLAT, counts(0, 900), [5, 0], [12])
    return on_image(
        16, sigma, **{"smooth": Poissonian(FLAT, Uniform(0, 2)), "even": sources} | more
    )


@pytest.fixture
def files(tmp_path, monkeypatch):
    home = tmp_path / "project"
    home.mkdir()
    maps = {
        "counts": simulated(plain()).sky.counts.reshape(16, 16),
        "flat": FLAT,
        "patch": np.triu(FLAT),
    }
    for name, values in maps.items():
        np.save(home / f"{name}.npy", values)
    (home / "simple.toml").write_text(FIT, encoding="utf-8")
    (home / "rich.toml").write_text(FIT + PATCH, encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    return home


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (small.few_bright, "a few bright sources"),
        (small.unequal_psfs, "PSFs are too unequal"),
        pytest.param(small.short_field, "as short as a source", marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore::nptf_rs.FitWarning")
def test_sample_turns_to_it_where_the_correction_fails(make, reason):
    likelihood = simulated(make())
    options = LIGHT | {"live_points": None if likelihood.space.fields else 30}
    posterior = nptf.sample(likelihood, **options)
    assert posterior.is_exact and posterior.is_trusted and reason in posterior.notes[-1]
    assert not nptf.sample(likelihood, **options, exact=False).is_exact
    assert not nptf.sample(likelihood, **options, correct=False).is_corrected


@pytest.mark.filterwarnings("ignore::nptf_rs.FitWarning")
def test_three_spectra_are_fitted_exactly():
    shares = {"a": (0.8, 0.1, 0.1), "b": (0.1, 0.8, 0.1), "c": (0.1, 0.1, 0.8)}
    bins = {}
    for band in range(3):
        parts = {
            name: PointSources(
                FLAT, counts(0, 600), law=laws.LogNormal(20, 0.1), spectrum=own[band]
            )
            for name, own in shares.items()
        }
        bins[f"band_{band}"] = on_image(16, 0.5, smooth=Poissonian(FLAT, Uniform(0, 1)), **parts)
    empty = nptf.JointLikelihood(bins, list(shares))
    truth = dict.fromkeys(empty.parameter_names, 0.3) | {
        "a.counts": 50,
        "b.counts": 200,
        "c.counts": 400,
    }
    likelihood = empty.with_counts(nptf.simulate(empty, truth, seed=1))
    posterior = nptf.sample(likelihood, **LIGHT)
    assert posterior.is_exact and posterior.is_trusted
    for name, value in truth.items():
        assert abs(posterior.samples[name].mean() - value) < 3.5 * posterior.samples[name].std()
    # The scan alone cannot tell c from the smooth light.
    assert posterior.samples["c.counts"].std() < 110 and not posterior.uncorrected.is_trusted
    with pytest.raises(nptf.InputError, match="more than two spectra"):
        nptf.fit(likelihood)


def test_many_sources_are_left_to_the_correction():
    posterior = nptf.sample(simulated(plain()), **LIGHT)
    assert posterior.is_corrected and not posterior.is_exact
    with pytest.raises(nptf.InputError, match="exact=True"):
        posterior.source_map()


def test_what_it_cannot_fit_is_refused(monkeypatch):
    with pytest.raises(nptf.InputError, match="only a table"):
        nptf.sample(toy_likelihood(TRUTH, psf=FERMI_TABLE), exact=True)
    monkeypatch.setattr("nptf_rs.exact.resolution.MAX_SOURCES", 5)
    with pytest.raises(nptf.InputError, match="the limit is 5"):
        nptf.sample(simulated(plain()), exact=True, **LIGHT)


def test_a_seed_gives_one_result_on_any_threads():
    one, two = (
        nptf.sample(simulated(plain()).with_threads(n), exact=True, **LIGHT) for n in (1, 2)
    )
    assert np.array_equal(one.theta, two.theta) and one.source_draws().equals(two.source_draws())


@pytest.mark.parametrize("kind", ["image", "wcs", "ring", "nested"])
def test_a_bright_source_is_found_where_it_is(kind, tmp_path):
    import healpy
    from astropy.io import fits

    shape, pixel = ((16, 16), 16 * 5 + 9) if kind in ("image", "wcs") else ((3072,), 1234)
    spot, options, expected = np.zeros(shape), {}, (9, 5)
    spot.flat[pixel] = 1
    if kind == "wcs":
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt = (
            ["RA---TAN", "DEC--TAN"],
            [200, -30],
            [-0.1, 0.1],
        )
        fits.writeto(tmp_path / "map.fits", 0 * spot, wcs.to_header())
        sky, expected = (
            nptf.Sky(nptf.read_map(tmp_path / "map.fits"), 1e10),
            wcs.pixel_to_world_values(9, 5),
        )
    elif kind == "image":
        sky = nptf.Sky(0 * spot, 1e10, pixel_area=np.radians(0.1) ** 2)
    else:
        sky, options = (
            nptf.Sky(0 * spot, 1e10, nest=kind == "nested", frame="equatorial"),
            {"nest": kind == "nested"},
        )
        expected = healpy.pix2ang(16, pixel, lonlat=True, **options)
    side = 3.66 if sky.nside else 0.1
    beam = nptf.psf.gaussian(0.7 * side, **({"nside": 16} if sky.nside else {"pixel_size": 0.1}))
    squares = (
        np.sum((np.indices(shape) - np.reshape([5, 9], (2, 1, 1))) ** 2, axis=0)
        if len(shape) == 2
        else None
    )
    if squares is None:
        vectors = np.transpose(healpy.pix2vec(16, np.arange(3072), **options))
        squares = np.sum((vectors - vectors[pixel]) ** 2, axis=1) / np.radians(side) ** 2
    # A pixel's own width adds to the PSF's.
    light = np.exp(-squares / 2 / (0.7**2 + 1 / 12))
    light /= light.sum()
    sky = sky.with_counts(np.random.default_rng(0).poisson(0.3 + 1000 * light))
    sources = PointSources(1 + 0 * spot, counts(0, 5000), law=laws.LogNormal(800, 0.3))
    model = nptf.Model(smooth=Poissonian(1 + 0 * spot, Uniform(0, 1)), sources=sources)
    posterior = nptf.sample(nptf.Likelihood(sky, model, beam), exact=True, **LIGHT)
    draws = posterior.source_draws()
    assert draws.columns == ["draw", "population", "lon", "lat", "counts", "flux"]
    assert draws.height == pytest.approx(draws["draw"].n_unique(), rel=0.05)
    place = draws["lon"].median(), draws["lat"].median()
    assert place == pytest.approx(np.ravel(expected), abs=0.15 * (1 if kind == "image" else side))
    assert draws["counts"].median() == pytest.approx(1000, rel=0.12)
    assert np.allclose(draws["flux"], draws["counts"] / 1e10)
    assert np.nanargmax(posterior.source_map()) == pixel


def test_a_finished_run_is_made_exact_in_its_folder(files, capsys):
    command = ["run", str(files / "simple.toml"), "--quiet", "--out", "runs/simple"]
    assert main(command) == 0
    quick = nptf.load("runs/simple")
    assert main([*command, "--exact"]) == 0
    printed, exact = capsys.readouterr().out.split("% of the photons")[-1], nptf.load("runs/simple")
    assert "This fit is exact" in printed and "ln Z =" not in printed and "nan" not in printed
    assert exact.is_exact and exact.is_trusted and exact.background == exact.background is not None
    assert np.isnan(exact.log_evidence) and exact.uncorrected.log_evidence == quick.log_evidence
    assert exact.source_draws().height and np.nansum(exact.source_map()) > 100
    assert nptf.correct(exact) is exact and not (exact.folder / "checkpoint.npz").exists()
    assert "The exact fit ran 4 chains" in (exact.folder / "report.html").read_text(
        encoding="utf-8"
    )
    assert json.loads((exact.folder / "summary.json").read_bytes())["log_evidence"] is None
    assert exact.to_arviz().posterior.sizes["chain"] == 4

    likelihood = nptf.load_fit(files / "simple.toml")
    assert (
        nptf.sample(likelihood, exact.folder, **LIGHT).source_draws().equals(exact.source_draws())
    )
    again = nptf.sample(likelihood, exact.folder, exact=False, **LIGHT)
    assert again.samples.equals(quick.samples) and nptf.load(exact.folder).is_exact


def test_compare_finds_the_fits_and_keeps_the_factor(files, capsys, monkeypatch):
    for name in ("simple", "rich"):
        fit = nptf.load_fit(files / f"{name}.toml")
        nptf.sample(fit, f"bare/{name}", correct=False, **LIGHT)
        assert (
            main(
                [
                    "run",
                    str(files / f"{name}.toml"),
                    "--quiet",
                    "--no-correct",
                    "--no-background-test",
                ]
            )
            == 0
        )
    # The folder has the text of a file that has been edited since.
    (files / "rich.toml").rename(files / "moved.toml")
    (files / "rich.toml").write_text(FIT, encoding="utf-8")
    row = nptf.compare("runs/simple", "runs/rich", progress=False).row(1, named=True)
    assert row["kind"] == "exact" and row["trusted"] and row["log_bayes_factor_error"] < 0.15
    named = nptf.compare(
        "bare/simple",
        "bare/rich",
        fits=[files / "simple.toml", files / "moved.toml"],
        seed=5,
        progress=False,
    )
    assert named["log_bayes_factor"][1] == pytest.approx(row["log_bayes_factor"], abs=0.4)

    monkeypatch.setattr(chains.Runner, "advanced", None)
    assert (
        nptf.compare("runs/rich", "runs/simple")["log_bayes_factor"][1] == -row["log_bayes_factor"]
    )
    capsys.readouterr()
    assert main(["compare", "runs/simple", "runs/rich"]) == 0
    assert " exact " in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("change", ["smooth part", "law", "PSF"])
def test_factors_add_up_around_a_loop(change):
    first = simulated(plain(), seed=3)
    second = {
        "smooth part": lambda: plain(smooth=Poissonian(FLAT + np.triu(FLAT) / 3, Uniform(0, 1.5))),
        "law": lambda: plain(
            even=PointSources(FLAT, counts(0, 900), law=laws.LogNormal(Uniform(3, 12), 0.2))
        ),
        "PSF": lambda: plain(0.6),
    }[change]().with_counts(first.sky.counts)
    fits = first, second, first.with_model(first.model.without("even"))
    runs = [nptf.sample(fit, correct=False, **LIGHT) for fit in fits]
    loop = np.array(
        [
            nptf.compare(runs[i - 1], runs[i], exact=True, progress=False).row(1)[3:5]
            for i in range(3)
        ]
    )
    assert abs(loop[:, 0].sum()) < 3.5 * np.linalg.norm(loop[:, 1]) and loop[0, 0] > 10


@pytest.mark.filterwarnings("ignore::nptf_rs.FitWarning")
def test_a_prior_outside_the_domain_counts_against_its_model():
    simpler = simulated(plain())
    # It gives no light to speak of, and two thirds of its prior have the breaks out of order.
    idle = PointSources(FLAT, nptf.ExpectedCounts(1e-3), [5, 1, 0], [10, Uniform(1, 28)])
    fits = simpler, simpler.with_model(nptf.Model(simpler.model, idle=idle))
    runs = [nptf.sample(fit, correct=False, **LIGHT) for fit in fits]
    factor = nptf.compare(*runs, progress=False)["log_bayes_factor"][1]
    assert factor == pytest.approx(np.log(1 / 3), abs=0.1)


KILLED = """
import os, signal, sys
from nptf_rs.cli import main
from nptf_rs.exact.chains import Runner
usual, left = Runner.advanced, 12
def advanced(self, *arguments):
    global left
    if (left := left - 1) == 0:
        os.kill(os.getpid(), signal.SIGKILL)
    return usual(self, *arguments)
Runner.advanced = advanced
main(sys.argv[1:])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="signals and MPI")
@pytest.mark.parametrize(("before", "after"), [(1, 2), (2, 3)])
def test_a_killed_chain_resumes_on_other_ranks_and_loses_nothing(files, before, after):
    fit = files / "simple.toml"
    fit.write_text(
        FIT.replace("seed = 1", "seed = 1\nexact = true\ncheckpoint_seconds = 0"), encoding="utf-8"
    )
    for folder in ("whole", "killed"):
        run([*COMMAND, "run", fit, "--out", folder, "--no-exact", "--no-background-test"])
    words = ["run", fit, "--no-background-test", "--out"]
    run([*COMMAND, *words, "whole"])
    assert run_script(KILLED, *words, "killed", ranks=before, check=False).returncode
    with np.load("killed/checkpoint.npz") as saved:
        assert max(saved[key] for key in saved if key.endswith("iterations")) > 400
    resumed = run([*COMMAND, *words, "killed"], ranks=after)
    assert ", 0 iterations" not in resumed.stderr
    whole, killed = map(nptf.load, ("whole", "killed"))
    assert killed.is_exact and np.array_equal(killed.run.theta, whole.run.theta)
    assert killed.source_draws().equals(whole.source_draws())


@pytest.mark.slow
def test_ranks_share_a_factor(files):
    for name in ("simple", "rich"):
        main(
            ["run", str(files / f"{name}.toml"), "--quiet", "--no-correct", "--no-background-test"]
        )
    shared = run([*COMMAND, "compare", "runs/simple", "runs/rich", "--seed", 2], ranks=2).stdout
    kept = nptf.compare("runs/simple", "runs/rich")["log_bayes_factor"][1]
    runs = (
        nptf.sample(nptf.load_fit(files / f"{name}.toml"), correct=False, **LIGHT)
        for name in ("simple", "rich")
    )
    assert nptf.compare(*runs, seed=2, progress=False)["log_bayes_factor"][1] == pytest.approx(
        kept, abs=0.4
    )
    assert shared.count("Each ln Bayes factor") == 1


def test_an_ensemble_can_be_exact():
    table = nptf.checks.ensemble(
        small.few_bright(), skies=2, exact=True, progress=False, refine=False
    ).table
    assert table["trusted"].all() and (table["corrected_median"] != table["median"]).all()
