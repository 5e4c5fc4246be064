"""No command or function changes a file that it did not write."""

import dataclasses
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nptf_rs as nptf
from nptf_rs.cli import main
from nptf_rs.compat._chains import ChainsFolder, write_chains
from nptf_rs.figures import saving
from nptf_rs.report import plot_files
from nptf_rs.runtime.files import without_folders
from nptf_rs.store.run_folder import RunFolder
from nptf_rs.store.study_folder import StudyFolder
from support import QUICK, TOY_TOML, environment, write_toy_fit

SMOOTH = TOY_TOML.partition("[sources")[0] + "[sampler]\nseed = 1\neffective_samples = 100\n"
COMMANDS = {
    "run": "run {fit} --quiet --out {out}",
    "check": "check {fit} --write-maps --out {out}",
    "plot": "plot {run} --out {out}",
    "plot in place": "plot {out} --format pdf",
    "diagnose": "diagnose {fit} {out}",
    "ensemble": "ensemble {fit} --skies 1 --quiet --out {out}",
    "significance": "significance {fit} --null {fit} --skies 2 --quiet --out {out}",
    "demo": "demo --quiet --no-correct --no-background-test --out {out}",
    "example": "example erosita --out {out}",
}
HAVE_OVERWRITE = ("run", "ensemble", "significance", "demo")
STEMS = [
    *("summary", "samples", "draws", "maps", "laws", "fields", "checkpoint", "background"),
    *("report", "fit_file", "truth", "study", "skies", "next_study", "significance", "ensemble"),
    *("inputs", "counts", "exposure", "mask", "template_1_flat", "source_counts", "field"),
    *("field_of_view", "residuals", "triangle", "flux_fractions", "count_histogram"),
    *("tail_probabilities", ".nptf-rs-run", ".lock", ".probe", "uncorrected", "corrected"),
]
ENDINGS = [
    "",
    ".1",
    "_1.png",
    *(f".{end}" for end in ["json", "parquet", "npz", "png", "pdf", "html", "fits", "partial"]),
]
NEAR_OURS = st.builds(
    "{}{}{}".format,
    st.sampled_from(["", "", "", "uncorrected/", "corrected/"]),
    st.sampled_from(STEMS),
    st.sampled_from(ENDINGS),
)
ANY = st.text(st.characters(codec="utf-8", exclude_characters="/\0"), min_size=1, max_size=20)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A fit, and a folder with all that the commands write of it."""
    folder = tmp_path_factory.mktemp("home")
    places = {"fit": write_toy_fit(folder, SMOOTH), "run": folder / "run"}
    for name in ("run", "diagnose", "check", "plot in place", "significance"):
        assert command(name, places | {"out": places["run"]}) == 0
    return places


def command(name, places, *more):
    return main([*(word.format(**places) for word in COMMANDS[name].split()), *more])


def put(path, content):
    """Whether a file could be put there."""
    try:
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content)
    except OSError:
        return False
    return True


@pytest.fixture(scope="module")
def blank_plots():
    """Drawing would take nearly all of the time."""
    with pytest.MonkeyPatch.context() as patch:
        for module in (saving, plot_files):
            patch.setattr(module, "rendered", lambda *_: lambda: b"a plot")
        yield


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
@settings(max_examples=5)
@given(data=st.data(), is_used=st.booleans())
def test_a_users_files_of_any_name_never_change(
    name, home, blank_plots, tmp_path_factory, data, is_used
):
    out = tmp_path_factory.mktemp("out")
    ours = st.sampled_from(RunFolder(home["run"]).names())
    names = data.draw(st.lists(NEAR_OURS | ours | ANY, min_size=1, max_size=4))
    if is_used:
        shutil.copytree(home["run"], out, dirs_exist_ok=True)
    mine = [out / each for each in names if put(out / each, b"mine")]
    for more in [[], ["--overwrite"]] if name in HAVE_OVERWRITE else [[]]:
        assert command(name, home | {"out": out}, *more) in (0, 1, 2)
        assert [path.read_bytes() for path in mine] == [b"mine"] * len(mine)


@pytest.mark.slow
def test_each_file_that_a_command_writes_is_refused_before_the_work(
    home, blank_plots, tmp_path, monkeypatch, capsys
):
    for name in ("run", "check", "plot", "ensemble", "significance"):
        assert command(name, home | {"out": tmp_path / name}) == 0
    monkeypatch.setattr("nptf_rs.inference.methods.run", lambda *_: pytest.fail("it scanned"))
    monkeypatch.setattr("nptf_rs.checks.study.Study._fill", lambda *_: pytest.fail("it simulated"))
    for name in ("run", "check", "plot", "ensemble", "significance"):
        for place, file in enumerate(RunFolder(tmp_path / name).names()):
            out = tmp_path / f"{name} {place}"
            out.mkdir()
            put(out / file, b"mine")
            more = ["--overwrite"] * (name in HAVE_OVERWRITE)
            assert command(name, home | {"out": out}, *more) == 1
            assert file in capsys.readouterr().err
            assert [p for p in out.rglob("*") if p.is_file()] == [out / file]


def test_files_that_do_not_clash_are_neither_refused_nor_shown(home, blank_plots, tmp_path):
    names = ["field_of_view.png", "laws.npz", ".lock.1", ".a.partial", "count_histogram.png"]
    for name in names:
        put(tmp_path / name, b"mine")
    for more in ([], ["--overwrite"]):
        assert command("run", home | {"out": tmp_path}, *more) == 0
    assert all((tmp_path / name).read_bytes() == b"mine" for name in names)
    assert "bWluZQ" not in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_check_does_not_replace_its_own_maps_once_they_are_inputs(home, blank_plots, tmp_path):
    assert command("check", home | {"out": tmp_path}) == 0
    text = SMOOTH.replace("counts.npy", (tmp_path / "counts.fits").as_posix())
    fit, before = write_toy_fit(tmp_path / "fit", text), (tmp_path / "counts.fits").stat().st_ino
    assert command("check", {"fit": fit, "out": tmp_path}) == 1
    assert (tmp_path / "counts.fits").stat().st_ino == before


def test_nothing_of_an_earlier_fit_is_left(blank_plots, tmp_path):
    places = {"fit": write_toy_fit(tmp_path), "out": tmp_path / "run"}
    for name in ("run", "diagnose", "plot in place"):
        assert command(name, places) == 0
    smooth = nptf.load_fit(write_toy_fit(tmp_path, SMOOTH))
    nptf.sample(
        smooth, places["out"], overwrite=True, correct=False, background_test=False, **QUICK
    )
    left = [name for name in RunFolder(places["out"]).names() if name[0] != "."]
    assert left == ["draws.parquet", "maps.parquet", "samples.parquet", "summary.json"]


def test_one_lock_covers_the_checks_and_the_figures(home, tmp_path, monkeypatch):
    seen, test = [], nptf.checks.completion.tested_background
    note = lambda: seen.append(bool(list(tmp_path.glob(".lock.*"))))  # noqa: E731
    monkeypatch.setattr(
        "nptf_rs.checks.completion.tested_background", lambda p, ranks: note() or test(p)
    )
    monkeypatch.setattr(plot_files, "drawn_plots", lambda *_, **__: note() or {})
    assert command("run", home | {"out": tmp_path}) == 0
    assert seen == [True, True] and not list(tmp_path.glob(".lock.*"))


@pytest.mark.parametrize("renames", range(1, 10))
def test_a_crash_among_the_renames_leaves_one_whole_run(renames, toy_run, tmp_path, monkeypatch):
    folder, usual, left = (
        shutil.copytree(toy_run[1], tmp_path / "run"),
        os.replace,
        iter(range(renames)),
    )
    run = toy_run[0].uncorrected.run
    run = dataclasses.replace(run, record=run.record | {"seed": 77})
    newer = nptf.correct(nptf.Posterior(run, toy_run[0].likelihood))

    def rename(*paths):
        if next(left, None) is None:
            raise KeyboardInterrupt
        usual(*paths)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", rename)
        RunFolder(folder).write(newer)
    with RunFolder(folder).claimed():
        assert nptf.load(folder).seed == nptf.load(folder).uncorrected.seed == 77
    assert not list(folder.glob(".*.partial")) and not (folder / "background.json").exists()


def test_a_ledger_cannot_reach_outside_its_folder(tmp_path):
    ledger = {"files": {}, "drops": {"../mine": "0"}, "moves": {}}
    (tmp_path / ".nptf-rs-run.json").write_text(json.dumps(ledger), encoding="utf-8")
    with pytest.raises(nptf.RunError, match="damaged"), RunFolder(tmp_path).claimed():
        pass


def test_a_study_stays_whole_until_its_successor_is(home, blank_plots, tmp_path, monkeypatch):
    assert command("significance", home | {"out": tmp_path}) == 0
    before, save = {p: p.read_bytes() for p in tmp_path.iterdir()}, StudyFolder.save

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    again = ["significance", home | {"out": tmp_path}, "--seed", "7", "--overwrite"]
    with monkeypatch.context() as patch:
        patch.setattr(StudyFolder, "save", save_and_stop)
        assert command(*again) == 130
    assert all(path.read_bytes() == content for path, content in before.items())
    monkeypatch.setattr(StudyFolder, "save", lambda *_: pytest.fail("it simulated its skies again"))
    assert command(*again) == 0
    assert StudyFolder(tmp_path).restore()[0]["settings"]["seed"] == 7
    assert set(tmp_path.iterdir()) == set(before)


def test_a_report_replaces_only_a_report(toy_run, blank_plots, tmp_path):
    put(tmp_path / "paper.html", b"mine")
    with pytest.raises(nptf.InputError, match="is not a report"):
        toy_run[0].write_report(tmp_path / "paper.html")
    assert toy_run[0].write_report(tmp_path / "a.html") == toy_run[0].write_report(
        tmp_path / "a.html"
    )
    assert (tmp_path / "paper.html").read_bytes() == b"mine"


def test_compat_replaces_a_scan_and_nothing_else(tmp_path):
    rows = np.array([[0.5, -1, 1], [0.5, -1, 2]])
    put(tmp_path / "summary.txt", b"mine")
    for evidence in (1.0, 2.0):
        write_chains(tmp_path, rows, rows[:, 1:], (evidence, 0.1))
    assert (tmp_path / "summary.txt").read_bytes() == b"mine"
    put(tmp_path / "stats.dat", b"mine")
    with pytest.raises(nptf.RunError, match=r"stats\.dat"):
        ChainsFolder(tmp_path).refuse_own_clashes()


@pytest.mark.slow
def test_what_gets_passed_around_holds_no_absolute_path(blank_plots, tmp_path):
    home = tmp_path / "my secret folder"
    text = SMOOTH.replace('"counts.npy"', f'"{home}/counts.npy"  # from {home}/raw/all.fits')
    fit = write_toy_fit(home, text)
    np.save(home / "exposure.npy", np.full(768, 3e3))
    assert command("run", {"fit": fit, "out": home / "run"}) == 0
    for name in ("report.html", "summary.json", "uncorrected/summary.json", "fit_file.json"):
        text = (home / "run" / name).read_text(encoding="utf-8")
        assert "counts.npy" in text and "secret" not in text and tmp_path.name not in text
    assert "looks like seconds" in (home / "run" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "text",
    ["1e-14 erg / (cm2 s) or erg/cm2/s", "a /b", "see https://example.org/a/b", "data/a.fits"],
)
def test_units_addresses_and_relative_paths_are_not_shortened(text):
    assert without_folders(f"{text}, '/no/such/b.npy' C:\\a\\c.npy") == f"{text}, 'b.npy' c.npy"


@pytest.mark.slow
def test_the_import_changes_nothing_in_the_process():
    script = """
import os, signal, sys, threading, warnings, numpy, polars, scipy.special
forks = []
os.register_at_fork = lambda **_: forks.append(sys._getframe(1).f_globals["__name__"])
def state():
    return (sys.excepthook, threading.excepthook, dict(os.environ), list(warnings.filters),
            numpy.geterr(), [signal.getsignal(own) for own in signal.valid_signals()],
            threading.active_count(), [name for name in forks if "nptf" in name])
before = state()
import nptf_rs, nptf_rs.compat
sys.exit(before != state())
"""
    task = environment(SLURM_STEP_NUM_TASKS="2", SLURM_PROCID="1")
    assert subprocess.run([sys.executable, "-c", script], env=task).returncode == 0
