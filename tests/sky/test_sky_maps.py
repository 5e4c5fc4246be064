"""A map keeps its place, its unit and its gaps, through every way in."""

import copy
import pickle

import healpy
import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.utils.masked import Masked

import nptf_rs as nptf
from nptf_rs import InputError, Model, Poissonian, SkyMap, Uniform, masks, templates
from nptf_rs.compat import nptfit
from sky_files import healpix, image, stored
from support import TRUTH, toy_likelihood

VALUES = np.arange(768.0)


def mean_of(sky, template, **options):
    return (
        nptf.Likelihood(sky, Model(a=Poissonian(template, **options))).expected_counts([]).ravel()
    )


@pytest.mark.parametrize(
    "operation",
    [
        lambda m: 2 * m + m,
        lambda m: m / m.mean(),
        lambda m: np.where(m > 3, m, 0),
        lambda m: np.nan_to_num(m).clip(0, 9).astype("f4").ravel()[:],
        lambda m: pickle.loads(pickle.dumps(copy.deepcopy(m))),
        lambda m: templates.smooth(m, nptf.psf.gaussian(3, nside=8)),
        lambda m: nptf.resample(m, 4),
    ],
)
def test_operations_keep_what_a_map_knows(operation, tmp_path):
    cards = {"COORDSYS": "C", "E_MIN": 1e3, "E_MAX": 2e3, "EUNIT": "MeV"}
    given = healpix(tmp_path, VALUES, "m2 s", **cards)
    result = operation(given)
    assert (result.frame, result.unit, result.energies) == ("equatorial", u.m**2 * u.s, (1, 2))
    result.write(tmp_path / "copy.fits.gz")
    again = nptf.read_map(tmp_path / "copy.fits.gz")
    assert (again.frame, again.unit, again.energies) == ("equatorial", result.unit, (1, 2))
    assert np.array_equal(again, result, equal_nan=True)


def test_what_moves_pixels_gives_an_array(tmp_path):
    given = stored(tmp_path, image(np.arange(16.0).reshape(4, 4), 1))
    moved = [given.T, given[::-1], np.roll(given, 1), np.sort(given), given.ravel(), given @ given]
    assert {type(each) for each in moved} == {np.ndarray}
    assert type(given.sum()) is np.float64 and np.ma.masked_less(given, 3).count() == 13


def test_masks_of_a_map_are_arrays_too(tmp_path):
    mask = masks.band(healpix(tmp_path, VALUES), 10)
    assert isinstance(mask, SkyMap) and type(masks.band(8, 10)) is np.ndarray
    mask |= masks.outside_ring(8, outer=90)
    mask[0] = False
    assert mask.nside == 8 and mask.dtype == bool and not mask[0]


def test_maps_in_either_order_combine(tmp_path):
    ring, sky = healpix(tmp_path, VALUES), nptf.Sky(np.ones(768), 1, nest=True)
    halo = templates.nfw_squared(sky)
    expected = healpy.reorder(templates.nfw_squared(8) * VALUES, r2n=True)
    assert mean_of(sky, halo * ring) == pytest.approx(expected)
    assert mean_of(sky, ring * halo) == pytest.approx(expected)
    with pytest.raises(InputError, match=r"frame.*resample"):
        halo * healpix(tmp_path, VALUES, COORDSYS="C")


def test_results_are_maps(toy_run):
    likelihood = toy_likelihood(TRUTH)
    results = [
        nptf.simulate(likelihood, TRUTH, seed=1),
        likelihood.expected_counts(TRUTH),
        nptf.load(toy_run[1]).residual_map(),
    ]
    assert [each.nside for each in results] == [8] * 3


@pytest.mark.parametrize(
    ("unit", "factor"),
    [("m2 s", 1e4), ("m^2*s", 1e4), ("CM2 S", 1), ("cm2s", 1), ("cm**2 ks", 1e3), ("unknown", 1)],
)
def test_exposure_in_any_unit(unit, factor, tmp_path):
    exposure = healpix(tmp_path, np.full(12, 3.0), unit)
    assert nptf.Sky(np.ones(12), exposure).exposure == pytest.approx(3 * factor)
    old = nptfit.NPTF()
    old.load_data(np.ones(12), exposure)
    assert old.exposure_map.tolist() == pytest.approx([3 * factor] * 12)


def test_units_that_do_not_convert_are_refused(tmp_path):
    ones = np.ones(12)
    for call in [
        lambda: nptf.Sky(ones, healpix(tmp_path, ones, "kg")),
        lambda: nptf.Sky(ones, healpix(tmp_path, ones, "furlongs!")),
        lambda: nptf.Sky(healpix(tmp_path, ones, "counts/s"), 1),
        lambda: mean_of(nptf.Sky(ones, 1), healpix(tmp_path, ones, "ph/cm2/s/sr/MeV")),
        lambda: mean_of(nptf.Sky(ones, 1), ones * u.kg),
        lambda: masks.band(8, 2 * u.m),
        lambda: Poissonian(ones, 2 * u.kpc).slots("a"),
    ]:
        with pytest.raises(InputError, match="cannot be converted"):
            call()
    with pytest.raises(InputError, match="prior of flux is in kpc"):
        Model(a=Poissonian(ones, nptf.TotalFlux(Uniform(0 * u.pc, 1 * u.pc))))


def test_quantities_are_converted():
    sky = nptf.Sky(np.ones((4, 4)), 2 * u.m**2 * u.s, pixel_area=1 * u.deg**2)
    assert (sky.exposure[0], sky.pixel_area) == pytest.approx((2e4, np.radians(1) ** 2))
    assert np.array_equal(masks.band(8, 600 * u.arcmin), masks.band(8, 10))
    assert np.array_equal(
        masks.discs(8, [1 * u.rad], [0] * u.deg, 0.2 * u.rad),
        masks.discs(8, np.degrees(1), 0, np.degrees(0.2)),
    )
    assert nptf.psf.gaussian(6 * u.arcmin, pixel_size=360 * u.arcsec).moment(2) == pytest.approx(
        nptf.psf.gaussian(0.1, pixel_size=0.1).moment(2)
    )
    assert nptf.PowerLawSpectrum(2, [1e3, 2e3] * u.MeV, (1, 9)).band == pytest.approx((1, 2))

    def log_like(kpc, flux):
        disk = nptf.shapes.Disk(Uniform(0.1 * kpc, 2 * kpc), 5 * kpc)
        law = nptf.laws.LogNormal(1e-9 * flux, 0.3, units="flux")
        model = Model(ps=nptf.PointSources(disk, nptf.TotalFlux(1e-7 * flux), law=law))
        return nptf.Likelihood(nptf.Sky(np.ones(768), 1e10), model)([0.7])

    assert log_like(1000 * u.pc, 1e4 / u.m**2 / u.s) == pytest.approx(log_like(1, 1), rel=1e-9)


@pytest.mark.parametrize("units", ["counts", "flux"])
def test_a_template_of_intensity_gives_its_photons(units, tmp_path):
    glow, sky = healpix(tmp_path, np.full(12, 5.0), "m-2 s-1 deg-2"), nptf.Sky(np.ones(12), 30)
    photons = 5e-4 * 30 * 4 * np.pi * np.degrees(1) ** 2 / 12
    assert mean_of(sky, glow, units=units) == pytest.approx(photons)
    old = nptfit.NPTF()
    old.load_data(np.ones(12), np.full(12, 30.0))
    old.add_template(glow, "glow", units=units)
    old.add_poiss_model("glow", "A", [0, 2])
    old.configure_for_scan()
    assert old.likelihood.expected_counts([1]).tolist() == pytest.approx([photons] * 12)


@pytest.mark.parametrize(
    "hide",
    [
        lambda values, gaps: np.where(gaps, healpy.UNSEEN, values),
        lambda values, gaps: np.where(gaps, healpy.UNSEEN, values).astype("f4"),
        lambda values, gaps: np.ma.array(values, mask=gaps),
        lambda values, gaps: healpy.ma(np.where(gaps, healpy.UNSEEN, values)),
        lambda values, gaps: Masked(values, gaps),
    ],
)
def test_every_mark_of_a_gap_in_an_array(hide):
    gaps, ones = VALUES % 9 == 0, np.ones(768)
    assert np.array_equal(nptf.Sky(hide(ones, gaps), 1).mask, gaps)
    assert np.array_equal(nptf.Sky(ones, 1, hide(0 * ones, gaps)).mask, gaps)
    with pytest.warns(nptf.FitWarning, match="missing in 86 pixels, so their 86 photons"):
        assert np.array_equal(nptf.Sky(ones, hide(ones, gaps)).mask, gaps)
    smooth = np.asarray(templates.smooth(hide(3 * ones, gaps), nptf.psf.gaussian(4, nside=8)))
    assert np.isnan(smooth[gaps]).all() and smooth[~gaps] == pytest.approx(3)
    old = nptfit.NPTF()
    old.load_data(hide(ones, gaps), hide(2 * ones, gaps))
    old.add_template(hide(ones, gaps), "iso", units="PS")
    old.add_poiss_model("iso", "A", [0, 2])
    old.configure_for_scan()
    assert old.ll([1]) == pytest.approx(-np.sum(~gaps))


def test_a_gap_stays_masked_through_a_comparison(tmp_path):
    weights = healpix(tmp_path, np.where(VALUES < 5, np.nan, 0.0))
    assert nptf.Sky(np.ones(768), 1, weights > 0.5).n_pixels == 763


@pytest.mark.parametrize(
    ("axes", "cards", "frame"),
    [
        (("RA", "DEC"), {}, "icrs"),
        (("RA", "DEC"), {"RADESYS": "FK4", "EQUINOX": 1950.0}, "fk4"),
        (("RA", "DEC"), {"RADECSYS": "FK5", "EQUINOX": 1975.0}, "fk5"),
        (("ELON", "ELAT"), {}, "barycentricmeanecliptic"),
        (("SLON", "SLAT"), {}, "supergalactic"),
    ],
)
@pytest.mark.parametrize("is_swapped", [False, True])
def test_an_image_in_any_frame(axes, cards, frame, is_swapped, tmp_path):
    step = -1 if is_swapped else 1
    hdu = image(np.ones((9, 9)), 0.1, "TAN", axes[::step], (40, 20)[::step], **cards)
    dated = {"equinox": "J1975"} if frame == "fk5" else {}
    center = SkyCoord(40, 20, unit="deg", frame=frame, **dated).galactic
    mask = masks.outside_ring(stored(tmp_path, hdu), outer=0.01, lon=center.l.deg, lat=center.b.deg)
    assert np.argwhere(~mask).tolist() == [[4, 4]]


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({"RADECSYS": "FK5"}, "icrs"),
        ({"RADESYS": "FK4"}, "fk4"),
        ({"COORDSYS": "C", "EQUINOX": 1950.0}, "fk4"),
        ({"COORDSYS": "GAL", "RADECSYS": "FK5"}, "galactic"),
        ({"COORDSYS": "E"}, "barycentricmeanecliptic"),
        ({"COORDSYS": "SUPERGALACTIC"}, "supergalactic"),
    ],
)
def test_healpix_in_any_frame(cards, frame, tmp_path):
    center = SkyCoord(*healpy.pix2ang(8, 300, lonlat=True), unit="deg", frame=frame).galactic
    given = healpix(tmp_path, VALUES, **cards)
    mask = masks.outside_ring(given, outer=0.01, lon=center.l.deg, lat=center.b.deg)
    assert np.flatnonzero(~mask).tolist() == [300]


def test_pixels_off_the_sky_are_masked_and_the_rest_make_a_sphere(tmp_path):
    sky = nptf.Sky(stored(tmp_path, image(np.ones((90, 180)), 2, "AIT")), 1e10)
    assert sky.mask[0] and np.nansum(sky.solid_angles) == pytest.approx(4 * np.pi, rel=0.003)
    assert np.isfinite(mean_of(sky, templates.disk(sky))).all()


@pytest.mark.parametrize(
    "shape",
    [
        templates.isotropic,
        lambda sky: nptf.shapes.Custom(lambda lon, lat: 1 + 0 * lat),
        lambda sky: np.ones(sky.shape) / u.sr,
    ],
)
def test_each_pixel_has_its_own_solid_angle(shape, tmp_path):
    cosines = np.repeat(np.cos(np.radians(np.arange(-79, 80, 2))), 20)
    sky = nptf.Sky(stored(tmp_path, image(np.ones((80, 20)), 2)), 1, cosines.reshape(80, 20) > 0.9)
    assert sky.solid_angles == pytest.approx(cosines * np.radians(2) ** 2, rel=1e-4)
    area = sky.solid_angles[~sky.mask].sum()
    mean = mean_of(sky, shape(sky), norm=nptf.TotalFlux(area), units="flux")
    assert mean[~sky.mask] == pytest.approx(sky.solid_angles[~sky.mask])


def test_free_and_fixed_shapes_agree_on_unequal_pixels(tmp_path):
    sky = nptf.Sky(stored(tmp_path, image(np.ones((40, 20)), 4)), 1, np.eye(40, 20, dtype=bool))
    model = Model(a=Poissonian(nptf.shapes.Disk(Uniform(0.5, 2)), Uniform(0, 9), units="flux"))
    likelihood = nptf.Likelihood(sky, model)
    fixed = mean_of(sky, templates.disk(sky, 1.0), units="flux")
    assert likelihood.expected_counts([1, 1]).ravel() == pytest.approx(fixed, rel=2e-3)
    posterior = nptf.sample(likelihood, seed=1, live_points=20, refine=False, progress=False)
    flux = posterior.intensities()["a"] * sky.solid_angles[~sky.mask].sum()
    assert flux.to_numpy() == pytest.approx(posterior.expected_counts()["a"].to_numpy())


def test_gammapy_maps(tmp_path):
    maps = pytest.importorskip("gammapy.maps")
    exposure = maps.Map.create(nside=8, map_type="hpx", frame="icrs", nest=True, unit="m2 s")
    exposure.data += healpy.reorder(VALUES + 1, r2n=True)
    sky = nptf.Sky(np.ones(768), exposure)
    assert sky.exposure == pytest.approx(1e4 * (VALUES + 1))
    assert np.array_equal(masks.band(sky, 9), masks.band(8, 9, frame="equatorial"))
    axis = maps.MapAxis.from_energy_edges([1, 5] * u.GeV)
    counts = maps.Map.create(width=(40, 60), binsz=2, frame="galactic", axes=[axis])
    counts.data += 2
    sky = nptf.Sky(counts, 1)
    assert sky.energies == pytest.approx((1, 5)) and mean_of(sky, counts).tolist() == [2] * 600
    assert sky.solid_angles == pytest.approx(counts.geom.solid_angle().value.ravel(), rel=1e-3)
    with pytest.warns(nptf.FitWarning, match="True is masked"):
        assert nptf.Sky(counts, 1, counts < 0).n_pixels == 600
