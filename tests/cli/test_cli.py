"""The commands and the TOML file."""

import json
import os
import subprocess

import healpy
import numpy as np
import pytest

import nptf_rs as nptf
import workloads
from nptf_rs import _core
from nptf_rs.cli import main
from nptf_rs.fit_file import read_fit
from support import COMMAND, TOY_TOML, TRUTH, environment, run, toy_likelihood, write_toy_fit

PLOTS = {"source_counts.png", "flux_fractions.png", "maps.png", "triangle.png"}


def command(capsys, *words, status=0):
    assert main([str(word) for word in words]) == status
    return capsys.readouterr()


@pytest.mark.slow
def test_version():
    assert (
        run([*COMMAND, "--version"]).stdout
        == f"nptf-rs {nptf.__version__} ({_core.instruction_sets()[0]})\n"
    )


@pytest.mark.slow
def test_demo_recovers_its_truth(tmp_path, capsys):
    output = command(capsys, "demo", "--out", tmp_path).out
    assert "simulated" in output and "truth" in output
    assert PLOTS | {"summary.json", "samples.parquet"} <= {path.name for path in tmp_path.iterdir()}
    posterior = nptf.load(tmp_path)
    assert posterior.is_trusted
    for name, value in json.loads((tmp_path / "truth.json").read_text(encoding="utf-8"))[
        "truth"
    ].items():
        assert 0.0005 < (posterior.samples[name] < value).mean() < 0.9995


@pytest.mark.slow
def test_every_command_on_a_fit_with_hostile_names(tmp_path, capsys, monkeypatch):
    text = TOY_TOML.replace(
        "[sources.sources]", "[sources.\"../../_x $\"]\nlabel = '_$\\frac{$ 源'"
    )
    text += '[inject.poissonian.flat]\ntemplate = "flat.npy"\nexpected_counts = 700\n'
    fit, out = write_toy_fit(tmp_path / "données 数据", text), tmp_path / "a" / "b" / "runs" / "fit"
    out.parent.parent.mkdir(parents=True)
    monkeypatch.chdir(out.parent.parent)
    assert "A call takes" in command(capsys, "check", fit).out
    before = set(tmp_path.rglob("*"))
    printed = command(capsys, "run", fit).out
    assert all(
        path.is_relative_to(out) or path == out.parent for path in set(tmp_path.rglob("*")) - before
    )
    assert {path.name for path in out.iterdir()} >= PLOTS
    assert command(capsys, "summary", out).out in printed
    assert (
        len(
            command(
                capsys, "plot", out, "--out", tmp_path / "svg", "--format", "svg"
            ).out.splitlines()
        )
        == 6
    )
    assert "least likely" in command(capsys, "diagnose", fit, out).out
    assert "recovered" in command(capsys, "inject", fit, "--quiet").out
    best = command(
        capsys, "fit", fit, "--upper-limit", "flat.norm", "--profile", "flat.norm", 2, 4
    ).out
    assert "flat.norm < 3." in best and "test_statistic" in best
    assert "inputs differ: seed" in command(capsys, "run", fit, "--seed", 2, status=1).err
    assert "log_bayes_factor" in command(capsys, "compare", out, out).out
    assert "not a run folder" in command(capsys, "summary", tmp_path, status=2).err


@pytest.mark.slow
def test_a_run_draws_its_report_although_its_reader_has_left(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    words = [*COMMAND, "run", write_toy_fit(tmp_path), "--out", tmp_path / "run", "--quiet"]
    with open(writer, "wb") as pipe:
        result = subprocess.run(words, stdout=pipe, env=environment(PYTHONUNBUFFERED="1"))
    assert result.returncode == 141
    assert PLOTS | {"report.html"} <= {path.name for path in (tmp_path / "run").iterdir()}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_toml_however_it_was_saved(encoding, tmp_path):
    fit = write_toy_fit(tmp_path)
    (tmp_path / "ü").mkdir()
    (tmp_path / "flat.npy").rename(tmp_path / "ü" / "平.npy")
    fit.write_bytes(
        TOY_TOML.replace('"flat.npy"', "'ü\\平.npy'").replace("\n", "\r\n").encode(encoding)
    )
    assert read_fit(fit).likelihood(TRUTH) == toy_likelihood(TRUTH)(TRUTH)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "exposure =",
            "exposur =",
            "line 3, data.exposur: unknown key. The nearest valid key is 'exposure'",
        ),
        ("[mask]", "[masks]", "line 5, masks: unknown key. The nearest valid key is 'mask'"),
        ("band = 5", 'band = "5"', "line 6, mask.band: expected a number, not '5'"),
        ("band = 5", "band = true", "mask.band: expected a number"),
        ("band = 5", "band = 90.5", "every pixel is masked"),
        ("band = 5", "band = ", "not valid TOML"),
        (
            "log_uniform",
            "loguniform",
            "line 14, sources.sources.norm.loguniform: unknown key. The "
            "nearest valid key is 'log_uniform'",
        ),
        (
            "[0, 10]",
            "[10, 0]",
            "line 10, poissonian.flat.norm: this parameter: the prior "
            "Uniform(low=10.0, high=0.0) is reversed",
        ),
        ("{ uniform = [0, 10] }", "[0, 10]", "poissonian.flat.norm: expected a number or a prior"),
        (
            "[3.5, 0.5]",
            '[3.5, "x"]',
            "line 15, sources.sources.indices.2: expected a number or a table",
        ),
        ("[3.5, 0.5]", "[0.5, 0.5]", "sources.index_1 = 0.5 lies outside"),
        ("{ uniform = [0, 10] }", '{ shared = "n" }', "unknown entry of [parameters] 'n'"),
        ('"shape.npy"', '"nowhere.npy"', "line 13, sources.sources.template: cannot read"),
        ('"shape.npy"', '"a\\u0000b"', "cannot read"),
        ('"shape.npy"', '{ shape = "nfw" }', "The nearest is 'nfw_squared'"),
        ('template = "flat.npy"\n', "", "poissonian.flat: the key 'template' is missing"),
        ("seed = 1", "seed = 1.5", "sampler.seed: expected a whole number"),
        ("seed = 1", "seed = -1", "line 19, sampler.seed: a seed cannot be negative"),
        ("live_points = 50", "live_points = 1", "live_points must be a whole number from 5"),
        (
            "[sampler]",
            '[psf]\nkind = "king"\nsigma = 1\n[sampler]',
            "psf: the key 'gamma' is missing",
        ),
        (
            "[sampler]",
            "[bins.a.mask]\nbend = 2\n[sampler]",
            "line 19, bins.a.mask.bend: unknown key",
        ),
        ("band = 5", "band = []\n[bins.a.mask]\nring = {}", "line 6, mask.band: expected a number"),
    ],
)
def test_a_mistake_gets_one_line_with_its_place(old, new, message, tmp_path, capsys):
    error = command(
        capsys, "check", write_toy_fit(tmp_path, TOY_TOML.replace(old, new)), status=2
    ).err
    assert message in error and error.count("\n") == 1


def test_mixed_orderings_and_an_equatorial_frame(tmp_path):
    fit, expected = write_toy_fit(tmp_path), toy_likelihood(TRUTH)
    counts, shape = (
        healpy.reorder(np.load(tmp_path / f"{name}.npy"), r2n=True) for name in ("counts", "shape")
    )
    healpy.write_map(tmp_path / "counts.fits", counts, nest=True, dtype=np.int32)
    np.savetxt(tmp_path / "shape.txt", shape)
    text = TOY_TOML.replace("counts.npy", "counts.fits").replace(
        '"shape.npy"', '{ file = "shape.txt", ordering = "nested" }'
    )
    fit.write_text(text, encoding="utf-8")
    assert read_fit(fit).likelihood(TRUTH) == expected(TRUTH)
    healpy.write_map(tmp_path / "flat.fits", np.ones(768), coord="C", dtype=float)
    fit.write_text(text.replace("flat.npy", "flat.fits"), encoding="utf-8")
    assert np.array_equal(
        read_fit(fit).likelihood.sky.mask, nptf.masks.band(8, 5, frame="equatorial")
    )


def test_bins_shared_parameters_and_physical_norms(tmp_path):
    text = """
[data]
counts = "counts.npy"
exposure = 1e10
[mask]
longitudes = [170, -10]
discs = [{ lon = 200, lat = 10, radius = 15 }]
[parameters]
slope = { normal = [3, 0.5, 2.1, 6] }
[shared_flux.excess]
total = { log_uniform = [1e-8, 1e-6] }
source_fraction = { uniform = [0, 1] }
[poissonian.glow]
template = { shape = "nfw_squared", gamma = 1.2, smooth = true }
shared_flux = "excess"
[sources.halo]
template = { shape = "nfw_squared", gamma = 1.2 }
shared_flux = "excess"
indices = [{ shared = "slope" }, 0]
breaks = [10]
spectrum = { index = { uniform = [1, 3] }, reference = [1, 9] }
[bins.low]
energies = [1, 3]
psf = { kind = "gaussian", sigma = 3 }
[bins.high]
energies = [3, 9]
psf = { kind = "profile", radii = [0, 2, 5], densities = [1, 0.3, 0] }
data.exposure = 2e10
sources.halo.breaks = [{ uniform = [5, 20] }]
[bins.high.sources.extra]
template = "shape.npy"
sources_above = { flux = 1e-9, number = { uniform = [0, 50] } }
indices = [3, 1, 0]
breaks = [1e-9, 0.1]
break_units = "flux"
relative_breaks = true
[joint]
shared = ["halo.spectral_index"]
same_sources = false
"""
    joint = read_fit(write_toy_fit(tmp_path, text)).likelihood
    names = "excess.flux excess.source_fraction slope halo.spectral_index"
    names += " high.halo.break_1 high.extra.number"
    assert joint.parameter_names == tuple(names.split())
    assert [part.mean_exposure for part in joint.bins.values()] == [1e10, 2e10]
    assert np.array_equal(
        joint.bins["low"].sky.mask,
        nptf.masks.outside_longitudes(8, 170, -10) | nptf.masks.discs(8, 200, 10, 15),
    )
    assert np.isfinite(joint(joint.prior_transform(np.full(6, 0.5))))


def test_the_example_file_is_the_papers_analysis(shared):
    likelihood = read_fit(
        workloads.ROOT / "examples" / "galactic_center.toml", shared / "fermi"
    ).likelihood
    reference, theta = (
        workloads.likelihood("galactic_center"),
        workloads.WORKLOADS["galactic_center"]["benchmark_theta"],
    )
    assert likelihood.priors == reference.priors
    assert nptf.Likelihood(
        likelihood.sky, likelihood.model, reference.psf, exposure_groups=likelihood.exposure_groups
    )(theta) == pytest.approx(reference(theta), rel=1e-13)
