"""Fermi files that belong together are taken in silence, and no others."""

import re

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import nptf_rs as nptf
from fermi_files import (
    CENTER,
    catalog_file,
    counts_cube,
    exposure_cube,
    observe,
    photon_list,
    psf_table,
    remarks,
)
from nptf_rs import InputError
from nptf_rs.lat.band import Band
from nptf_rs.lat.catalog_file import Sources
from sky_files import table

NAMES = {128: "SOURCE", 256: "CLEAN", 1024: "ULTRACLEANVETO"}
CUTS = {
    "event_class": st.sampled_from(list(NAMES)),
    "event_type": st.sampled_from([None, 3, 60, 1, 32, 48]),
    "zenith": st.sampled_from([90, 100, 105]),
    "years": st.sampled_from([(0, 10), (0, 5), (1, 11), (0, 4, 5, 10)]),
}
# Every photon is one of these, by its half of the tracker and its PSF type.
PHOTONS = [half | quality for half in (1, 2) for quality in (4, 8, 16, 32)]


def left(*types):
    return {photon for photon in PHOTONS if all(photon & mask for mask in types if mask)}


@pytest.mark.slow
@settings(max_examples=80)
@given(st.fixed_dictionaries(CUTS), st.data())
def test_random_files_are_silent_exactly_when_they_match(tmp_path_factory, listed, data):
    def changed(cuts):
        keys = data.draw(st.sets(st.sampled_from(list(CUTS)), max_size=1))
        return cuts | {key: data.draw(CUTS[key]) for key in keys}

    def as_written(cuts):
        return cuts | {"zenith": f"0:{cuts['zenith']}"}

    folder, is_cube = tmp_path_factory.mktemp("files"), data.draw(st.booleans())
    asked = listed if is_cube else changed(listed)
    exposed = changed(asked)
    psf_class = changed(exposed)["event_class"]
    files = {"psf": psf_table(folder, irf=f"P8R3_{NAMES[psf_class]}_V3")}
    if is_cube:
        files["counts"] = counts_cube(folder, **as_written(listed))
    else:
        files |= {key: asked[key] for key in ("event_class", "event_type")}
        files |= {
            "events": photon_list(folder, **as_written(listed)),
            "max_zenith": asked["zenith"],
        }
    result, said = remarks(lambda: observe(exposure_cube(folder, **as_written(exposed)), **files))
    narrowest = max(listed["event_class"], asked["event_class"])
    differences = {
        "event class": len({narrowest, exposed["event_class"], psf_class}) > 1,
        "event type": left(listed["event_type"], asked["event_type"])
        != left(exposed["event_type"]),
        "zenith": min(listed["zenith"], asked["zenith"]) != exposed["zenith"],
        "good time": listed["years"] != exposed["years"],
    }
    assert (result is None) == bool(said) == any(differences.values())
    assert {words: words in said for words in differences} == differences


@pytest.mark.parametrize(
    ("lists", "words"),
    [
        ([{"years": (0, 4)}, {"years": (4, 10)}], "^$"),
        ([{"event_type": 1}, {"event_type": 2}], "^$"),
        ([{"years": (0, 4)}, {"years": (5, 10)}], "3,281 days of good time.* 3,646"),
        ([{"event_type": 1}, {"event_type": 2, "years": (0, 5)}], "1.fits has 1,823 days"),
        (
            [{"years": (0, 4), "event_class": 256}, {"years": (4, 10)}],
            r"0.fits is for.*clean \(256",
        ),
    ],
)
def test_several_lists_must_add_up_to_the_exposure(lists, words, tmp_path):
    events = [photon_list(tmp_path, name=f"{i}.fits", **cuts) for i, cuts in enumerate(lists)]
    assert re.search(words, remarks(lambda: observe(exposure_cube(tmp_path), events=events))[1])


@pytest.mark.parametrize(
    ("exposed", "irf", "options", "words"),
    [
        ({}, "P8R3_SOURCE_V3", {}, "^$"),
        ({}, "P8R3_SOURCE_V3", {"max_zenith": 80}, "up to 80°.*no recorded zenith"),
        ({"event_type": 32}, "P8R3_SOURCE_V3", {"event_type": "psf3"}, "^$"),
        ({}, "P8R3_SOURCE_V3::FRONT", {}, "PSF.*event type front"),
        ({}, "P8R2_SOURCE_V6", {}, "P8R3.*P8R2"),
        ({"irf": "P8R3_SOURCE_V2"}, "P8R3_SOURCE_V3", {}, "version V2.*V3"),
        ({"irf": "P8R3_CLEAN_V3", "event_class": None}, "P8R3_SOURCE_V3", {}, "clean"),
    ],
)
def test_the_responses_are_compared(exposed, irf, options, words, tmp_path):
    files = {"events": photon_list(tmp_path, zenith="0:105"), "psf": psf_table(tmp_path, irf=irf)}
    said = remarks(lambda: observe(exposure_cube(tmp_path, **exposed), **files, **options))[1]
    assert re.search(words, said)


@pytest.mark.slow
def test_the_real_files_match_until_a_type_is_chosen(shared):
    names = {"events": "events", "exposure": "exposure_cube", "psf": "gtpsf"}
    files = {key: shared / "lat_10_gev" / f"{name}.fits.gz" for key, name in names.items()}
    files |= {"pixels": 64, "energies": (10, 20)}
    assert remarks(lambda: observe(**files))[1] == ""
    assert "psf3 (32), but the exposure" in remarks(lambda: observe(**files, event_type="psf3"))[1]


def test_what_lies_outside_a_cubes_cuts_is_a_gap(tmp_path):
    radii = np.hypot(*(np.mgrid[:20, :20] - 9.5) / 2)
    counts = np.array([0, 50])[:, None, None] * (radii < 5)
    path = counts_cube(tmp_path, counts, cone=f"CIRCLE({CENTER},5)", energy="10000:500000")
    exposure = exposure_cube(tmp_path, cone=f"CIRCLE({CENTER},5)")
    data = observe(exposure, counts=path, energies=(10, 100))
    for found in (data.counts, nptf.read_map(path, band=1)):
        assert found.gaps[radii > 4.8].all() and (found.values[radii < 4.6] == 50).all()
    assert not data.exposure.gaps.any()
    with pytest.raises(InputError, match="photons were cut to 10 to 500 GeV"):
        observe(exposure, counts=path)
    with pytest.warns(nptf.FitWarning, match="1 to 10 GeV is a gap"):
        assert nptf.read_map(path, band=0).gaps.all()
    with pytest.warns(nptf.FitWarning, match="lacks some"):
        assert nptf.read_map(path, band="sum").energies == (10, 100)


KINDS = {
    "counts": "counts cube",
    "exposure": "exposure cube",
    "diffuse": "diffuse model",
    "psf": "PSF",
}


@pytest.mark.parametrize(("kind", "place"), [(a, b) for a in KINDS for b in KINDS if a != b])
def test_a_file_in_the_place_of_another_is_refused(kind, place, tmp_path):
    files = {
        "counts": counts_cube(tmp_path),
        "exposure": exposure_cube(tmp_path),
        "diffuse": exposure_cube(tmp_path, value=1e-9, name="model.fits"),
        "psf": psf_table(tmp_path),
    }
    files[place] = files[kind]
    diffuse = files.pop("diffuse")
    with pytest.raises(
        InputError, match="not a table from gtpsf" if place == "psf" else KINDS[kind]
    ):
        observe(**files).diffuse(diffuse)


@pytest.mark.parametrize(
    ("reach", "scale", "words"),
    [
        (1, 1, "lacks about 27%"),
        (3, 1, "about 4%"),
        (3, 1e5, "about [45]%"),
        (30, 1, "^$"),
        (30, 0.5, "^$"),
    ],
)
def test_a_psf_table_says_how_much_light_it_lacks(reach, scale, words, tmp_path):
    files = {"counts": counts_cube(tmp_path), "psf": psf_table(tmp_path, reach, scale=scale)}
    assert re.search(words, remarks(lambda: observe(exposure_cube(tmp_path), **files))[1])


DR1 = {"PL_Index": 2, "PLEC_Flux_Density": 1e-12, "PLEC_Exp_Index": 0.5}


@pytest.mark.parametrize(
    ("form", "columns"),
    [
        (form, DR1 | {"PLEC_Index": 1.5, "PLEC_Expfactor": 0.01})
        for form in ("PLSuperExpCutoff", "PLSuperExpCutoff2")
    ]
    + [
        (
            form,
            DR1 | {"PLEC_IndexS": 1.5 + 0.005 * 2000**0.5, "PLEC_ExpfactorS": 0.0025 * 2000**0.5},
        )
        for form in ("PLSuperExpCutoff", "PLSuperExpCutoff4")
    ],
)
def test_each_release_spells_one_pulsar_in_its_own_way(form, columns, tmp_path):
    data = observe(exposure_cube(tmp_path), counts=counts_cube(tmp_path), psf=psf_table(tmp_path))
    catalog = data.catalog(catalog_file(tmp_path, form, **columns))
    flux = (
        quad(lambda e: (e / 2e3) ** -1.5 * np.exp(0.01 * (2e3**0.5 - e**0.5)), 1e3, 1e5)[0] * 1e-12
    )
    assert catalog.fluxes() == pytest.approx([flux], rel=1e-5)
    assert catalog.template().sum() == pytest.approx(flux * 1e11, rel=0.02)
    with pytest.raises(InputError, match="unknown spectrum 'Bump'"):
        data.catalog(catalog_file(tmp_path, "Bump", **columns)).fluxes()


@pytest.mark.parametrize(
    "name",
    [
        "catalogs/gll_psc_v29.fit.gz",
        "catalogs/one_pulsar_of_gll_psc_v20.fit.gz",
        "lat_10_gev/gll_psc_v16.fit.gz",
    ],
)
def test_the_spectra_give_the_catalogs_own_fluxes(name, shared):
    sources, listed = Sources.read(shared / name), fits.getdata(shared / name, 1)["Flux1000"]
    energies, weights = Band(1, 100).quadrature()
    ratios = sources.spectra(np.arange(listed.size), energies) @ weights / listed
    for form in set(sources.forms):
        assert np.median(np.abs(ratios[np.equal(sources.forms, form)] - 1)) < 0.01


@pytest.mark.parametrize("true_edges", [[1, 3, 10, 30, 100, 300], [3, 10, 30, 100], [3, 100]])
@pytest.mark.slow
def test_a_gammapy_dataset_in_one_file(true_edges, tmp_path):
    from gammapy.datasets import MapDataset
    from gammapy.irf import PSFMap
    from gammapy.maps import Map, MapAxis, WcsGeom

    pixels = WcsGeom.create(skydir=(0, 0), npix=8, binsz=0.5, frame="galactic")
    bands = pixels.to_cube([MapAxis.from_energy_edges([3, 10, 30, 100] * u.GeV)])
    true = MapAxis.from_energy_edges(true_edges * u.GeV, name="energy_true")
    slope = 0.3 * (true.nbin > 1)
    exposure = Map.from_geom(pixels.to_cube([true]), unit="m2 s", dtype=float)
    exposure.data += 1e7 * true.center.to_value("GeV")[:, None, None] ** slope
    safe = Map.from_geom(bands, data=True, dtype=bool)
    safe.data[1, 2, 3] = False
    psf, path = PSFMap.from_gauss(true, sigma=0.1 * u.deg), tmp_path / "dataset.fits"
    counts = Map.from_geom(bands, data=2.0)
    MapDataset(counts=counts, exposure=exposure, psf=psf, mask_safe=safe).write(path)
    data, said = remarks(
        lambda: observe(path, counts=path, psf=path, pixels=path, energies=(3, 100))
    )
    assert not said and np.argwhere(data.counts.gaps).tolist() == [[2, 3]]
    mean = quad(lambda e: e ** (slope - 2), 3, 100)[0] / (1 / 3 - 1 / 100)
    assert data.exposure.values == pytest.approx(1e11 * mean, rel=1e-4)
    assert data.containment_radius(1 - np.exp(-0.5)) == pytest.approx(0.1, rel=0.01)


def test_a_table_of_times_that_is_not_one_is_left_out(tmp_path):
    with fits.open(path := counts_cube(tmp_path), mode="update") as file:
        file[2] = table({"START": [[0.0, 1.0]], "STOP": [2.0]}, "GTI")
    assert observe(exposure_cube(tmp_path), counts=path).counts.sum() == 4000
