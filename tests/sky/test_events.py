"""Counts, backgrounds, exposures and PSFs from lists of events."""

import io
import zipfile

import healpy
import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits

import nptf_rs as nptf
from fermi_files import exposure_cube, observe, photon_list
from nptf_rs import InputError


def test_events_fall_in_their_pixels_in_any_frame():
    rng = np.random.default_rng(1)
    ra, dec = rng.uniform(0, 360, 500), rng.uniform(-90, 90, 500)
    counts = nptf.bin_events(np.radians(ra) * u.rad, dec, 8, frame="equatorial")
    wanted = np.bincount(healpy.ang2pix(8, ra, dec, lonlat=True), minlength=768)
    assert counts.frame == "equatorial" and np.array_equal(counts, wanted)
    there = SkyCoord(ra, dec, unit="deg").galactic
    galactic = nptf.bin_events(there.l.deg, there.b.deg, 8)
    np.testing.assert_array_equal(nptf.bin_events(ra, dec, galactic, frame="equatorial"), galactic)


@pytest.mark.parametrize(
    ("lon", "lat", "words"),
    [([1], [91], "entry 0 is 91"), ([1, np.nan], [0, 0], "entry 1 is nan"), ([1], [1, 2], "but 2")],
)
def test_bad_positions(lon, lat, words):
    with pytest.raises(InputError, match=words):
        nptf.bin_events(lon, lat, 4)


@pytest.mark.parametrize("frame", ["equatorial", "galactic"])
def test_the_scrambled_background_is_the_mean_of_scrambled_skies(frame):
    rng, pixels = np.random.default_rng(1), nptf.bin_events([], [], 8, frame=frame)
    dec = np.clip(rng.normal(20, 25, 2000), -89, 89)
    many = np.tile(dec, 300)
    wanted = nptf.bin_events(rng.uniform(0, 360, many.size), many, pixels, frame="equatorial") / 300
    found = nptf.templates.scrambled(dec, pixels)
    assert found.sum() == pytest.approx(2000, rel=0.01)
    assert np.abs(found - wanted).mean() < 0.05 * wanted.mean()


def test_the_exposure_is_the_area_averaged_over_the_spectrum():
    areas = [[1, 10], [2, 20]] * u.m**2
    exposure = nptf.exposure_by_declination(4, areas, [1, 10, 100], [90, 0, -60], 1 * u.day)
    mean = (0.9 + 2 * 0.09) / 0.99 * 1e4 * 86400
    at = healpy.ang2pix(4, 0, np.array([45, -30, -89]), lonlat=True)
    np.testing.assert_allclose(exposure[at], [mean, 10 * mean, 0])
    above = nptf.exposure_by_declination(
        4, areas, [1, 10, 100], [90, 0, -60], 86400, band=(10, 100)
    )
    np.testing.assert_allclose(above, 11 * exposure)
    with pytest.raises(InputError, match="2 × 1 effective areas"):
        nptf.exposure_by_declination(4, areas, [1, 10, 100], [0, 90], 1)


def test_a_psf_from_errors_is_the_mean_of_their_gaussians():
    psf = nptf.psf.from_errors([0.2, 0.2, 1.0, 5.0], weights=[1, 1, 2, 0], pixel_size=0.5)
    radii = np.array([0.1, 0.5, 2])
    wanted = 1 - np.mean(np.exp(-0.5 * (radii[:, None] / [0.2, 1.0]) ** 2), axis=1)
    np.testing.assert_allclose(psf.profile.enclosed(np.radians(radii)), wanted, atol=1e-4)
    medians = nptf.psf.from_errors([0.7], containment=0.5, pixel_size=0.5)
    assert np.degrees(medians.profile.radius(0.5)) == pytest.approx(0.7, rel=1e-3)


@pytest.mark.slow
def test_icecubes_tables_give_the_published_rate(shared):
    days, total = {"IC79-2010": 315.506, "IC86-2011": 332.61, "IC86-2012": 330.38}, 0
    with zipfile.ZipFile(shared / "icecube" / "3year-data-release.zip") as release:
        for season, time in days.items():
            table = np.loadtxt(
                io.BytesIO(release.read(f"3year-data-release/{season}-TabulatedAeff.txt"))
            )
            energies, cosines = np.unique(table[:, :2]), np.unique(table[:, 2:4])
            areas = table[:, 4].reshape(-1, cosines.size - 1) * u.m**2
            declinations = -np.degrees(np.arcsin(cosines))
            total += nptf.exposure_by_declination(128, areas, energies, declinations, time * u.day)
    events = total[healpy.ang2pix(128, 0, 29.7, lonlat=True)] * 1e-9 / 100
    assert events == pytest.approx(4.07, rel=0.02)


def test_an_equatorial_template_on_a_sky_of_no_frame_is_questioned():
    background = nptf.templates.scrambled(np.linspace(-89, 89, 500), 2)
    with pytest.warns(nptf.FitWarning, match='give frame="equatorial"'):
        nptf.Likelihood(nptf.Sky(np.ones(48), 1e11), nptf.Model(b=nptf.Poissonian(background, 1)))


def test_sines_or_radians_for_declinations_are_questioned():
    with pytest.warns(nptf.FitWarning, match="not sines or radians"):
        nptf.templates.scrambled(np.radians(np.linspace(-85, 85, 50)), 4)
    with pytest.warns(nptf.FitWarning, match="not sines or radians"):
        nptf.exposure_by_declination(4, [[1, 2]], [100, 1e3], [-1, 0, 1], 1e5)


def test_radians_and_logarithms_are_caught():
    rng = np.random.default_rng(1)
    ra, dec = rng.uniform(0, 2 * np.pi, 500), np.arcsin(rng.uniform(-1, 1, 500))
    with pytest.warns(nptf.FitWarning, match="radians"):
        nptf.bin_events(ra, dec, 8, frame="equatorial")
    logs, borders = np.linspace(2, 10, 41), [-90, 0, 90]
    with pytest.raises(InputError, match="logarithms"):
        nptf.exposure_by_declination(8, np.ones((40, 2)), logs, borders, 3e7)
    stated = nptf.exposure_by_declination(8, np.ones((40, 2)), logs * u.GeV, borders, 3e7)
    assert np.allclose(stated, 3e7)


def test_a_list_that_holds_photons_twice_is_refused(tmp_path):
    with fits.open(photon_list(tmp_path)) as file:
        file["EVENTS"].data = file["EVENTS"].data[np.r_[0:60, 50:100]]
        file.writeto(tmp_path / "merged.fits")
    with pytest.raises(InputError, match="lists 10 photons twice"):
        observe(exposure_cube(tmp_path), events=tmp_path / "merged.fits")
