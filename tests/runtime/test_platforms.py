"""What differs on Windows and macOS, imitated here."""

import ast
import ctypes
import subprocess
import sys
from types import SimpleNamespace

import pytest

from nptf_rs import RunError
from nptf_rs.inference.multinest import sampler as multinest
from support import COMMAND, run
from workloads import ROOT

OTHER_LOCALE = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}


@pytest.mark.slow
def test_every_text_file_and_pipe_names_its_encoding():
    folders, unnamed = ("python", "tests", "benches", "examples", ".ci"), []
    for path in (path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if not isinstance(node, ast.Call) or "encoding" in {k.arg for k in node.keywords}:
                continue
            name = getattr(node.func, "attr", None)
            is_open = (
                getattr(node.func, "id", "") == "open"
                and "b" not in ast.unparse(node.args[-1])[-3:]
            )
            if (
                is_open
                or "text=True" in map(ast.unparse, node.keywords)
                or (
                    name in ("read_text", "write_text") and len(node.args) == (name == "write_text")
                )
            ):
                unnamed.append(f"{path.name}:{node.lineno}")
    assert unnamed == []


@pytest.mark.slow
def test_the_release_workflows_example_prints_to_any_stream(tmp_path):
    script = ROOT / "examples" / "square_grid.py"
    result = run([sys.executable, script, "--quick", "--out", tmp_path], PYTHONIOENCODING="cp1252")
    assert "┆" in result.stdout


@pytest.mark.slow
def test_the_commands_write_utf_8_whatever_the_locale(toy_run):
    assert "±" in run([*COMMAND, "summary", toy_run[1]], **OTHER_LOCALE).stdout


def test_multinest_is_found_under_its_macos_name(tmp_path, monkeypatch):
    # There, pymultinest takes the program itself for a library that it does not find.
    inner = SimpleNamespace(lib=ctypes.CDLL(None), lib_mpi=ctypes.CDLL(None))
    monkeypatch.setitem(sys.modules, "pymultinest", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "pymultinest.run", inner)
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    with pytest.raises(RunError, match=r"libmultinest\.dylib"):
        multinest.load()
    (tmp_path / "lib").mkdir()
    command = ["cc", "-shared", "-xc", "-", "-o", tmp_path / "lib" / "libmultinest.dylib"]
    subprocess.run(command, input=b"int run(void) { return 7; }", check=True)
    multinest.load()
    assert inner.lib.run() == 7 and inner.lib_mpi is None


@pytest.mark.parametrize("limit", ["1", "1,2", " 1 , 4"])
def test_openmps_limit_is_its_outermost(limit, monkeypatch):
    from nptf_rs.runtime.hardware import default_threads

    for name in ("NPTF_RS_THREADS", "RAYON_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    assert default_threads() == 1


@pytest.mark.parametrize("variable", ["SLURM_PROCID", "PMIX_RANK"])
def test_a_separate_scan_in_a_later_task_keeps_its_warnings(variable, monkeypatch):
    import nptf_rs as nptf

    likelihood = nptf.Likelihood(
        nptf.Sky([4], 1, pixel_area=1), nptf.Model(a=nptf.Poissonian([1.0], nptf.Uniform(0, 9)))
    )
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    monkeypatch.setenv(variable, "1")
    with pytest.warns(nptf.FitWarning, match="ignored"):
        nptf.sample(likelihood, sampler="nuts", live_points=99, mpi=False, seed=1, progress=False)
