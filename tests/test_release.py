"""What was written against commits 44d536d and e3d2bc7. See also store/test_run_folder.py."""

import functools
import inspect
import json
import shutil

import pytest

import nptf_rs as nptf
import nptf_rs.compat
from nptf_rs.cli import main
from workloads import ROOT

FIRST, SECOND = (ROOT / "tests" / "stored" / f"release_{number}" for number in (1, 2))
each_release = pytest.mark.parametrize("release", [FIRST, SECOND], ids=["44d536d", "e3d2bc7"])


def interface(release):
    return json.loads((release / "interface.json").read_bytes())


@each_release
def test_every_name_takes_the_arguments_that_it_took(release):
    for name, arguments in interface(release)["names"].items():
        found = functools.reduce(getattr, name.split("."), nptf)
        if arguments is not None:
            signature = inspect.signature(found)
            by_place = [each for each in arguments if each[0] != "*"]
            assert list(signature.parameters)[: len(by_place)] == by_place, name
            signature.bind(*by_place, **{each[1:]: 0 for each in arguments if each[0] == "*"})


@each_release
def test_every_command_keeps_its_flags(release, capsys):
    for command, flags in interface(release)["commands"].items():
        with pytest.raises(SystemExit):
            main([command, "--help"])
        assert set(flags) <= set(capsys.readouterr().out.replace(",", " ").split()), command


# The photons and ln L are as those commits gave them.
@pytest.mark.parametrize(
    ("release", "photons", "log_like"),
    [(FIRST, 83120, -4093.703977609043), (SECOND, 39245, -1609.624449895161)],
    ids=["44d536d", "e3d2bc7"],
)
@pytest.mark.slow
def test_its_program_simulates_the_same_sky_and_fits_it(
    release, photons, log_like, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    exec((release / "program.txt").read_bytes(), scope := {})
    likelihood, truth = scope["likelihood"], scope["truth"]
    assert likelihood.sky.counts.sum() == photons
    assert likelihood(truth) == pytest.approx(log_like, rel=1e-10)
    for name, value in truth.items():
        assert 0.0005 < (scope["posterior"].samples[name] < value).mean() < 0.9995


@pytest.mark.parametrize(
    ("path", "data", "ndim"),
    [
        (FIRST / "fit.toml", "fermi", 11),
        (SECOND / "fit.toml", "fermi_573_weeks", 35),
        (SECOND / "lat.toml", "lat_10_gev", 8),
    ],
)
@pytest.mark.slow
def test_its_toml_file_is_read(path, data, ndim, shared):
    assert nptf.load_fit(path, shared / data).ndim == ndim


def test_a_run_opens_with_its_correction_and_its_verdict(tmp_path, capsys):
    folder = shutil.copytree(SECOND / "run", tmp_path / "run")
    exec((SECOND / "program.txt").read_text(encoding="utf-8").partition("best =")[0], scope := {})
    corrected = nptf.load(folder, scope["likelihood"], corrected=True)
    written = json.loads((folder / "corrected" / "summary.json").read_bytes())["summary"]
    assert corrected.is_corrected
    assert corrected.summary()["q84"].to_list() == pytest.approx([row["q84"] for row in written])
    main(["summary", str(folder)])
    printed = capsys.readouterr().out
    assert "corrected_q84" in printed and "no sign of a wrong background" in printed
