"""What was written against commit 44d536d. Its run folders are in test_run_folder.py."""

import functools
import inspect
import json

import pytest

import nptf_rs as nptf
from nptf_rs.cli import main
from workloads import ROOT

RELEASE = ROOT / "tests" / "stored" / "release_1"
INTERFACE = json.loads((RELEASE / "interface.json").read_bytes())


def test_every_name_takes_the_arguments_that_it_took():
    for name, arguments in INTERFACE["names"].items():
        found = functools.reduce(getattr, name.split("."), nptf)
        if arguments is not None:
            signature = inspect.signature(found)
            by_place = [each for each in arguments if each[0] != "*"]
            assert list(signature.parameters)[: len(by_place)] == by_place, name
            signature.bind(*by_place, **{each[1:]: 0 for each in arguments if each[0] == "*"})


@pytest.mark.parametrize("command", INTERFACE["commands"])
def test_every_command_keeps_its_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(INTERFACE["commands"][command]) <= set(
        capsys.readouterr().out.replace(",", " ").split()
    )


def test_its_program_simulates_the_same_sky_and_fits_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec((RELEASE / "program.txt").read_bytes(), scope := {})
    likelihood, truth = scope["likelihood"], scope["truth"]
    # As that commit gave them.
    assert likelihood.sky.counts.sum() == 83120
    assert likelihood(truth) == pytest.approx(-4093.703977609043, rel=1e-10)
    for name, value in truth.items():
        assert 0.0005 < (scope["posterior"].samples[name] < value).mean() < 0.9995


def test_its_toml_file_is_read(shared):
    assert nptf.load_fit(RELEASE / "fit.toml", shared / "fermi").ndim == 11
