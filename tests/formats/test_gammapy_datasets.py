"""gammapy's datasets, against gammapy's own predictions."""

import pickle

import numpy as np
import pytest
from astropy import units as u

import nptf_rs as nptf
from nptf_rs import InputError, Model, Poissonian, Uniform

pytest.importorskip("gammapy")
from gammapy.datasets import MapDataset
from gammapy.irf import EDispKernelMap, PSFMap, RecoPSFMap
from gammapy.maps import Map, MapAxis, WcsGeom
from gammapy.modeling import models


@pytest.fixture(scope="module")
def dataset():
    """The exposure rises with energy and across the image. The lowest bin is half safe."""
    axis = MapAxis.from_energy_edges([10, 20, 50, 100, 500] * u.GeV)
    true = MapAxis.from_energy_edges([5, 10, 14, 20, 50, 100, 500, 900] * u.GeV, name="energy_true")
    geom = WcsGeom.create(skydir=(83.6, 22), npix=(20, 16), binsz=0.1, axes=[axis])
    rising = np.arange(1, 8)[:, None, None] * np.linspace(1, 1.5, 20) * np.ones((16, 1))
    safe, fitted = np.ones((2, *geom.data_shape), dtype=bool)
    safe[0, :, :8] = fitted[:, :3] = False
    result = MapDataset(
        counts=Map.from_geom(geom, data=np.random.default_rng(1).poisson(3, geom.data_shape) * 1.0),
        exposure=Map.from_geom(geom.to_image().to_cube([true]), data=1e7 * rising, unit="m2 s"),
        background=Map.from_geom(geom, data=np.full(geom.data_shape, 2.5)),
        psf=PSFMap.from_gauss(true, sigma=0.12 * u.deg),
        edisp=EDispKernelMap.from_diagonal_response(axis, true),
        mask_safe=Map.from_geom(geom, data=safe),
        mask_fit=Map.from_geom(geom, data=fitted),
    )
    return result


def predicted(dataset, index, bins):
    """The counts of a uniform glow with 1 photon / cm² / s in each pixel, from 10 to 100 GeV."""
    spectrum = models.PowerLawSpectralModel(index=index)
    spectrum.amplitude.value /= spectrum.integral(10 * u.GeV, 100 * u.GeV).to_value("cm-2 s-1")
    edges = dataset.exposure.geom.axes[0].edges
    fluxes = spectrum.integral(edges[:-1], edges[1:])[:, None, None]
    true = (fluxes * dataset.exposure.quantity).to_value("")
    counts = np.tensordot(dataset.edisp.get_edisp_kernel().pdf_matrix, true, (0, 0))
    return (counts * dataset.mask.data)[bins].sum(axis=0).ravel()


def test_a_band_has_the_counts_the_masks_and_the_exposure(dataset):
    sky, psf = band = nptf.from_gammapy(dataset, energies=(10, 100), spectrum=2.4)
    allowed = dataset.mask.data[:3]
    np.testing.assert_array_equal(sky.counts, (dataset.counts.data[:3] * allowed).sum(0).ravel())
    np.testing.assert_array_equal(sky.mask, ~allowed.any(axis=0).ravel())
    np.testing.assert_allclose(sky.exposure, predicted(dataset, 2.4, slice(3)), rtol=1e-6)
    np.testing.assert_allclose(band.background, 2.5 * allowed.sum(axis=0))
    assert psf.moment(2) == pytest.approx(
        nptf.psf.gaussian(0.12, pixel_size=0.1).moment(2), rel=0.02
    )
    assert sky.energies == pytest.approx((10, 100)) and sky.geometry.frame == "equatorial"
    assert pickle.loads(pickle.dumps(band)).background.sum() == band.background.sum()


def test_its_file_gives_bands_for_a_joint_fit_and_a_toml_file(dataset, tmp_path):
    dataset.write(path := tmp_path / "dataset.fits.gz")
    bands = nptf.from_gammapy(path, [10, 20, 500] * u.GeV)
    bins = {
        name: nptf.Likelihood(
            band.sky, Model(b=Poissonian(band.background, Uniform(0, 3))), band.psf
        )
        for name, band in bands.items()
    }
    best = nptf.fit(nptf.JointLikelihood(bins, "all"), starts=1)
    allowed = dataset.mask.data
    assert best.theta[0] == pytest.approx(dataset.counts.data[allowed].mean() / 2.5, rel=1e-4)

    (tmp_path / "fit.toml").write_text(
        'data = { gammapy = "dataset.fits.gz", energies = ["20 GeV", "0.5 TeV"] }\n'
        'poissonian.b = { template = { gammapy = "background" }, norm = { uniform = [0, 3] } }',
        encoding="utf-8",
    )
    read = nptf.load_fit(tmp_path / "fit.toml")
    assert read([1.1]) == bins["band_2"]([1.1]) and read.psf.lights_several_pixels


def test_a_dispersion_that_matters_is_owned_up_to_or_allowed_for(dataset):
    dataset = dataset.copy()
    axes = dataset.counts.geom.axes[0], dataset.exposure.geom.axes[0]
    dataset.edisp = EDispKernelMap.from_gauss(*axes, sigma=0.2, bias=-0.3)
    with pytest.warns(nptf.FitWarning, match="dispersion is left out"):
        insisted = nptf.from_gammapy(dataset, (10, 100), dispersion=False).sky
    assert "dispersion is left out" in insisted.doubts[0]
    sky, _ = nptf.from_gammapy(dataset, (10, 100))
    np.testing.assert_allclose(sky.exposure, predicted(dataset, 2, slice(3)), rtol=1e-5)


def test_refusals_and_warnings(dataset, tmp_path):
    with pytest.warns(nptf.FitWarning, match="energies are now 20, 100"):
        nptf.from_gammapy(dataset, (22, 90))
    with pytest.raises(InputError, match="holds none of the dataset's bins"):
        nptf.from_gammapy(dataset, (1, 5))
    with pytest.raises(InputError, match="expected a gammapy MapDataset"):
        nptf.from_gammapy(dataset.counts)
    dataset.counts.write(path := tmp_path / "counts.fits")
    with pytest.raises(InputError, match=r"counts\.fits: it is not a gammapy MapDataset"):
        nptf.from_gammapy(path)


def test_a_spectral_model_stands_for_a_spectrum():
    found = nptf.photons_per_erg(models.PowerLawSpectralModel(index=2.4), (0.1, 100), (2, 20))
    assert found == pytest.approx(nptf.photons_per_erg(2.4, (0.1, 100), (2, 20)))


def test_a_psf_of_one_energy_bin_serves_every_energy(dataset):
    other, axis = dataset.copy(), MapAxis.from_energy_edges([5, 900] * u.GeV, name="energy_true")
    other.psf = PSFMap.from_gauss(axis, sigma=0.12 * u.deg)
    wanted = nptf.from_gammapy(dataset)[1].moment(2)
    assert nptf.from_gammapy(other)[1].moment(2) == pytest.approx(wanted, rel=1e-3)


def test_oblong_pixels_are_refused():
    geom = WcsGeom.create(skydir=(83.6, 2), npix=(40, 10), binsz=(0.05, 0.2))
    sky = nptf.Sky(Map.from_geom(geom), 1e10)
    model = Model(s=nptf.PointSources(np.ones(geom.data_shape), 1, [3, 0], [5]))
    with pytest.raises(nptf.InputError, match="4 times as long as they are wide"):
        nptf.Likelihood(sky, model, nptf.psf.gaussian(0.08, pixel_size=0.1))


def empty_run(geom, exposure):
    run = MapDataset.create(geom)
    run.gti, run.mask_safe.data[...] = None, True
    run.exposure.data[...] = run.edisp.exposure_map.data[...] = exposure
    places = run.psf.psf_map.geom.to_image()
    run.psf = PSFMap.from_gauss(run.exposure.geom.axes[0], sigma=0.1 * u.deg, geom=places)
    return run


def test_a_stack_has_each_places_own_threshold():
    axis = MapAxis.from_energy_bounds("1 TeV", "16 TeV", nbin=4)
    geom = WcsGeom.create(skydir=(0, 0), frame="galactic", width=(8, 2), binsz=0.1, axes=[axis])
    stack, deep = MapDataset.create(geom), empty_run(geom, 3e9)
    deep.mask_safe.data[:2] = deep.mask_safe.data[..., 40:] = False
    stack.stack(empty_run(geom, 1e9))
    stack.stack(deep)
    exposure = nptf.from_gammapy(stack).sky.exposure.reshape(20, 80) / 1e4
    # Of E^-2 from 1 to 16 TeV, one photon in five lies above 4 TeV.
    assert exposure[10, [15, 65]] == pytest.approx([1e9 + 3e9 / 5, 1e9], rel=0.01)


def test_a_psf_by_measured_energy_is_that_of_the_bin(dataset):
    own, axis = dataset.copy(), dataset.counts.geom.axes[0]
    radii = MapAxis.from_bounds(0, 2, 200, unit="deg", name="rad")
    own.psf = RecoPSFMap.from_gauss(axis, radii, [0.3, 0.15, 0.08, 0.05] * u.deg)
    own.edisp = EDispKernelMap.from_gauss(axis, own.exposure.geom.axes[0], sigma=0.5, bias=0)
    found = nptf.from_gammapy(own, axis.edges[1:3], dispersion=True).psf.moment(2)
    assert found == pytest.approx(nptf.psf.gaussian(0.15, pixel_size=0.1).moment(2), rel=0.03)


def test_a_psf_table_that_ends_early_is_noticed(dataset):
    own, radii = dataset.copy(), MapAxis.from_bounds(0, 0.2, 40, unit="deg", name="rad")
    own.psf = PSFMap.from_gauss(own.exposure.geom.axes[0], radii, sigma=0.2 * u.deg)
    with pytest.warns(nptf.FitWarning, match="39"):
        nptf.from_gammapy(own)


def test_an_image_of_the_whole_sky():
    axis = MapAxis.from_energy_bounds("1 GeV", "10 GeV", nbin=2)
    geom = WcsGeom.create(binsz=6, proj="AIT", frame="galactic", axes=[axis])
    exposure = Map.from_geom(geom.as_energy_true, data=1e11, unit="cm2 s")
    psf = PSFMap.from_gauss(exposure.geom.axes[0], sigma=0.1 * u.deg)
    sky = nptf.from_gammapy(MapDataset(counts=Map.from_geom(geom), exposure=exposure, psf=psf)).sky
    assert 0.55 < np.mean(~sky.mask) < 0.8 and np.allclose(sky.exposure[~sky.mask], 1e11)
