"""What a cluster does to a scan: forks, Slurm's shells, ranks that fail alone, and log files."""

import io
import subprocess
import sys

import pytest

import nptf_rs as nptf
from nptf_rs.cli import main
from nptf_rs.inference import progress
from nptf_rs.inference.monitor import Monitor
from nptf_rs.inference.multinest.guards import checked_values
from nptf_rs.runtime import launcher as job
from nptf_rs.runtime.processes import Process
from support import (
    COMMAND,
    QUICK,
    TRUTH,
    environment,
    launcher,
    run,
    run_script,
    toy_likelihood,
    write_toy_fit,
)

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks, signals and /proc")

SMALL_FIT = """
import numpy as np, nptf_rs as nptf
sky = nptf.Sky(np.random.default_rng(0).poisson(5, 768), 1e10)
model = nptf.Model(iso=nptf.Poissonian(np.ones(768), nptf.Uniform(0, 9)))
likelihood = nptf.Likelihood(sky, model)
def scan(out=None, **options):
    return nptf.sample(likelihood, out, live_points=30, refine=False, progress=False, **options)
"""
IN_A_CHILD = """
import os, signal
def in_a_child(task):
    if not (child := os.fork()):
        signal.alarm(60)
        try:
            task()
            print("finished", flush=True)
        except RuntimeError as error:
            print(type(error).__name__, "spawn" in str(error), flush=True)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
"""
SLURM_SHELL = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "40000"}


@pytest.mark.slow
def test_a_forked_child_scans_or_says_to_spawn(tmp_path):
    script = """
likelihood([5.0])
in_a_child(lambda: (scan("first").samples, nptf.load("first").summary()))
scan()
for task in (scan, lambda: scan("second"), lambda: nptf.load("first")):
    in_a_child(task)
in_a_child(lambda: likelihood([5.0]))
"""
    said = run_script(SMALL_FIT + IN_A_CHILD + script, cwd=tmp_path).stdout.splitlines()
    assert said == ["finished", *["RunError True"] * 3, "finished"]
    assert not (tmp_path / "second").exists()


@pytest.mark.slow
@pytest.mark.parametrize("variables", [SLURM_SHELL, {"PMI_SIZE": "2", "PMI_RANK": "0"}])
def test_a_typo_does_not_kill_a_prompt(variables):
    done = subprocess.run(
        [sys.executable, "-i"],
        input="import nptf_rs\nnptf_rs.typo\nprint('alive')\n",
        encoding="utf-8",
        capture_output=True,
        env=environment(**variables),
    )
    assert "AttributeError" in done.stderr and "alive" in done.stdout


@pytest.mark.parametrize(
    ("variables", "task_has_terminal", "is_launched"),
    [
        pytest.param({}, True, False, id="the shell"),
        pytest.param({"PMI_SIZE": "4"}, True, False, id="a shell with pmi2"),
        pytest.param({"PMIX_RANK": "0"}, True, False, id="a shell with pmix"),
        pytest.param({}, False, True, id="srun in it"),
        pytest.param({"OMPI_COMM_WORLD_SIZE": "2"}, True, True, id="Open MPI in it"),
        pytest.param({"PMI_SIZE": "2", "MPI_LOCALNRANKS": "2"}, True, True, id="MPICH in it"),
    ],
)
def test_a_slurm_shell_is_no_mpi_job(variables, task_has_terminal, is_launched, monkeypatch):
    for name, value in (SLURM_SHELL | {"SLURM_TASK_PID": "1"} | variables).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(job, "look_up", lambda _: Process(False, task_has_terminal, 0))
    assert job.is_launched() == is_launched


def on_two_ranks(first, second):
    """Runs the command line with other arguments on each rank."""
    one = [launcher(2)[0], "-n", 1, *COMMAND]
    return run([*one, *first, ":", *one[1:], *second], check=False)


@pytest.mark.slow
def test_with_no_mpi_each_process_does_its_own_work(tmp_path):
    fit = write_toy_fit(tmp_path)
    result = on_two_ranks(
        *(["run", fit, "--no-mpi", "--seed", n, "--out", tmp_path / str(n)] for n in (1, 2))
    )
    assert result.returncode == 0 and result.stdout.count("% of the photons") == 2
    records = [nptf.load(tmp_path / str(n)).run.record for n in (1, 2)]
    assert [(record["seed"], record["ranks"]) for record in records] == [(1, 1), (2, 1)]
    assert "\r" not in result.stderr and result.stderr.count("refining 100%") == 2


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--data-dir", "nowhere"], "on MPI rank 1: "),
        (["--live-points", 1], "on MPI rank 1: live_points"),
        (["--typo"], "--typo"),
    ],
)
@pytest.mark.slow
def test_bad_input_on_one_rank_is_named_and_ends_the_job(words, cause, tmp_path):
    good = ["run", write_toy_fit(tmp_path), "--out", tmp_path / "run"]
    result = on_two_ranks(good, good + words)
    assert result.returncode == 2 and result.stderr.count(cause) == 1
    assert "Traceback" not in result.stderr


@pytest.mark.slow
def test_one_rank_without_mpi4py_ends_the_job(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise ImportError('no mpi4py here')", encoding="utf-8")
    command = [*COMMAND, "run", write_toy_fit(tmp_path), "--out", tmp_path / "run"]
    second = ["-n", 1, "env", f"PYTHONPATH={tmp_path}", *command]
    result = run([launcher(2)[0], "-n", 1, *command, ":", *second], check=False)
    assert result.returncode != 0 and "on MPI rank 1: " in result.stderr


@pytest.mark.slow
def test_a_command_of_one_process_is_not_silent_on_another_rank(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PMI_SIZE", "2")
    monkeypatch.setenv("PMI_RANK", "1")
    for command in ("check", "summary"):
        assert main([command, str(tmp_path / "missing")]) == 2
        assert "error: on MPI rank 1: " in capsys.readouterr().err
    fit = str(write_toy_fit(tmp_path))
    assert main(["check", fit]) == 0
    said = capsys.readouterr()
    assert not said.out and "--no-mpi" in said.err
    assert main(["check", fit, "--no-mpi"]) == 0 and "A call takes" in capsys.readouterr().out


@pytest.mark.parametrize(
    "options",
    [
        {"n_clustering_params": 4},
        {"sampling_efficiency": 2, "const_efficiency_mode": True},
        {"sampling_efficiency": 0},
        {"sampling_efficiency": "fast"},
        {"evidence_tolerance": -1},
        {"n_iter_before_update": 0},
        {"max_modes": 0},
        {"wrapped_params": [1]},
        {"multimodal": "no"},
        {"log_zero": "low"},
        {"dump_callback": 3},
    ],
)
def test_a_bad_option_of_multinest_is_named(options):
    with pytest.raises(nptf.InputError, match=next(iter(options))):
        checked_values(options, 3)


@pytest.mark.multinest
def test_options_are_checked_before_multinest_sees_them():
    options = {"sampler": "multinest", "refine": False, **QUICK}
    with pytest.raises(nptf.InputError, match="n_clustering_params"):
        nptf.sample(toy_likelihood(TRUTH), sampler_options={"n_clustering_params": 4}, **options)
    good = {"n_clustering_params": 2, "wrapped_params": [0, 0, 0], "seed": 123456}
    assert nptf.sample(toy_likelihood(TRUTH), sampler_options=good, **options).calls > 500


@pytest.mark.slow
def test_a_library_that_exits_with_status_0_is_a_failure():
    script = """
import ctypes
from nptf_rs.inference.multinest.guards import stop_is_a_failure
with stop_is_a_failure(lambda: print("not this one", flush=True)):
    pass
with stop_is_a_failure(lambda: print("cleaned", flush=True)):
    ctypes.CDLL(None).exit(0)
"""
    result = run_script(script, check=False)
    assert (result.returncode, result.stdout) == (1, "cleaned\n")
    assert "MultiNest stopped" in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("variables", [{}, {"PMI_SIZE": "2", "PMI_RANK": "0"}])
def test_multinest_does_without_an_mpi_library(variables, tmp_path):
    # As pymultinest does once it has found libmultinest, so that this tests something without it.
    (tmp_path / "pymultinest.py").write_text(
        "try:\n    from mpi4py import MPI\nexcept ImportError:\n    pass\n", encoding="utf-8"
    )
    variables = variables | {"MPI4PY_LIBMPI": str(tmp_path / "libmpi.so")}
    script = "from nptf_rs.inference.multinest import sampler; print(sampler.is_available())"
    assert run_script(script, PYTHONPATH=str(tmp_path), **variables).stdout == "True\n"


def test_a_log_gets_few_plain_lines_and_no_stale_remark(monkeypatch, capsys):
    now = 0.0
    with monkeypatch.context() as patch:
        patch.setattr(progress.time, "monotonic", lambda: now)
        with Monitor(progress=True).bar("refining") as show:
            for now in range(25):
                show(now / 25, f"{now} samples")
        with Monitor(progress=True).bar("again") as show:
            show(1.2, "30 samples")
    assert capsys.readouterr().err.split("\n") == [
        "refining 0% after 00:00, 0 samples",
        "refining 40% after 00:10, 10 samples",
        "refining 80% after 00:20, 20 samples",
        "refining 100% after 00:24",
        "again 99% after 00:00, 30 samples",
        "again 100% after 00:00, 30 samples",
        "",
    ]


def test_a_terminal_gets_a_bar(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    with Monitor(progress=True).bar("refining") as show:
        show(0.5, "7 samples")
    last = terminal.getvalue().split("\r")[-1]
    assert last.startswith("refining 100%|") and "samples" not in last


@pytest.mark.slow
def test_a_rank_that_waits_for_another_still_hears_sigterm(tmp_path):
    """Slurm signals every rank. The leader must get to save, though a share never comes back."""
    script = """
import os, pathlib, signal, time
from nptf_rs.inference.monitor import on_stop_signals, raise_now
from nptf_rs.inference.ranks import Ranks
def share(ranks, leader):
    if ranks.rank == 1:
        while not pathlib.Path("waiting").exists():
            time.sleep(0.01)
        time.sleep(0.1)
        os.kill(leader, signal.SIGTERM)
        signal.pause()
    pathlib.Path("waiting").touch()
def task():
    try:
        ranks.map(share, [(os.getpid(),)] * 2)
    finally:
        pathlib.Path("saved").touch()
ranks = Ranks()
with on_stop_signals(raise_now):
    ranks.lead(task)
"""
    assert run_script(script, ranks=2, check=False, cwd=tmp_path).returncode != 0
    assert (tmp_path / "saved").exists()
