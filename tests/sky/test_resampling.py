"""Resampling, against closed forms, healpy and reproject, and masks from region files."""

import tempfile
from pathlib import Path

import healpy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nptf_rs as nptf
from nptf_rs import InputError, masks, resample
from sky_files import healpix, image, stored, table, write

RNG = np.random.default_rng(3)


def glow(pixels):
    """Smooth, and different in every direction."""
    waves = nptf.templates.harmonics(pixels, [(1, 0), (2, 1), (3, -2)])
    return 3 + sum(waves.values())


@pytest.fixture
def targets(tmp_path):
    return [
        healpix(tmp_path, np.zeros(12 * 12**2), COORDSYS="C"),
        healpix(tmp_path, np.zeros(12 * 16**2), COORDSYS="E"),
        stored(tmp_path, image(np.zeros((100, 100)), 0.3, "TAN", ("RA", "DEC"), (200, -40))),
        stored(tmp_path, image(np.zeros((180, 360)), 1, "AIT")),
    ]


@pytest.mark.parametrize(("kind", "tolerance"), [("intensity", 0.01), ("exposure", 0.005)])
@pytest.mark.slow
def test_a_smooth_sky_lands_in_its_place(kind, tolerance, targets, tmp_path):
    source = glow(healpix(tmp_path, np.zeros(12 * 64**2)))
    for target in targets:
        result = resample(source, target, kind)
        np.testing.assert_allclose(result, glow(target), rtol=tolerance)


def test_flux_and_photons_are_conserved(targets, tmp_path):
    counts = healpix(tmp_path, RNG.poisson(40, 12 * 8**2).astype(float))
    for target in targets[:2]:
        assert resample(counts, target, "flux").sum() == pytest.approx(counts.sum(), rel=1e-3)
        moved = resample(counts, target, "counts")
        assert moved.sum() == counts.sum() and not np.any(moved % 1)
        # Pixels that took unequal numbers of the old ones would look like sources.
        assert moved.var() / moved.mean() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("nside", [2, 32])
def test_a_change_of_nside_is_healpys(nside, tmp_path):
    values = RNG.poisson(9, 768).astype(float)
    original = healpix(tmp_path, values)
    total = healpy.ud_grade(values, nside, power=-2)
    np.testing.assert_allclose(resample(original, nside, "flux"), total)
    np.testing.assert_allclose(
        resample(original, nside, "intensity"), healpy.ud_grade(values, nside)
    )
    assert np.array_equal(
        resample(original > 15, nside), healpy.ud_grade(1.0 * (values > 15), nside) > 0
    )
    back = healpy.ud_grade(resample(original, nside, "counts").values, 2, power=-2)
    np.testing.assert_allclose(back, healpy.ud_grade(values, 2, power=-2))


def test_images_against_reproject(tmp_path):
    reproject = pytest.importorskip("reproject")
    from nptf_rs.sky.overlaps import Averager

    source = image(RNG.uniform(1, 2, (40, 40)), 0.1)
    target = image(np.zeros((20, 20)), 0.23, "TAN", ("RA", "DEC"), (266.4, -28.9))
    exact, covered = reproject.reproject_exact(source, target.header)
    first, second = stored(tmp_path, source), stored(tmp_path, target)
    result, inside = resample(first, second, "intensity"), covered > 0.9999
    assert result[inside] == pytest.approx(exact[inside]) and result.gaps[covered < 0.99].all()
    cells = Averager(first.geometry, second.geometry, False)(first.values.ravel())
    assert cells[inside.ravel()] == pytest.approx(exact[inside], rel=0.01)


def test_the_published_bulge(shared):
    folder = shared / "fermi_573_weeks"
    result = resample(nptf.read_map(folder / "bulge_boxy.fits"), 128, "intensity")
    own, known = result[~result.gaps], np.load(folder / "bulge_boxy.npy")[~result.gaps]
    assert np.abs(own * known.sum() / own.sum() - known).max() < 0.005 * known.max()


@pytest.mark.parametrize("kind", ["counts", "flux", "intensity", "exposure"])
def test_what_a_map_lacks_is_a_gap(kind, tmp_path):
    values = np.ones((60, 60))
    values[30, 30] = np.nan
    result = resample(stored(tmp_path, image(values, 0.5)), 32, kind)
    assert result.gaps[masks.outside_ring(32, outer=22)].all()
    assert not result.gaps[~masks.outside_ring(32, 4, 12)].any()
    assert result.gaps[healpy.ang2pix(32, -0.25, 0.25, lonlat=True)]


def test_a_mask_keeps_its_smallest_hole(tmp_path):
    values = np.zeros((200, 200))
    values[120, 80] = 1
    result = resample(stored(tmp_path, image(values, 0.3)), 8, "mask")
    inside = ~masks.outside_ring(8, outer=20)
    assert result[masks.outside_ring(8, outer=45)].all() and 1 <= result[inside].sum() <= 2
    assert result[healpy.ang2pix(8, 5.85, 6.15, lonlat=True)]


def test_nothing_is_resampled_unasked(tmp_path):
    coarse, fine = healpix(tmp_path, np.ones(48)), healpix(tmp_path, np.full(192, 0.5))
    with pytest.raises(InputError, match="resample"):
        nptf.Sky(coarse, fine)
    with pytest.raises(InputError, match="say what the map holds"):
        resample(fine, coarse)
    with pytest.raises(InputError, match="not whole"):
        resample(fine, coarse, "counts")
    with pytest.raises(InputError, match="give their `frame`"):
        resample(healpix(tmp_path, np.ones(48), COORDSYS="C"), fine, "flux")
    with pytest.raises(InputError, match="too large"):
        resample(fine, 8192, "flux")


def test_the_toml_file_resamples(tmp_path):
    write(tmp_path / "counts.fits", table({"N": np.ones(768)}, NSIDE=8, COORDSYS="G"))
    other = {"NSIDE": 16, "COORDSYS": "C"}
    write(tmp_path / "exposure.fits", table({"E": (np.ones(3072), {"unit": "m2 s"})}, **other))
    write(tmp_path / "gas.fits", table({"MEAN": np.ones(3072)}, **other))
    text = """
        [data]
        counts = "counts.fits"
        pixels = 4
        exposure = { file = "exposure.fits", resample = true }
        [poissonian.gas]
        template = { file = "gas.fits", resample = "flux" }
        norm = { uniform = [0, 1] }
    """
    (tmp_path / "fit.toml").write_text(text, encoding="utf-8")
    likelihood = nptf.load_fit(tmp_path / "fit.toml")
    assert likelihood.sky.counts.tolist() == [4] * 192
    assert likelihood.sky.exposure == pytest.approx(1e4)
    assert likelihood.expected_counts([1]).tolist() == pytest.approx([16] * 192)


AXES = st.sampled_from([("GLON", "GLAT"), ("RA", "DEC")])
WHOLE_SKIES = st.sampled_from([1, 4, 32]) | st.tuples(
    st.sampled_from([2, 3, 5]), st.booleans(), st.sampled_from([0, 90, 180]), AXES
)
PATCHES = st.sampled_from([2, 8, 16]) | st.tuples(
    st.floats(0.2, 3),
    st.sampled_from(["TAN", "CAR", "ZEA", "AIT"]),
    AXES,
    st.tuples(
        st.sampled_from([0, 180]) | st.floats(0, 360), st.sampled_from([0, 90]) | st.floats(-90, 90)
    ),
)


@settings(max_examples=40)
@given(WHOLE_SKIES, PATCHES, st.sampled_from(["intensity", "exposure"]))
def test_a_constant_stays_one_between_any_grids(source, target, kind):
    pytest.importorskip("reproject")
    with tempfile.TemporaryDirectory() as name:
        if isinstance(source, int):
            ones = healpix(Path(name), np.ones(12 * source**2))
        else:
            step, has_poles, middle, axes = source
            values = np.ones((180 // step + has_poles, 360 // step))
            ones = stored(Path(name), image(values, step, "CAR", axes, (middle, 0)))
        if not isinstance(target, int):
            target = stored(Path(name), image(np.ones((9, 14)), *target))
    np.testing.assert_allclose(resample(ones, target, kind).values, 1, rtol=1e-6)
