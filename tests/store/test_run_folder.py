"""What a run folder keeps, and what it refuses."""

import errno
import io
import json
import os
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import nptf_rs as nptf
from nptf_rs.store.run_folder import RunFolder
from support import QUICK, TRUTH, toy_likelihood

STORED = Path(__file__).parents[1] / "stored"


def test_a_loaded_run_is_the_run(toy_run):
    posterior, folder = toy_run
    loaded = nptf.load(folder)
    assert loaded.summary().equals(posterior.summary()) and loaded.samples.equals(posterior.samples)
    assert loaded.source_counts("sources").equals(posterior.source_counts("sources"))
    np.testing.assert_array_equal(loaded.residual_map(), posterior.residual_map())
    assert pl.read_parquet(io.BytesIO((folder / "samples.parquet").read_bytes())).equals(
        posterior.samples
    )
    record = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    assert (record["log_evidence"], record["log_evidence_error"]) == (
        posterior.log_evidence,
        posterior.log_evidence_error,
    )
    assert (record["format_version"], record["seed"], record["versions"]["nptf-rs"]) == (
        4,
        1,
        nptf.__version__,
    )
    assert not (folder / "checkpoint.npz").exists()


def test_other_regions_need_the_right_likelihood(toy_run):
    posterior, folder = toy_run
    mask = nptf.masks.band(8, 40)
    with pytest.raises(nptf.InputError, match="pass the likelihood"):
        nptf.load(folder).intensities(mask=mask)
    assert (
        nptf.load(folder, toy_likelihood(TRUTH))
        .intensities(mask=mask)
        .equals(posterior.intensities(mask=mask))
    )
    with pytest.raises(nptf.InputError, match="These differ: counts"):
        nptf.load(folder, toy_likelihood(TRUTH, seed=2))


def test_a_finished_run_is_never_replaced_silently(toy_run, tmp_path):
    posterior, folder = toy_run[0], shutil.copytree(toy_run[1], tmp_path / "copy")
    before = (folder / "summary.json").stat().st_mtime_ns
    assert (
        nptf.sample(toy_likelihood(TRUTH), folder, **QUICK).log_evidence == posterior.log_evidence
    )
    wider = nptf.Model(
        posterior.likelihood.model, flat=nptf.Poissonian(np.ones(768), nptf.Uniform(0, 11))
    )
    for likelihood, options, cause in [
        (toy_likelihood(TRUTH, seed=2), {}, "counts"),
        (posterior.likelihood.with_model(wider), {}, "component flat"),
        (toy_likelihood(TRUTH, exposure_groups=2), {}, "exposure groups"),
        (posterior.likelihood, {"seed": 2}, "seed"),
        (posterior.likelihood, {"tolerance": 0.1}, "setting tolerance"),
    ]:
        with pytest.raises(nptf.RunError, match=f"finished run whose inputs differ: {cause}"):
            nptf.sample(likelihood, folder, **QUICK, **options)
    assert (folder / "summary.json").stat().st_mtime_ns == before
    assert (
        nptf.sample(posterior.likelihood, folder, seed=2, overwrite=True, **QUICK).seed
        == nptf.load(folder).seed
        == 2
    )


@pytest.mark.slow
def test_a_second_live_run_is_refused(tmp_path):
    with (
        RunFolder(tmp_path).claimed(),
        pytest.raises(nptf.RunError, match="another scan is running"),
    ):
        nptf.sample(toy_likelihood(TRUTH), tmp_path, **QUICK)


def test_an_unwritable_folder_is_reported_before_sampling(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(nptf.Likelihood, "__call__", lambda *_: pytest.fail("it sampled"))
    with pytest.raises(nptf.RunError, match="cannot write to"):
        nptf.sample(toy_likelihood(TRUTH), tmp_path / "file" / "run", **QUICK)


@pytest.mark.slow
def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch, toy_run):
    writes = iter(range(10**6))

    def fill_up(descriptor):
        if next(writes) > 15:
            os.ftruncate(descriptor, 10)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        with pytest.raises(nptf.RunError, match=r"No space left.*checkpoint is whole"):
            nptf.sample(toy_likelihood(TRUTH), tmp_path, seed=1, checkpoint_seconds=0, **QUICK)
    assert not list(tmp_path.glob(".*.partial"))
    with pytest.raises(nptf.InputError, match="has not finished"):
        nptf.load(tmp_path)
    with pytest.raises(nptf.RunError, match="unfinished run whose inputs differ: counts"):
        nptf.sample(toy_likelihood(TRUTH, seed=2), tmp_path, **QUICK)
    resumed = nptf.sample(toy_likelihood(TRUTH), tmp_path, **QUICK)
    assert resumed.seed == 1 and resumed._record["resumed_at_calls"][0] > 500
    assert resumed.log_evidence == pytest.approx(toy_run[0].log_evidence, abs=0.1)


@pytest.mark.parametrize("name", ["summary.json", "draws.parquet", "maps.parquet"])
def test_a_damaged_run_is_an_error(name, toy_run, tmp_path):
    folder = shutil.copytree(toy_run[1], tmp_path / "copy")
    (folder / name).write_bytes((folder / name).read_bytes()[:200])
    with pytest.raises(nptf.InputError, match="damaged"):
        nptf.load(folder)


def test_a_newer_format_and_a_pickled_checkpoint_are_refused(tmp_path):
    np.savez(tmp_path / "checkpoint.npz", record=np.array([{}], dtype=object))
    with pytest.raises(nptf.RunError, match="damaged"):
        nptf.sample(toy_likelihood(TRUTH), tmp_path, **QUICK)
    (tmp_path / "summary.json").write_text('{"format_version": 5}', encoding="utf-8")
    with pytest.raises(nptf.InputError, match="upgrade"):
        nptf.load(tmp_path)


def stored_likelihood():
    """The fit in tests/stored.

    Its maps are exact in binary, so that their hashes hold everywhere.
    """
    counts = [0, 3, 1, 2, 14, 0, 1, 5, 2, 2, 31, 1]
    sources = nptf.PointSources(np.ones(12), nptf.LogUniform(1e-3, 1), [3, 0], [10])
    return nptf.Likelihood(
        nptf.Sky(counts, 2.0),
        nptf.Model(flat=nptf.Poissonian(np.ones(12), nptf.Uniform(0, 8)), ps=sources),
    )


STORED_OPTIONS = {
    "seed": 1,
    "live_points": 20,
    "effective_samples": 100,
    "max_refinement_calls": 2400,
    "progress": False,
}


def stored_free_likelihood():
    """The fit of the stored chains: a mixture, and a law with no closed form."""
    parts = {"flat": np.ones(12), "ramp": np.arange(12.0)}
    model = nptf.Model(
        gas=nptf.Poissonian(nptf.shapes.Mixture(parts, nptf.Dirichlet(1)), nptf.Uniform(0, 8)),
        ps=nptf.PointSources(np.ones(12), nptf.Uniform(0, 1), law=nptf.laws.LogNormal(10, 0.5)),
    )
    return stored_likelihood().with_model(model)


def stored_field_likelihood():
    """The fit of version 3, which added Gaussian fields."""
    gas = nptf.shapes.GaussianField(np.ones(12), nptf.LogUniform(0.1, 1), 90)
    return stored_likelihood().with_model(nptf.Model(gas=nptf.Poissonian(gas, nptf.Uniform(0, 9))))


CHAIN_OPTIONS = {"seed": 1, "sampler": "nuts", "effective_samples": 100, "progress": False}
STORED_FITS = [
    ("format_1", stored_likelihood, STORED_OPTIONS),
    ("format_2", stored_likelihood, STORED_OPTIONS),
    ("format_2_chains", stored_free_likelihood, CHAIN_OPTIONS),
    ("format_3", stored_field_likelihood, CHAIN_OPTIONS),
]


@pytest.mark.parametrize(("name", "likelihood", "options"), STORED_FITS)
def test_a_stored_finished_run_opens_whole(name, likelihood, options):
    posterior = nptf.load(STORED / f"{name}_finished", likelihood())
    written = json.loads((STORED / f"{name}_finished" / "summary.json").read_text(encoding="utf-8"))
    assert posterior.sampler == options.get("sampler", "dynesty") and posterior.is_trusted
    assert posterior.summary()["median"].to_list() == pytest.approx(
        [row["median"] for row in written["summary"]]
    )
    assert np.nansum(posterior.log_like_map()) == pytest.approx(
        posterior.likelihood(posterior.best_theta)
    )


@pytest.mark.parametrize(("name", "likelihood", "options"), STORED_FITS)
def test_a_stored_checkpoint_resumes(name, likelihood, options, tmp_path):
    folder = shutil.copytree(STORED / f"{name}_unfinished", tmp_path / "copy")
    posterior = nptf.sample(likelihood(), folder, **options)
    assert posterior._record["resumed_at_calls"][0] > 100
    assert posterior.log_evidence == pytest.approx(
        nptf.load(STORED / f"{name}_finished").log_evidence, abs=0.2
    )


def test_a_stored_field_gives_its_map():
    posterior, likelihood = nptf.load(STORED / "format_3_finished"), stored_field_likelihood()
    norms = posterior.samples["gas.norm"].to_numpy()[:1000]
    means = [likelihood.expected_counts(theta) for theta in posterior.theta[:1000]]
    expected = np.median(means / norms[:, None], axis=0)
    assert np.asarray(posterior.field_map("gas")) == pytest.approx(expected, rel=1e-3)


def test_compare(toy_run):
    posterior, folder = toy_run
    smooth = nptf.sample(
        posterior.likelihood.with_model(posterior.likelihood.model.without("sources")),
        seed=1,
        **QUICK,
    )
    row = nptf.compare(smooth, folder).row(1, named=True)
    assert row["log_bayes_factor"] == posterior.log_evidence - smooth.log_evidence > 100
    assert row["log_bayes_factor_error"] == pytest.approx(
        np.hypot(posterior.log_evidence_error, smooth.log_evidence_error)
    )
    sky, model = posterior.likelihood.sky, smooth.likelihood.model
    for other, cause in [
        (sky.with_counts(sky.counts + 1), "counts"),
        (nptf.Sky(sky.counts, sky.exposure), "masks"),
    ]:
        with pytest.raises(nptf.InputError, match=f"different {cause}"):
            nptf.compare(
                posterior, nptf.sample(nptf.Likelihood(other, model), refine=False, **QUICK)
            )


def test_a_finished_run_in_a_read_only_folder_is_returned(toy_run, monkeypatch):
    posterior, folder = toy_run
    monkeypatch.setattr(os, "access", lambda *_, **__: False)
    monkeypatch.setattr(RunFolder, "claimed", lambda _: pytest.fail("it tried to write"))
    assert nptf.sample(posterior.likelihood, folder, **QUICK).log_evidence == posterior.log_evidence


def test_a_stale_handle_of_nfs_does_not_lose_the_lock(tmp_path, monkeypatch):
    usual, errors = Path.read_bytes, [OSError(errno.ESTALE, "Stale file handle")]

    def stale_once(path):
        if errors:
            raise errors.pop()
        return usual(path)

    with (folder := RunFolder(tmp_path)).claimed():
        monkeypatch.setattr(Path, "read_bytes", stale_once)
        folder.write_checkpoint({}, {})
    assert not errors and (tmp_path / "checkpoint.npz").exists()
