"""The scripts in examples/."""

import re
import runpy
import sys

import pytest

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
        assert output.count("ratio of evidences") == 2 and len(list(tmp_path.glob("*.pdf"))) == 4
