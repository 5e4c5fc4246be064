"""Images as X-ray pipelines write them: their three kinds of coordinates, gaps and headers."""

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits

import nptf_rs as nptf
from fermi_files import region_table, remarks
from nptf_rs import FitWarning, InputError, masks
from sky_files import image, physical, response, stored, table, write

Y, X = np.mgrid[1:61, 1:61]
SECONDS = 1 / 3600
FLAT = '[poissonian.flat]\ntemplate = { shape = "isotropic" }\nnorm = { uniform = [0, 9] }\n'


def within(radius, x=30.5, y=30.5):
    return np.hypot(X - x, Y - y) < radius


def picture(values=None, step=2 * SECONDS, **cards):
    """Each of its pixels holds 2 × 2 physical ones, of 1″."""
    values = np.ones((60, 60), "i4") if values is None else values
    return image(values, step, "TAN", ("RA", "DEC"), (150, 2), **physical(2, 4000.5) | cards)


@pytest.fixture
def mask_of(tmp_path):
    def read(text, pixels=None):
        (tmp_path / "a.reg").write_text(text, encoding="utf-8")
        pixels = stored(tmp_path, picture()) if pixels is None else pixels
        return np.asarray(masks.from_regions(pixels, tmp_path / "a.reg"))

    return read


ONE_DISC = [
    "image\ncircle(20.5,30.5,9)",
    "physical\ncircle(4040.5,4060.5,18)",
    "circle 4040.5 4060.5 18",
    'image\ncircle(20.5,30.5,18")',
    "physical\ncircle(20.5i,30.5i,9i)",
    'fk5\ncircle(150.0055589,2,18")',
    "# Region file format: CIAO version 1.0\ncir(10:00:01.33414,+02:00:00.0,0.3')",
]


@pytest.mark.parametrize("text", ONE_DISC)
def test_one_disc_in_every_system_also_after_the_pixels_change(text, mask_of, tmp_path):
    counts = stored(tmp_path, picture())
    assert np.array_equal(mask_of(text), within(9, 20.5))
    for other in (nptf.rebin(counts, 3, "counts"), nptf.resample(counts, coarse(tmp_path), "flux")):
        wanted = masks.discs(other, 150.0055589, 2, 18 * u.arcsec, coordinates="equatorial")
        assert wanted.any() and np.array_equal(mask_of(text, other), wanted)


def coarse(folder):
    return stored(folder, image(np.ones((20, 20)), 5.3 * SECONDS, "TAN", ("RA", "DEC"), (150, 2)))


def test_a_table_without_a_wcs_is_physical(tmp_path):
    path = region_table(tmp_path, ("circle", 4040.5, 4060.5, 18))
    assert np.array_equal(masks.from_regions(stored(tmp_path, picture()), path), within(9, 20.5))


def test_a_table_of_the_chandra_source_catalog(tmp_path):
    cards = {"RADECSYS": "ICRS"}
    for i, axis, name, value, sign in ((3, "XLON", "RA", 150, -1), (4, "XLAT", "DEC", 2, 1)):
        cards |= {f"TCTYP{i}": f"{axis}-TAN", f"TCNAM{i}": f"{name}_SRC", f"TCUNI{i}": "DEG"}
        cards |= {f"TCRVL{i}": value, f"TCRPX{i}": 100.0, f"TCDLT{i}": sign * SECONDS}
    path = region_table(tmp_path, ("Ellipse", 80, 100, [18, 18]), **cards)
    assert np.array_equal(masks.from_regions(stored(tmp_path, picture()), path), within(9, 20.5))


def test_pixel_regions_need_no_sky(mask_of, tmp_path):
    bare = stored(tmp_path, fits.PrimaryHDU(np.ones((60, 60))))
    assert np.array_equal(mask_of(ONE_DISC[0], bare), within(9, 20.5))


@pytest.mark.parametrize(
    ("line", "wanted"),
    [
        ("circle(30.5,30.5,20) & !circle(30.5,30.5,5)", within(20) & ~within(5)),
        ("circle(30.5,30.5,20)-circle(30.5,30.5,5)", within(20) & ~within(5)),
        ("circle(9,9,3.3)+circle(30.5,30.5,20)*box(60,30,59,99)", None),
        ("panda(30.5,30.5,0,90,1,5,20,1)", within(20) & ~within(5) & (X > 30) & (Y > 30)),
        ("ellipse(20.2,30.2,1.5,0,45)", (X == 20) & (Y == 30)),
    ],
)
def test_no_part_of_a_line_is_dropped(line, wanted, mask_of):
    wanted = within(3.3, 9, 9) | within(20) & (X > 30) if wanted is None else wanted
    assert np.array_equal(mask_of(f"image\n{line}"), wanted)


def test_what_is_wrong_with_a_region_file_is_named(mask_of):
    with pytest.raises(InputError, match=r"line 3, 'box\(1,2\)'"):
        mask_of("image\ncircle(9,9,3)\nbox(1,2)")
    with pytest.warns(FitWarning, match="hold no pixel"):
        mask_of("image\ncircle(4040.5,4060.5,18)")
    with pytest.raises(InputError, match="tools differ"):
        mask_of("# CIAO\ncircle(4040,4060,18)\ncircle(4080,4060,18)\n-circle(4060,4060,9)")


def test_what_a_recorded_filter_cut_away_is_a_gap_also_after_rebin(tmp_path):
    cut = {"DSTYP1": "sky(x,y)", "DSVAL1": "Circle(4060.5,4060.5,40)", "DSUNI1": "pixel"}
    counts = stored(tmp_path, picture(5 * within(20).astype("i4"), **cut))
    assert not counts.gaps[within(19)].any() and counts.gaps[~within(20)].all()
    sky = nptf.Sky(nptf.rebin(counts, 4, "counts"), 3e7 * u.cm**2 * u.s)
    assert set(sky.counts[~sky.mask]) == {80}


@pytest.mark.parametrize("pixels", ["", "rebin = 4"])
def test_photons_without_exposure_are_never_fitted(pixels, tmp_path):
    is_seen, is_hole = within(28), within(2, 20, 20)
    write(tmp_path / "counts.fits", picture(np.where(is_hole, 999, is_seen).astype("i4")))
    write(tmp_path / "exposure.fits", picture(3e7 * (is_seen & ~is_hole), BUNIT="cm**2 s"))
    text = f'[data]\ncounts = "counts.fits"\nexposure = "exposure.fits"\n{pixels}\n{FLAT}'
    (tmp_path / "fit.toml").write_text(text, encoding="utf-8")
    with pytest.warns(FitWarning, match="photons are left out"):
        sky = nptf.load_fit(tmp_path / "fit.toml").sky
    assert set(sky.counts[~sky.mask]) == {16 if pixels else 1}
    assert pixels or sky.n_pixels == np.sum(is_seen & ~is_hole)


@pytest.mark.parametrize(
    "cards",
    [
        {"BUNIT": "Primary Array"},
        {"CUNIT1": "degree", "CUNIT2": "Degrees"},
        {"RADESYS": "FK5", "EQUINOX": 2000.0},
    ],
)
def test_a_header_in_other_words_is_the_same_map(cards, tmp_path):
    counts = stored(tmp_path, picture(step=0.492 * SECONDS, **cards))
    exposure = stored(tmp_path, picture(np.full((60, 60), 3e7), 0.492 * SECONDS, BUNIT="cm2 s"))
    assert remarks(lambda: nptf.Sky(counts, exposure).n_pixels) == (3600, "")


def test_an_exposure_that_is_an_area(tmp_path):
    counts = stored(tmp_path, picture())
    area = stored(tmp_path, picture(400.0 * within(28), BUNIT="cm**2"))
    with pytest.raises(InputError, match="effective_area"):
        nptf.Sky(counts, area)
    sky = nptf.Sky(counts * within(28), 5e4 * u.s, effective_area=area)
    assert sky.n_pixels == within(28).sum() and set(sky.exposure[~sky.mask]) == {2e7}


def test_a_response_that_holds_the_area(tmp_path):
    areas, band = 200 + 100 * (0.105 + 0.01 * np.arange(400)), (0.5, 2) * u.keV
    area = nptf.effective_area(response(tmp_path / "a.rsp", areas), band)
    assert area == pytest.approx(200 + 100 * np.log(4) / 1.5, rel=1e-4)
    with pytest.raises(InputError, match="give the ARF"):
        nptf.effective_area(response(tmp_path / "a.rmf", np.ones(400), "REDIST"), band)


def test_a_token_image_is_no_map(tmp_path):
    events = table(dict.fromkeys(("TIME", "RA", "DEC", "ENERGY"), np.arange(9.0)), "EVENTS")
    with pytest.raises(InputError, match="photons"):
        stored(tmp_path, fits.PrimaryHDU(np.ones((4, 4))), events)


@pytest.mark.parametrize(
    ("key", "cards", "words"),
    [
        ("counts", {"BUNIT": "K"}, r'line 3, data.counts.*unit = "'),
        ("exposure", {"BUNIT": "s"}, "line 4, data.exposure.*effective_area"),
    ],
)
def test_a_message_speaks_of_the_files_keys(key, cards, words, tmp_path):
    for name in ("counts", "exposure"):
        write(tmp_path / f"{name}.fits", picture(**cards if name == key else {}))
    text = f'\n[data]\ncounts = "counts.fits"\nexposure = "exposure.fits"\n{FLAT}'
    (tmp_path / "fit.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=words) as caught:
        nptf.load_fit(tmp_path / "fit.toml")
    assert "read_map" not in str(caught.value)
