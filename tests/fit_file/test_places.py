"""Clusters, masks, zones and catalogs at positions in a map's own frame."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord

import nptf_rs as nptf
from fermi_files import catalog_file
from nptf_rs import InputError, Uniform, masks, plots, shapes
from sky_files import image, write
from support import QUICK

SMOOTH = '[poissonian.flat]\ntemplate = { shape = "isotropic" }\nexpected_counts = 2000\n'


@pytest.fixture
def load(tmp_path):
    """On an equatorial image around the Galactic Center, with pixels of 0.1°."""
    counts = image(np.ones((41, 41), "i4"), 0.1, "TAN", ("RA", "DEC"), (266.405, -28.936))
    write(tmp_path / "counts.fits", counts)

    def read(text):
        data = '[data]\ncounts = "counts.fits"\nexposure = 1e10\n'
        (tmp_path / "fit.toml").write_text(f"{data}{text}\n{SMOOTH}", encoding="utf-8")
        return nptf.load_fit(tmp_path / "fit.toml")

    return read


def places(sky):
    return SkyCoord(
        *sky.geometry.galactic_vectors().reshape(-1, 3).T,
        frame="galactic",
        representation_type="cartesian",
    )


def angles(sky, ra, dec):
    return SkyCoord(ra, dec, unit="deg").separation(places(sky)).deg


@pytest.mark.parametrize("scale", [1, 1 / 3600])
def test_a_cluster_follows_its_formula_wherever_its_center_floats(scale, tmp_path):
    hdu = image(np.ones((21, 21), "i4"), scale, "TAN", ("RA", "DEC"), (0, 60))
    sky = nptf.Sky(nptf.read_map(write(tmp_path / "a.fits", hdu)), 1e10)
    ra, dec = Uniform(-9 * scale, 9 * scale), Uniform(60 - 5 * scale, 60 + 9 * scale)
    shape = shapes.Beta(ra, dec, 2 * scale * u.deg, Uniform(0.4, 1), frame="equatorial")
    fit = nptf.Likelihood(sky, nptf.Model(a=nptf.Poissonian(shape, nptf.ExpectedCounts(1))))
    center = -7 * scale, 60 - 3 * scale
    wanted = (1 + (angles(sky, *center) / 2 / scale) ** 2) ** (0.5 - 3 * 0.7)
    wanted *= sky.solid_angles.ravel()
    found = np.ravel(fit.expected_counts([*center, 0.7]))
    assert found == pytest.approx(wanted / wanted.sum(), rel=1e-4)


def test_a_cluster_in_a_file_is_found(load):
    empty = load(
        '[psf]\nkind = "gaussian"\nsigma = 0.1\n[poissonian.gas]\n'
        "expected_counts = { uniform = [0, 9000] }\n[poissonian.gas.template]\n"
        'shape = "beta"\nframe = "equatorial"\nlon = { uniform = [266, 267] }\nlat = -29\n'
        'core_radius = { uniform = ["5 arcmin", "60 arcmin"] }\n'
    )
    truth = {"gas.counts": 5000, "gas.lon": 266.6, "gas.core_radius": 0.3}
    best = nptf.fit(empty.with_counts(nptf.simulate(empty, truth, seed=1)))
    for name, value, error, *_ in best.summary().rows():
        assert abs(value - truth[name]) < 3 * error < 0.15 * truth[name]


def test_masks_in_right_ascension_and_declination(load):
    sky = load(
        "[mask]\nring = { outer = 1.5, ra = 266, dec = -29 }\ndeclinations = [-29.52, 0]"
    ).sky
    is_kept = (angles(sky, 266, -29) < 1.5) & (places(sky).icrs.dec.deg > -29.52)
    assert np.array_equal(~sky.mask, is_kept)
    east = masks.outside_longitudes(sky, 266.45, 300, coordinates="equatorial")
    assert np.array_equal(np.ravel(east), places(sky).icrs.ra.deg < 266.45)


def test_a_psf_by_its_angle_off_the_axis(load):
    psfs = ", ".join(f'{{ kind = "gaussian", sigma = {own} }}' for own in (0.05, 0.1, 0.2))
    text = '[psf]\nkind = "off_axis"\naxis = { ra = 266, dec = -29 }\nedges = %s\npsfs = [%s]'
    fit = load(text % ('["40 arcmin", "1.5 deg"]', psfs))
    zones = fit.psf.zone_numbers(fit.sky.geometry, True)
    assert np.array_equal(zones, np.digitize(angles(fit.sky, 266, -29), [2 / 3, 1.5]))
    with pytest.raises(InputError, match="list of 2 PSFs"):
        load(text % ("[1]", psfs))


def test_a_catalog_needs_no_lat_table(load, tmp_path):
    catalog_file(tmp_path, "PowerLaw", PL_Flux_Density=1e-12, PL_Index=2)
    assert load('[mask]\ncatalog = { file = "catalog.fits", radius = 0.25 }').sky.mask.sum() == 21
    known = 'catalog = "catalog.fits"\n[psf]\nkind = "gaussian"\nsigma = 0.2\n'
    hidden = load(f"{known}[mask]\ncatalog = {{ containment = 0.5 }}").sky
    assert np.array_equal(hidden.mask, angles(hidden, 266.405, -28.936) < 0.2 * 1.1774)
    template = "[poissonian.known]\ntemplate = { catalog = true }\nnorm = 1"
    with pytest.raises(InputError, match="energies"):
        load(known + template)
    fit = load(f"energies = [2, 20]\n{known}{template}")
    counts, flux = np.ravel(fit.expected_counts([], "known")), 1e-12 * 2000 * 0.9
    assert counts.sum() == pytest.approx(1e10 * flux, rel=1e-3)
    assert counts.max() / counts.sum() == pytest.approx(0.1974**2, rel=0.02)
    catalog = nptf.lat.Catalog(tmp_path / "catalog.fits", fit.sky)
    assert catalog.fluxes() == pytest.approx([flux])
    assert not nptf.lat.Catalog(tmp_path / "catalog.fits", hidden, energies=(2, 20)).fluxes().size


def test_the_whole_sky_is_drawn_with_equal_areas():
    sources = nptf.PointSources(np.ones(48), Uniform(0, 1), [3, 1], [5])
    fit = nptf.Likelihood(nptf.Sky(np.ones(48), 1e10), nptf.Model(ps=sources))
    posterior = nptf.sample(fit, seed=1, **QUICK)
    picture = plots.sky_map(posterior, np.arange(48.0)).images[0].get_array()
    areas = np.bincount(picture.compressed().astype(int))
    assert areas == pytest.approx(np.full(48, areas.mean()), rel=0.01)
    points = plots.cumulative_counts(posterior, catalog=[2e-10, 1e-10]).lines[-1].get_xydata()
    assert points.ravel() == pytest.approx([1e-10, 2 / 41252.96, 2e-10, 1 / 41252.96])
