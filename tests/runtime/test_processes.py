"""Real processes, with and without MPI, that are killed and resumed."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import nptf_rs as nptf
from support import (
    COMMAND,
    TOY_TOML,
    TRUTH,
    environment,
    launcher,
    run,
    run_script,
    toy_likelihood,
    write_toy_fit,
)

SCAN = [sys.executable, Path(__file__).with_name("scan_process.py")]
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")


@pytest.fixture(scope="module")
def undisturbed():
    return nptf.sample(toy_likelihood(TRUTH), seed=1, live_points=50, progress=False)


def finish(folder, ranks, undisturbed, sampler="dynesty"):
    """Runs the scan to its end and checks it. Gives the calls before, and each rank's calls now."""
    output = run([*SCAN, folder, sampler], ranks=ranks)
    posterior = nptf.load(folder)
    results = [
        json.loads(Path(f"{folder}.{rank}.json").read_text(encoding="utf-8"))
        for rank in range(ranks)
    ]
    assert {result["log_evidence"] for result in results} == {posterior.log_evidence}
    error = np.hypot(posterior.log_evidence_error, undisturbed.log_evidence_error)
    assert (
        posterior.is_trusted and abs(posterior.log_evidence - undisturbed.log_evidence) < 4 * error
    )
    own, own_error = posterior.sampler_log_evidence
    assert abs(own - undisturbed.log_evidence) < 5 * own_error
    resumed = posterior._record["resumed_at_calls"]
    assert output.stderr.count("resuming") == bool(resumed)
    return (resumed or [0])[-1], [result["calls"] for result in results]


@pytest.mark.parametrize(
    ("kind", "share", "before", "after"),
    [
        ("SIGKILL", 0.3, 1, 1),
        ("SIGKILL", 0.9, 1, 1),
        ("SIGINT", 0.15, 1, 2),
        ("SIGKILL", 0.3, 2, 2),
        ("SIGKILL", 0.9, 2, 2),
        ("SIGTERM", 0.3, 2, 1),
    ],
)
@pytest.mark.slow
def test_a_killed_scan_resumes_and_its_ranks_share_the_work(
    kind, share, before, after, undisturbed, tmp_path
):
    folder, moment = tmp_path / "run", share * undisturbed.calls
    killed = run(
        [*SCAN, folder, "dynesty", kind, before - 1, int(moment / before)],
        ranks=before,
        check=False,
    )
    assert killed.returncode != 0 and not (folder / "summary.json").exists()
    earlier, calls = finish(folder, after, undisturbed)
    assert earlier > 0.5 * moment
    assert earlier + sum(calls) == nptf.load(folder).calls < 1.3 * undisturbed.calls
    assert min(calls) > 0.8 * max(calls)


@pytest.mark.slow
def test_ranks_give_the_result_of_one_process_and_share_the_cpus(undisturbed, tmp_path):
    finish(tmp_path / "run", 2, undisturbed)
    assert nptf.load(tmp_path / "run").log_evidence == undisturbed.log_evidence
    threads = json.loads((tmp_path / "run.1.json").read_text(encoding="utf-8"))["threads"]
    assert threads[0] <= max(1, len(os.sched_getaffinity(0)) // 2)


@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.slow
def test_a_failure_on_one_rank_ends_the_job(rank, tmp_path):
    result = run([*SCAN, tmp_path / "run", "dynesty", "raise", rank, 2000], ranks=2, check=False)
    assert result.returncode != 0 and "a fault in the likelihood" in result.stderr


@pytest.mark.parametrize(
    ("failure", "scans_before"), [("1 / 0", 0), ("1 / 0", 1), ("sys.exit(3)", 1)]
)
@pytest.mark.slow
def test_a_failure_outside_a_scan_ends_the_job(failure, scans_before):
    script = f"""
import os, sys, nptf_rs as nptf
from support import *
if not {scans_before}:
    from mpi4py import MPI
for scan in range(2):
    if scan == {scans_before} and os.environ["PMI_RANK"] == "1":
        {failure}
    nptf.sample(toy_likelihood(TRUTH), refine=False, **QUICK)
"""
    # MPICH overlooks a rank that ends before it has started MPI, as docs/clusters.md says.
    runner = [] if scans_before else ["-m", "mpi4py"]
    assert run([sys.executable, *runner, "-c", script], ranks=2, check=False).returncode != 0


@pytest.mark.multinest
@pytest.mark.parametrize(("kind", "after"), [("SIGKILL", 1), ("SIGINT", 2)])
@pytest.mark.slow
def test_multinest_resumes(kind, after, undisturbed, tmp_path):
    assert run([*SCAN, tmp_path / "run", "multinest", kind, 0, 1200], check=False).returncode != 0
    assert finish(tmp_path / "run", after, undisturbed, "multinest")[0] > 600


@pytest.mark.multinest
@pytest.mark.slow
def test_multinest_runs_on_both_of_two_ranks(undisturbed):
    script = """
import warnings, nptf_rs as nptf
from support import *
warnings.filterwarnings("error", "libmultinest_mpi was not found")
posterior = nptf.sample(toy_likelihood(TRUTH), seed=1, sampler="multinest", **QUICK)
print(f"ln Z = {posterior.log_evidence};")
"""
    first, second = map(float, re.findall("ln Z = (.*?);", run_script(script, ranks=2).stdout))
    assert first == second == pytest.approx(undisturbed.log_evidence, abs=0.15)


@pytest.mark.parametrize(("ranks", "kind"), [(1, signal.SIGINT), (2, signal.SIGTERM)])
@pytest.mark.slow
def test_the_same_command_resumes_after_a_signal_from_outside(ranks, kind, tmp_path):
    fit, out = (
        write_toy_fit(tmp_path, TOY_TOML.replace("live_points = 50", "live_points = 200")),
        tmp_path / "run",
    )
    command = [*COMMAND, "run", str(fit), "--out", str(out)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
    with subprocess.Popen([*launcher(ranks), *command], env=environment(), **pipes) as process:
        while not (out / "checkpoint.npz").exists() and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(kind)
        assert "Traceback" not in process.communicate(timeout=120)[0]
    assert not (out / "summary.json").exists()
    result = run(command, ranks=ranks)
    assert result.stderr.count("resuming") == result.stdout.count("% of the photons") == 1


@pytest.mark.slow
def test_a_launcher_without_mpi4py_is_refused(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise ImportError('no mpi4py here')", encoding="utf-8")
    command = [*COMMAND, "run", write_toy_fit(tmp_path), "--out", tmp_path / "run"]
    result = run(command, ranks=2, check=False, PYTHONPATH=str(tmp_path))
    assert (
        result.returncode != 0
        and "'mpi' extra" in result.stderr
        and "Traceback" not in result.stderr
    )
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_bad_file_under_mpi_is_reported_once(tmp_path):
    result = run([*COMMAND, "run", tmp_path / "missing.toml"], ranks=2, check=False)
    assert result.returncode == 2 and result.stderr.count("missing.toml") == 1


@pytest.mark.slow
def test_compat_under_mpi_with_a_shared_psf_cache(tmp_path):
    script = """
import os, numpy as np
from nptf_rs.compat import nptfit, psf_correction, dnds_analysis
table = psf_correction.PSFCorrection(psf_sigma_deg=3, nside=8)
n = nptfit.NPTF(tag="ranks")
n.load_data(np.arange(768) % 5, np.ones(768))
n.add_template(np.ones(768), "flat")
n.add_poiss_model("flat", "A", [0, 9])
n.configure_for_scan(table.f_ary, table.df_rho_div_f_ary)
n.perform_scan(nlive=30, sampler="dynesty")
n.load_scan()
evidence = dnds_analysis.Analysis(n).get_log_evidence()
np.save(os.environ["PMI_RANK"], [*table.df_rho_div_f_ary, *evidence])
"""
    assert run_script(script, ranks=2, cwd=tmp_path).stdout.count("Scanning with dynesty") == 1
    first, *others = (np.load(tmp_path / f"{rank}.npy") for rank in range(2))
    assert all(np.array_equal(first, other) for other in others)
    (cache,) = (tmp_path / "psf_dir").iterdir()
    assert np.array_equal(np.load(cache)[1], first[:10])
