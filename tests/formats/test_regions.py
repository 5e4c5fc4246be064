"""Region files of each format."""

import healpy
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits

import nptf_rs as nptf
from fermi_files import region_table, remarks
from nptf_rs import InputError, masks
from sky_files import image, stored, write

Y, X = np.mgrid[1:42, 1:42]
R = np.hypot(X - 21, Y - 21)
U, V = np.abs(X - 21), np.abs(Y - 21)


@pytest.fixture(scope="module")
def picture(tmp_path_factory):
    hdu = image(np.ones((41, 41)), 0.1, "TAN", ("RA", "DEC"), (150, 2))
    return stored(tmp_path_factory.mktemp("map"), hdu)


def test_region_files(tmp_path):
    pytest.importorskip("regions")
    path = tmp_path / "mask.reg"

    def mask_of(text, pixels=32, encoding="utf-8"):
        path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
        return masks.from_regions(pixels, path)

    ring = ~masks.outside_ring(32, 10.1, 70.1, lon=350, lat=60)
    text = "# Region file format: DS9\ngalactic\ncircle(350,60,70.1)\n-circle(350,60,10.1)\n"
    assert np.array_equal(mask_of(text, encoding="utf-16"), ring)
    center = masks.outside_ring(32, outer=9)
    assert np.array_equal(mask_of("fk5\n-circle(17:45:37.199,-28:56:10.23,540')\n"), center)
    corners = np.array([[350, -9.3], [11, -9.1], [9, 12.2]])
    triangle = mask_of(f"galactic\npolygon({','.join(map(str, corners.ravel()))})\n")
    inside = healpy.query_polygon(32, healpy.ang2vec(*corners.T, lonlat=True))
    assert np.flatnonzero(triangle).tolist() == inside.tolist()
    picture = stored(tmp_path, image(np.ones((5, 5)), 1))
    assert np.argwhere(mask_of("image\ncircle(2,4,0.5)\n", picture)).tolist() == [[3, 1]]
    for text in ("galactic\ncircle(1,2,3)\ncircle(1,x,3)\n", "galactic\n", "image\ncircle(2,4,1)"):
        with pytest.raises(InputError):
            mask_of(text)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([("circle", 21, 21, 9.5), ("!circle", 21, 21, 3.5)], (R < 9.5) & (R > 3.5)),
        ([("CIRCLE", 21, 21, 9.5), ("box", 31, 21, [21, 99])], (R < 9.5) & (X > 20)),
        (
            [("circle", 21, 21, 3.5, 0, 1), ("point", 2, 5, 0, 0, 7)],
            (R < 3.5) | (X == 2) & (Y == 5),
        ),
        ([("!annulus", 21, 21, [3.5, 9.5])], (R > 9.5) | (R < 3.5)),
        ([("rotbox", 21, 21, [11, 3], 90)], (U < 2) & (V < 6)),
        ([("ellipse", 21, 21, [9.5, 3.5], 90)], np.hypot(U / 3.5, V / 9.5) < 1),
        ([("rectangle", [3.5, 9.5], [19.5, 22.5], 0)], (X > 3) & (X < 10) & (V < 2)),
        ([("diamond", 21, 21, [9, 9])], U + V < 4.5),
        ([("pie", 20.5, 20.5, 0, [270, 0])], (X > 20) & (Y < 21)),
        ([("elliptannulus", 21, 21, [3.5, 3.5, 9.5, 9.5])], (R < 9.5) & (R > 3.5)),
        ([("polygon", [0.4, 9.9, 0.4, 0.4], [0.4, 0.4, 9.9, 0.4], 0)], X + Y < 10.3),
    ],
)
def test_fits_regions_follow_their_standard(rows, expected, picture, tmp_path):
    path = region_table(tmp_path, *rows, name="SRCREG")
    mask, said = remarks(lambda: masks.from_regions(picture, path))
    assert not said and np.array_equal(mask, expected)


def test_a_tables_own_coordinates_place_it_on_any_map(picture, tmp_path):
    own = {"TCTYP3": "RA---TAN", "TCRVL3": 150.0, "TCRPX3": 4096.5, "TCDLT3": -0.0125}
    own |= {"TCTYP4": "DEC--TAN", "TCRVL4": 2.0, "TCRPX4": 4096.5, "TCDLT4": 0.0125}
    expected = (np.abs(X - 23) < 4) & (V < 2)
    path = region_table(tmp_path, ("box", 4112.5, 4096.5, [56, 24]), **own)
    assert np.array_equal(masks.from_regions(picture, path), expected)
    path = region_table(tmp_path, ("box", 149.8, 2, [0.7, 0.3]), unit="deg")
    assert np.array_equal(masks.from_regions(picture, path), expected)
    path = region_table(tmp_path, ("circle", 4096.5, 4096.5, 1 / np.radians(0.0125)), **own)
    disc = healpy.query_disc(16, healpy.ang2vec(150, 2, lonlat=True), np.pi / 4)
    assert np.flatnonzero(masks.from_regions(16, path, frame="equatorial")).tolist() == sorted(disc)


def test_the_regions_package_counts_from_zero(picture, tmp_path):
    regions = pytest.importorskip("regions")
    center, path = regions.PixCoord(20, 20), tmp_path / "own.fits"
    shapes = [
        regions.EllipseAnnulusPixelRegion(center, 5, 21, 9, 15, angle=20 * u.deg),
        regions.PolygonPixelRegion(regions.PixCoord([0.2, 9.3, 2.1], [30.1, 33.3, 39.2])),
        regions.PolygonPixelRegion(regions.PixCoord([1.2, 9.3, 9.1, 1.1], [1.1, 1.3, 7.2, 7.3])),
        regions.RectanglePixelRegion(center, 3, 31, angle=30 * u.deg),
    ]
    first, second, third, hole = (each.contains(regions.PixCoord(X - 1, Y - 1)) for each in shapes)
    shapes[-1].meta["include"] = False
    regions.Regions(shapes).write(str(path))
    assert np.array_equal(masks.from_regions(picture, path), (first | second | third) & ~hole)
    write(path, fits.BinTableHDU(regions.Regions(shapes[:1]).serialize("fits"), name="REGION"))
    with pytest.warns(nptf.FitWarning, match="whether its pixels count from 1"):
        assert np.array_equal(masks.from_regions(picture, path), first)


@pytest.mark.parametrize(
    "text",
    [
        "galactic\ncircle(0,0,5) # color=red color=blue text={a; b # c} tag='x;y'",
        "physical\ngalactic; circle(0,0,5)\nruler(1,2,3,4)\n# vector(1,2,3,4)\ntext(9,9)",
        "galactic\ncircle(0,0,5) # dash=7\ncircle(90,0,5)\ncircle(90,0,9) # include=0",
        "#CRTF\ncircle[[0deg, 0deg], 5deg], coord=GALACTIC\n"
        "ann circle[[90deg, 0deg], 9deg], coord=GALACTIC\nsymbol[[9deg, 9deg], .]",
    ],
)
def test_annotations_and_properties_change_no_mask(text, tmp_path):
    pytest.importorskip("regions")
    (tmp_path / "a.reg").write_text(text, encoding="utf-8")
    assert np.array_equal(
        masks.from_regions(16, tmp_path / "a.reg"), ~masks.outside_ring(16, outer=5)
    )


@pytest.mark.parametrize(
    "line",
    ["circle(90,0,300p)", "panda(9,0,0,90)", "cirle(9,0,1)", "physical;circle(9,9,1)"],
)
def test_no_shape_is_dropped_in_silence(line, tmp_path):
    pytest.importorskip("regions")
    (tmp_path / "a.reg").write_text(f"galactic\ncircle(0,0,5)\n{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match="cannot be read"):
        masks.from_regions(16, tmp_path / "a.reg")
