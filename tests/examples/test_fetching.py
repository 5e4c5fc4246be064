"""`nptf-rs example`: fetching a data set, and making its folder."""

import hashlib
import json
import os
import signal
import socket
import sys
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
from astropy.io import fits

import mirror
import nptf_rs as nptf
from nptf_rs.cli import main
from nptf_rs.errors import InputError, RunError
from nptf_rs.examples import downloads
from nptf_rs.examples.catalog import EXAMPLES
from nptf_rs.examples.preparing import projected_bulges
from workloads import ROOT

CONTENTS = {"/data/a.npy": b"first" * 999, "/data/b.npy": b"second" * 999}


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Every data set is two small files. Gives what is served, and the paths asked for."""
    sources = {
        path[6:]: {
            "url": f"https://example.invalid{path}",
            "sha256": hashlib.sha256(content).hexdigest(),
            "bytes": len(content),
        }
        for path, content in CONTENTS.items()
    }
    monkeypatch.setattr(downloads, "files_of", lambda _: sources)
    monkeypatch.chdir(tmp_path)
    with mirror.serving(served := dict(CONTENTS)) as (address, asked):
        for name, value in mirror.variables(address, tmp_path / "cache").items():
            monkeypatch.setenv(name, value)
        yield served, asked


def files_in(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def test_the_command_lists_every_example(capsys):
    assert main(["example"]) == 0
    assert set(EXAMPLES) <= set(capsys.readouterr().out.split())


def test_a_folder_gets_the_data_the_fit_and_the_credit(server, tmp_path, capsys):
    assert main(["example", "galactic_center"]) == 0
    printed, folder = capsys.readouterr(), tmp_path / "galactic_center"
    assert files_in(folder) == {"a.npy", "b.npy", "fit.toml", "CREDIT.txt"}
    assert (folder / "b.npy").read_bytes() == CONTENTS["/data/b.npy"]
    assert (folder / "fit.toml").read_bytes() == (
        ROOT / "examples/galactic_center.toml"
    ).read_bytes()
    assert "MIT licence" in printed.out and "nptf-rs run galactic_center" in printed.out
    assert "2 of 2" in printed.err


def test_only_what_the_cache_lacks_or_has_damaged_is_fetched(server, tmp_path):
    nptf.example("galactic_center", "one")
    nptf.example("galactic_center", "two")
    assert server[1] == list(CONTENTS)
    (tmp_path / "cache/fermi/b.npy").write_bytes(b"damaged")
    made = nptf.example("galactic_center", "a/nested 源/folder")
    assert server[1][2:] == ["/data/b.npy"]
    assert made.with_name("b.npy").read_bytes() == CONTENTS["/data/b.npy"]


@pytest.mark.parametrize(
    ("served", "cause"),
    [(None, "answered with 404"), (b"altered", "checksum"), ((b"sec", 5994), "broke off|checksum")],
    ids=["missing", "altered", "broken"],
)
def test_a_bad_download_leaves_no_half_file_and_can_be_tried_again(server, tmp_path, served, cause):
    server[0]["/data/b.npy"] = served
    with pytest.raises(RunError, match=f"data/b.npy: .*({cause})"):
        nptf.example("galactic_center")
    assert files_in(tmp_path) == {"cache/fermi/a.npy"}
    assert [path.name for path in tmp_path.iterdir()] == ["cache"]
    server[0].update(CONTENTS)
    assert nptf.example("galactic_center").is_file()


def test_a_mirror_that_is_down_is_named_without_its_password(server, monkeypatch, capsys):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv(
            downloads.MIRROR, f"http://me:secret@127.0.0.1:{closed.getsockname()[1]}"
        )
        assert main(["example", "erosita"]) == 1
    error = capsys.readouterr().err
    assert "could not be reached" in error and "secret" not in error


def test_a_mirror_may_be_a_folder(server, tmp_path, monkeypatch):
    for path, content in CONTENTS.items():
        (file := tmp_path / f"a mirror%20{path}").parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
    monkeypatch.setenv(downloads.MIRROR, "a mirror%20")
    assert nptf.example("erosita").with_name("a.npy").read_bytes() == CONTENTS["/data/a.npy"]
    monkeypatch.setenv(downloads.MIRROR, "no.scheme")
    with pytest.raises(InputError, match="NPTF_RS_MIRROR must be"):
        nptf.example("galactic_center")


@pytest.mark.parametrize("make", ["mkdir", "touch"])
def test_what_exists_is_left_as_it_is(server, tmp_path, make):
    getattr(tmp_path / "erosita", make)()
    with pytest.raises(InputError, match="already exists"):
        nptf.example("erosita")
    assert server[1] == [] and files_in(tmp_path) <= {"erosita"}


def test_a_misspelt_name_gets_the_right_one():
    with pytest.raises(InputError, match="galactic_center"):
        nptf.example("galactic_centre")


def test_the_addresses_and_checksums_are_the_published_ones(shared):
    published = json.loads((shared / "sources.json").read_bytes())
    known = {(own["url"], own["sha256"]) for own in published.values() if "url" in own}
    for example in EXAMPLES.values():
        for source in downloads.files_of(example.data.name).values():
            assert (source["url"], source["sha256"]) in known
            assert urlsplit(source["url"]).scheme == "https"


@pytest.mark.slow
def test_a_bulge_is_projected_like_the_reference(shared, tmp_path):
    image, header = fits.getdata(shared / "fermi_573_weeks/bulge_boxy.fits", header=True)
    fits.writeto(tmp_path / "bulge_boxy.fits", image, header, "ignore")
    projected_bulges(tmp_path)
    ours, theirs = (np.load(at / "bulge_boxy.npy") for at in (tmp_path, shared / "fermi_573_weeks"))
    assert ours / ours.max() == pytest.approx(theirs / theirs.max(), abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "photons"),
    [
        ("galactic_center", 160_759),
        ("lat_10_gev", 16_110),
        ("lat_bands", 16_282),
        ("erosita", 6_692),
        ("icecube", 196_329),
    ],
)
def test_a_real_example_is_ready_to_run(name, photons, mirrored, tmp_path):
    likelihood = nptf.load_fit(nptf.example(name, tmp_path / name))
    assert sum(one.sky.counts[one.kept].sum() for one in likelihood.maps.values()) == photons
    assert np.isfinite(likelihood(likelihood.prior_transform(np.full(likelihood.ndim, 0.5))))


def test_sigterm_leaves_no_half_file(server, tmp_path, monkeypatch):
    def cut_off(url, partial, *_):
        Path(partial).write_bytes(b"fir")
        assert callable(signal.getsignal(signal.SIGTERM))
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(downloads, "_download", cut_off)
    with pytest.raises(SystemExit, match="143"):
        main(["example", "erosita", "--out", str(tmp_path / "new")])
    assert not files_in(tmp_path)


def test_a_busy_server_is_asked_again(server):
    server[0]["/data/b.npy"] = iter([429, CONTENTS["/data/b.npy"]])
    assert (nptf.example("erosita").parent / "b.npy").read_bytes() == CONTENTS["/data/b.npy"]
    assert server[1].count("/data/b.npy") == 2


def test_bytes_that_are_labelled_as_encoded_are_kept(server, monkeypatch):
    monkeypatch.setattr(mirror, "HEADERS", {"Content-Encoding": "gzip"})
    assert (nptf.example("erosita").parent / "a.npy").read_bytes() == CONTENTS["/data/a.npy"]


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX modes")
def test_the_cache_follows_the_umask(server, tmp_path):
    before = os.umask(0o002)
    try:
        nptf.example("erosita")
    finally:
        os.umask(before)
    assert {path.stat().st_mode & 0o777 for path in tmp_path.glob("cache/*/*")} == {0o664}
