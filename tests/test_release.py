"""What was written against each release. See also store/test_run_folder.py."""

import functools
import inspect
import json
import shutil

import pytest

import nptf_rs as nptf
import nptf_rs.compat
from nptf_rs.cli import main
from workloads import ROOT

FIRST, SECOND, THIRD = (ROOT / "tests" / "stored" / f"release_{number}" for number in (1, 2, 3))
COMMITS = ["44d536d", "e3d2bc7", "fa6e515"]
each_release = pytest.mark.parametrize("release", [FIRST, SECOND, THIRD], ids=COMMITS)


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


@pytest.mark.parametrize("release", [FIRST, SECOND], ids=COMMITS[:2])
@pytest.mark.slow
def test_its_program_simulates_a_sky_and_fits_it(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec((release / "program.txt").read_bytes(), scope := {})
    truth = scope["truth"]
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


@pytest.fixture
def third(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(THIRD, tmp_path / "third"))
    return tmp_path / "third"


@pytest.mark.slow
def test_the_program_of_the_third_corrects_loads_and_compares(third):
    exec((THIRD / "program.txt").read_bytes(), scope := {})
    assert scope["again"].samples.equals(scope["posterior"].samples)
    assert 1500 < scope["limit"] < 2000 and scope["factor"] > 100


def stored_quantiles(folder):
    return [row["q84"] for row in json.loads((folder / "summary.json").read_bytes())["summary"]]


@pytest.mark.parametrize("release", [SECOND, THIRD], ids=COMMITS[1:])
def test_a_run_opens_with_its_correction_and_its_verdict(release, capsys):
    posterior, folder = nptf.load(release / "run"), release / "run"
    assert posterior.is_corrected and posterior.background.passed
    for each, place in ((posterior, folder / "corrected"), (posterior.uncorrected, folder)):
        assert each.summary()["q84"].to_list() == pytest.approx(stored_quantiles(place))
    main(["summary", str(folder), "--full"])
    printed = capsys.readouterr().out
    assert "uncorrected_q84" in printed and "no sign of a wrong background" in printed


def test_a_run_keeps_its_shapes_as_they_were(third):
    likelihood = nptf.load_fit("fit.toml")
    posterior = nptf.load("run", likelihood).uncorrected
    highest = posterior.samples["log_likelihood"][0]
    assert posterior.likelihood(posterior.theta[0]) == pytest.approx(highest, rel=1e-12)
    assert abs(likelihood(posterior.theta[0]) - highest) > 0.1


@pytest.mark.slow
def test_the_same_command_migrates_a_finished_run_and_resumes_an_unfinished_one(third):
    for mine in ("run/notes.txt", "run/corrected/field_of_view.png"):
        (third / mine).write_bytes(b"mine")
    for out in ("run", "unfinished", "run", "unfinished"):
        assert main(["run", "fit.toml", "--out", out, "--quiet"]) == 0
    assert stored_quantiles(third / "run") == pytest.approx(
        stored_quantiles(THIRD / "run/corrected")
    )
    assert stored_quantiles(third / "run/uncorrected") == pytest.approx(
        stored_quantiles(THIRD / "run")
    )
    assert [path.name for path in (third / "run/corrected").iterdir()] == ["field_of_view.png"]
    resumed = nptf.load("unfinished")
    assert (
        resumed.run.record["resumed_at_calls"]
        and not resumed.run.record["bins"][0]["smooth_shapes"]
    )
    assert resumed.log_evidence == pytest.approx(nptf.load("run").log_evidence, abs=0.15)
    assert main(["run", "fit.toml", "--out", "run", "--quiet", "--overwrite"]) == 0
    assert nptf.load("run").run.record["bins"][0]["smooth_shapes"]
    assert (third / "run/notes.txt").read_bytes() == b"mine"
