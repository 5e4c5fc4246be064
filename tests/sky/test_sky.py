"""Masks and template shapes."""

import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy import integrate

import nptf_rs as nptf
import workloads
from nptf_rs import masks, templates

LON, LAT = healpy.pix2ang(16, np.arange(3072), lonlat=True)


def test_band_and_latitudes():
    assert np.array_equal(masks.band(16, 11), np.abs(LAT) < 11)
    assert np.array_equal(masks.outside_latitudes(16, -5, 41), (LAT < -5) | (LAT > 41))


@pytest.mark.parametrize(("start", "end"), [(170.1, -170.1), (170.1, 189.9), (-189.9, -170.1)])
def test_longitudes_across_180(start, end):
    assert np.array_equal(masks.outside_longitudes(16, start, end), np.abs(LON - 180) > 9.9)


def test_longitudes_across_zero_and_all_around():
    assert np.array_equal(masks.outside_longitudes(16, 350.1, 20.1), (LON > 20.1) & (LON < 350.1))
    assert not masks.outside_longitudes(16, -180, 180).any()


def test_rings_and_discs():
    distance = np.degrees(healpy.rotator.angdist([LON, LAT], [200, -40], lonlat=True))
    assert np.array_equal(
        masks.outside_ring(16, 10, 25, lon=200, lat=-40), (distance < 10) | (distance > 25)
    )
    expected = distance < 12
    expected[healpy.ang2pix(16, 31, 60, lonlat=True)] = True
    assert np.array_equal(masks.discs(16, [200, 31], [-40, 60], [12, 0.01]), expected)
    assert np.array_equal(
        masks.discs(16, [200, 31], [-40, 60], [12, 0.01], nest=True),
        healpy.reorder(expected, r2n=True),
    )
    assert not masks.discs(16, [], [], 1).any()


def test_galactic_masks_on_an_equatorial_map():
    latitude = SkyCoord(LON, LAT, unit="deg").galactic.b.degree
    assert np.array_equal(masks.band(16, 20, frame="equatorial"), np.abs(latitude) < 20)


def test_bad_masks():
    with pytest.raises(nptf.InputError, match="inner ≤ outer"):
        masks.outside_ring(16, 30, 10)
    with pytest.raises(nptf.InputError, match="nside"):
        masks.band(16.5, 2)


@pytest.mark.parametrize("gamma", [1.0, 1.3])
def test_shapes_match_direct_integrals(gamma):
    def nfw(x, y, z):
        radius = np.sqrt(x * x + y * y + z * z) / 20
        return (radius**-gamma * (1 + radius) ** (gamma - 3)) ** 2

    def disk(x, y, z):
        return np.exp(-np.hypot(x, y) / 5 - abs(z) / (0.3 * gamma))

    def column(density, pixel):
        x, y, z = healpy.pix2vec(16, pixel)
        return integrate.quad(
            lambda s: density(s * x - 8.5, s * y, s * z),
            0,
            3000,
            points=[1, 8.5 * abs(x), 30, 200],
            limit=200,
        )[0]

    pixels = [0, 900, 1440, 1504, 1520, 1536, 2500]
    for shape, density in (
        (templates.nfw_squared(16, gamma), nfw),
        (templates.disk(16, 0.3 * gamma), disk),
    ):
        ratios = shape[pixels] / [column(density, pixel) for pixel in pixels]
        np.testing.assert_allclose(ratios, ratios[0], rtol=1e-3)
        assert shape.mean() == pytest.approx(1)


def test_nfw_has_the_shape_of_the_fermi_template(shared):
    kept = ~masks.outside_ring(128, 2, 30)
    ratio = (
        workloads.fermi("template_gce")
        / workloads.fermi("fermidata_exposure")
        / templates.nfw_squared(128)
    )[kept]
    assert np.std(ratio) / np.mean(ratio) < 0.0025
