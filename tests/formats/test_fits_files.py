"""FITS files that are read rightly or refused for the right reason, and the limits on size."""

import gzip
import io
import zipfile

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import nptf_rs as nptf
from nptf_rs import InputError, read_map
from sky_files import image, stored, table, write
from support import QUICK, toy_likelihood

CUBE = np.arange(48 * 3.0).reshape(48, 3)


def test_an_exposure_cube_of_the_fermi_tools(shared):
    for name, frame in (("exposure_cube", "galactic"), ("exposure_cube_all_sky", "equatorial")):
        path = shared / "lat_10_gev" / f"{name}.fits.gz"
        plane = read_map(path, band=0)
        assert (plane.frame, plane.energies) == (frame, pytest.approx((10, 10)))
        for band in ("sum", [0, 1]):
            with pytest.raises(InputError, match="single energies"):
                read_map(path, band=band)
    counts = read_map(shared / "lat_10_gev" / "counts_cube.fits.gz", band="sum")
    assert (counts.sum(), counts.energies) == (32684, pytest.approx((10, 500)))


@pytest.mark.parametrize("cards", [{"BUNIT": "m2 s"}, {"BUNIT": "cm-2 s-1 sr-1 GeV-1"}])
def test_planes_that_only_their_unit_tells_do_not_add(cards, tmp_path):
    with pytest.raises(InputError, match="do not add"):
        stored(tmp_path, image(np.ones((2, 3, 3)), 1, **cards), band="sum")


@pytest.mark.parametrize(("name", "other"), [("EVENTS", "PI"), ("LIST", "RA"), ("SOURCES", "GLON")])
def test_a_list_of_twelve_is_no_map(name, other, tmp_path):
    with pytest.raises(InputError, match="list of photons"):
        stored(tmp_path, table({"ENERGY": np.ones(12), other: np.ones(12)}, name), column="ENERGY")


def test_the_other_maps_of_a_file_are_named(tmp_path):
    parts = [fits.ImageHDU(np.full((2, 2), v), name=n) for n, v in (("MODEL", 2), ("COUNTS", 7))]
    with pytest.warns(nptf.FitWarning, match="MODEL was taken.*COUNTS"):
        stored(tmp_path, *parts)
    assert stored(tmp_path, *parts, hdu="counts")[0, 0] == 7


def test_bands_of_different_sizes(shared):
    path = shared / "fits" / "wcs_ccube_irregular.fits"
    for band, side in enumerate((2, 4, 6, 8)):
        values = read_map(path, band=band)
        step = fits.getdata(path, "BANDS")["CDELT"][band, 0]
        assert values.shape == (side, side) and not values.gaps.any()
        assert values.pixel_area == pytest.approx(np.radians(step) ** 2, rel=1e-3)
    with pytest.raises(InputError, match="differ in resolution"):
        read_map(path, band="sum")


@pytest.mark.parametrize("cards", [{"NSIDE": 2}, {}])
def test_energies_along_a_vector_column(cards, tmp_path):
    assert np.array_equal(stored(tmp_path, table({"Spectra": CUBE}, **cards), band=1), CUBE[:, 1])
    with pytest.raises(InputError, match="3 bands"):
        stored(tmp_path, table({"Spectra": CUBE}, **cards))


@pytest.mark.parametrize("name", ["BANDS", "EBOUNDS"])
def test_a_sparse_cube_whose_last_band_is_empty(name, tmp_path):
    cube = table({"PIX": [3], "CHANNEL": [0], "VALUE": [2.0]}, NSIDE=2, INDXSCHM="SPARSE")
    bands = table({"E_MIN": [1e6, 2e6], "E_MAX": [2e6, 3e6]}, name)
    last = stored(tmp_path, cube, bands, band=1)
    assert last.tolist() == [0] * 48 and last.energies == (2, 3)


def test_every_mark_of_a_gap_in_a_file(tmp_path):
    marked = np.array([-99, *range(1, 12)])
    paths = [
        write(tmp_path / "a.fits", table({"N": (marked, {"null": -99})}, NSIDE=1)),
        write(tmp_path / "b.fits", table({"N": 1.0 * marked}, NSIDE=1, BAD_DATA=-99.0)),
        write(tmp_path / "c.fits", image(marked.reshape(3, 4).astype("i2"), 1, BLANK=-99)),
    ]
    for place, mark in enumerate(["", "NA", "#N/A", "null", "-1.6375e30"]):
        lines = [f"{i},{value if i else mark}" for i, value in enumerate(marked)]
        paths.append(tmp_path / f"{place}.csv")
        paths[-1].write_text("\n".join(["pixel,counts", *lines]), encoding="utf-8")
    for path in paths:
        sky = nptf.Sky(read_map(path), 1)
        assert sky.counts[~sky.mask].tolist() == list(range(1, 12)), path.name


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("pixel,exposure\n,m2 s", "{i},{value}"),
        ("pixel,exposure\n[-],[m^2 s]", "{i},{value}"),
        ("pixel,exposure (m2 s),notes", "{i},{value},"),
        ("notes;exposure [m2 s];pixel", ";{value};{i}"),
    ],
)
def test_units_and_empty_columns_in_text(header, row, tmp_path):
    lines = [row.format(i=i, value=i + 1) for i in reversed(range(12))]
    (path := tmp_path / "map.csv").write_text("\n".join([header, *lines]), encoding="utf-8")
    assert nptf.Sky(np.ones(12), read_map(path)).exposure == pytest.approx(1e4 * np.arange(1, 13))


def test_a_name_is_not_taken_for_a_unit(tmp_path):
    (path := tmp_path / "map.txt").write_text("My maps\na b\n" + "1 2\n" * 12, encoding="utf-8")
    assert (read_map(path, column="b").unit, read_map(path, column="b")[0]) == (None, 2)
    path.write_text("exposure\nm2 s\n" + "3\n" * 12, encoding="utf-8")
    assert nptf.Sky(np.ones(12), read_map(path)).exposure[0] == 3e4


def test_any_wcs(tmp_path):
    bent = image(np.ones((2, 50, 50)), 0.01, "TAN-SIP", ("RA", "DEC"), (10, 10))
    bent.header.update(A_ORDER=2, B_ORDER=2, A_2_0=4e-3, CTYPE3="ENERGY", CUNIT3="furlong")
    corner = WCS(bent.header, naxis=2).pixel_to_world(0, 0).galactic
    mask = nptf.masks.discs(stored(tmp_path, bent, band=0), corner.l.deg, corner.b.deg, 0)
    assert np.argwhere(mask).tolist() == [[0, 0]]

    header = WCS(image(np.ones((3, 4)), 1).header).sub([0, 1, 2]).to_header()
    cube = np.arange(24.0).reshape(3, 4, 2)
    assert np.array_equal(stored(tmp_path, fits.PrimaryHDU(cube, header), band=1), cube[..., 1])


@pytest.mark.parametrize(
    ("hdu", "words"),
    [
        (image(np.ones((3, 3)), 1, "XYZ"), "WCS.*not valid"),
        (image(np.ones((3, 3)), 1, "TAN", ("HPLN", "HPLT")), "coordinate system 'HPLN'"),
        (table({"N": np.ones(12)}, NSIDE="many"), "damaged or of another format.*many"),
        (table({"N": np.ones(12)}, NSIDE=1, COORDSYS="C", EQUINOX=1975.0), "equinox"),
        (table({"PIXEL": [5], "N": [1.0]}, NSIDE=8192), "whole sky at nside 8192.*too large"),
    ],
)
def test_refusals_are_in_plain_words(hdu, words, tmp_path):
    with pytest.raises(InputError, match=f"map_0.fits.*{words}"):
        stored(tmp_path, hdu)


@pytest.mark.slow
def test_what_unzips_past_the_limit_is_refused_for_that(tmp_path):
    (tmp_path / "bomb.fits.gz").write_bytes(gzip.compress(bytes(10**8), 1) * 21)
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as file:
        file.writestr("a.npy", b"")
        file.infolist()[0].file_size = 4 * 10**9
    (tmp_path / "bomb.npz").write_bytes(archive.getvalue())
    for name in ("bomb.fits.gz", "bomb.npz"):
        with pytest.raises(InputError, match="unzipped, it is past the limit"):
            read_map(tmp_path / name)


def test_paths_from_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    posterior = nptf.sample(toy_likelihood(), "~/run", refine=False, **QUICK)
    nptf.load("~/run").data_map().write("~/counts.fits")
    np.testing.assert_array_equal(read_map("~/counts.fits"), posterior.data_map())
    assert sorted(path.name for path in tmp_path.iterdir()) == ["counts.fits", "run"]
