"""Files that are cut off, compressed, marked or not what their names say."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pytest

import nptf_rs as nptf
from fermi_files import remarks
from nptf_rs import InputError
from sky_files import image, stored, table, write
from support import run
from workloads import ROOT

VALUES = np.arange(900.0).reshape(30, 30)


def zipped(data, *more):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("folder/map.fits", "__MACOSX/._map.fits", *more):
            archive.writestr(name, data)
    return file.getvalue()


@pytest.fixture
def path(tmp_path):
    return write(tmp_path / "map.fits", image(VALUES, 0.1), table({"START": np.ones(400)}, "GTI"))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped, bytes])
def test_a_file_is_read_however_it_is_packed_and_said_to_be_cut_off_if_it_is(pack, path):
    path.write_bytes(data := pack(path.read_bytes()))
    assert remarks(lambda: nptf.read_map(path).tolist()) == (VALUES.tolist(), "")
    for length in (9, 100, len(data) // 3):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match="cut off"):
            nptf.read_map(path)


def test_a_cut_after_the_map_is_only_remarked_on(path):
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.warns(nptf.FitWarning, match="cut off.*came before"):
        assert np.array_equal(nptf.read_map(path), VALUES)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            b"version https://git-lfs.github.com/spec/v1\noid sha256:ab\nsize 12\n",
            "begins .version https://git-lfs",
        ),
        (b"\n<!DOCTYPE html>\n<html><body>\n404\n</body></html>", "begins .*DOCTYPE html"),
        (
            b'<?xml version="1.0"?>\n<Error><Code>AccessDenied</Code></Error>',
            "begins .*AccessDenied",
        ),
        (b"404: Not Found", "begins .404: Not Found"),
        (zipped(b"1", "other.fits"), "zip of 2 files"),
        (zipped(b"1", "[Content_Types].xml"), "spreadsheet"),
        (b"Rar!\x1a\x07", "begins .Rar!"),
    ],
    ids=range(7),
)
@pytest.mark.parametrize("name", ["a.fits", "a.txt"])
def test_what_stands_in_for_a_file_is_shown(content, words, name, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=words) as caught:
        nptf.read_map(tmp_path / name)
    assert "cut off" not in str(caught.value)


@pytest.mark.parametrize("keyword", ["BAD_DATA", "SENTINEL", "NODATA"])
def test_a_gap_by_any_keyword(keyword, tmp_path):
    counts = np.where(np.arange(12) == 5, -(2**31), 4)
    for hdu in (table({"N": counts}, NSIDE=1), image(counts.reshape(3, 4).astype(np.int32), 1)):
        hdu.header[keyword] = -(2**31)
        assert np.flatnonzero(stored(tmp_path, hdu).gaps).tolist() == [5]


@pytest.mark.parametrize(
    ("kind", "zero", "blank"),
    [("i2", 2**15, 32767), ("i4", 2**31, -5), ("u1", 0, 0), ("f4", 0, -99)],
)
def test_a_blank_among_any_numbers(kind, zero, blank, tmp_path):
    values = np.full((3, 4), 3 - zero, kind)
    values[1, 2] = blank
    with pytest.warns() if kind == "f4" else np.errstate():
        counts = stored(tmp_path, image(values, 1, BSCALE=1, BZERO=zero, BLANK=blank))
    assert counts.values[0, 0] == 3 and np.argwhere(counts.gaps).tolist() == [[1, 2]]


@pytest.mark.parametrize(
    "cards",
    [
        {"CRPIX1": 1.0, "CRVAL1": 2.5, "CDELT1": 5.0},
        {"CRPIX1": 72.5, "CRVAL1": 360.0, "CDELT1": 5.0},
        {"CRPIX1": 0.5, "CRVAL1": 0.0, "CDELT1": 5.0, "CRPIX2": 1.0, "CRVAL2": -87.5},
    ],
)
def test_a_plate_carree_from_0_to_360(cards, tmp_path):
    rows, columns = np.indices((36, 72))
    sky, said = remarks(lambda: stored(tmp_path, image(1000.0 * rows + columns, 5, **cards)))
    assert not sky.gaps.any() and ("upright" in said) == ("CRVAL2" in cards)
    colatitude, longitude = np.degrees(sky.geometry.galactic_angles())
    assert longitude % 360 == pytest.approx(2.5 + 5 * columns)
    assert colatitude == pytest.approx(177.5 - 5 * rows)
    assert not nptf.resample(sky, 8, "intensity").gaps.any()


def test_the_cuts_of_x_ray_tools_make_no_gaps(tmp_path):
    cards = {"DSTYP1": "POS(X,Y)", "DSVAL1": "TABLE", "DSTYP2": "ENERGY", "DSVAL2": "20:900"}
    assert not stored(tmp_path, image(np.ones((3, 3), int), 0.1, **cards, DSUNI2="CHAN")).gaps.any()


@pytest.mark.parametrize("header", [[], ["exposure"]])
@pytest.mark.parametrize("place", [0, 5])
@pytest.mark.parametrize(
    "cell",
    ["#DIV/0!", "#N/A", "#WERT!", "#¡VALOR!", "Err:502", "-1.#IND00", "#####", "", '""', "?"],
)
def test_no_bad_cell_moves_a_pixel(cell, place, header, tmp_path):
    cells = [f"{100 + pixel}.5" for pixel in range(12)]
    cells[place] = cell
    (tmp_path / "map.csv").write_text("\n".join([*header, *cells, ""]), encoding="utf-8")
    found, said = remarks(lambda: nptf.read_map(tmp_path / "map.csv"))
    if found is None:
        assert f"line {place + len(header) + 1}" in said
    else:
        assert np.flatnonzero(found.gaps).tolist() == [place] and found.values[11] == 111.5


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX limits")
@pytest.mark.slow
def test_each_reader_survives_damage():
    assert (
        "no fault" in run([sys.executable, ROOT / "benches" / "damage.py", "--rounds", 25]).stdout
    )
