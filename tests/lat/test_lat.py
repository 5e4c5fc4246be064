"""The Fermi-LAT files against direct integration, the Fermi tools and gammapy."""

import pickle

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits

import nptf_rs as nptf
from nptf_rs import InputError, masks
from nptf_rs.cli import main
from sky_files import image, table, write
from workloads import ROOT, SHARED

FILES = SHARED / "lat_10_gev"
GALACTIC, ISOTROPIC = FILES / "gll_iem_v06_gc.fits.gz", FILES / "iso_P8R2_SOURCE_V6_v06.txt"
PHOTONS = pytest.approx(32734, abs=5)
ALL_SKY = FILES / "exposure_cube_all_sky.fits.gz"


def observe(**changes):
    given = {
        "events": "events",
        "exposure": "exposure_cube",
        "psf": "gtpsf",
        "pixels": "counts_cube",
    }
    paths = {key: FILES / f"{name}.fits.gz" for key, name in given.items()}
    return nptf.lat.Observation(**paths | {"energies": (10, 500)} | changes)


@pytest.fixture(scope="module")
def data(shared):
    return observe()


@pytest.fixture(scope="module")
def on_healpix(shared):
    return observe(exposure=ALL_SKY, pixels=128)


@pytest.fixture(scope="module")
def outside(data):
    return masks.outside_longitudes(data.counts, -6, 6) | masks.outside_latitudes(
        data.counts, -3, 3
    )


def test_photons(data):
    assert data.counts.sum() == PHOTONS and data.counts.energies == (10, 500)
    cube = observe(events=None, counts=FILES / "counts_cube.fits.gz", pixels=None).counts
    assert cube.sum() == 32684 and np.abs(cube - data.counts).sum() < 0.003 * 32684
    assert pickle.loads(pickle.dumps(data)).counts.sum() == PHOTONS


@pytest.mark.slow
def test_exposure_from_either_kind_of_cube(data):
    for exposure in (
        data.exposure,
        observe(exposure=ALL_SKY, energies=[1e4, 5e5] * u.MeV).exposure,
    ):
        assert exposure[99:101, 199:201].mean() == pytest.approx(3.2467e11, rel=0.005)
        np.testing.assert_allclose(exposure, data.exposure, rtol=0.005)


@pytest.mark.slow
def test_diffuse_counts(data, outside):
    isotropic = data.diffuse(ISOTROPIC)
    both = (isotropic + data.diffuse(GALACTIC))[~outside]
    assert isotropic.sum() == pytest.approx(1000.05, rel=0.001)
    assert both.size == 28800 and both.sum() == pytest.approx(14560, rel=0.01)
    ratio = both / nptf.read_map(FILES / "gtmodel_background.fits.gz")[~outside]
    assert ratio.std() < 0.03


@pytest.mark.slow
def test_the_psf(data):
    radii = [data.containment_radius(share) for share in (0.68, 0.95)]
    assert radii == pytest.approx([0.1215, 0.563], rel=0.02)
    assert np.degrees(data.psf.profile.radius([0.68, 0.95])) == pytest.approx(radii, rel=0.01)
    assert observe(index=1).containment_radius(0.68) < radii[0]


@pytest.mark.slow
def test_catalog_sources_and_masks(data, outside, on_healpix):
    catalog = data.catalog(FILES / "gll_psch_v13.fit.gz")
    sources = catalog.sources.filter(~np.append(outside, True)[catalog.sources["pixel"]])
    assert (sources.height, (sources["extent"] > 0).sum()) == (14, 1)
    assert on_healpix.catalog(FILES / "gll_psc_v16.fit.gz").mask(0.8).sum() == pytest.approx(
        26740, abs=20
    )
    disc = catalog.mask(containment=0.95, names="3FHL J1745.6-2900")
    assert disc.sum() == pytest.approx(np.pi * (0.563 / 0.05) ** 2, rel=0.03)


@pytest.mark.slow
def test_catalog_fluxes_and_template(data):
    pytest.importorskip("gammapy")
    catalog = data.catalog(path := FILES / "gll_psch_v13.fit.gz")
    rows = fits.getdata(path, 1)[catalog.sources["pixel"].to_numpy() >= 0]
    # The catalog's own fluxes are up to 1 TeV.
    wider = observe(exposure=ALL_SKY, psf=None, energies=(10, 1000))
    assert wider.catalog(path).fluxes() == pytest.approx(rows["Flux"], rel=0.02)
    (center,) = rows[rows["Source_Name"] == "3FHL J1745.6-2900"]
    one = catalog.template(center["Source_Name"])
    assert one.sum() == pytest.approx(center["Npred"], rel=0.05)
    core = catalog.mask(containment=0.95, names=center["Source_Name"])
    assert one[core].sum() / one.sum() == pytest.approx(0.95, abs=0.015)
    assert catalog.template().sum() == pytest.approx(rows["Npred"].sum(), rel=0.05)
    with pytest.raises(InputError, match=r"covers 0\.1 to 300 GeV"):
        data.catalog(FILES / "gll_psc_v16.fit.gz").fluxes()


@pytest.mark.slow
def test_against_gammapy(data):
    irf, maps = (pytest.importorskip(f"gammapy.{name}") for name in ("irf", "maps"))
    rows = fits.getdata(FILES / "events.fits.gz", "EVENTS")
    rows = rows[rows["ENERGY"] < 5e5]
    counts = maps.Map.from_geom(maps.WcsGeom.create(binsz=0.05, width=(20, 10), frame="galactic"))
    counts.fill_by_coord(maps.MapCoord.create((rows["L"], rows["B"]), frame="galactic"))
    assert np.abs(counts.data - data.counts).sum() < 0.002 * len(rows)
    psf = irf.PSFMap.read(FILES / "gtpsf.fits.gz", format="gtpsf")
    theirs = psf.containment_radius(0.68, 10.05 * u.GeV).to_value("deg").item()
    assert observe(energies=(10, 10.1)).containment_radius(0.68) == pytest.approx(theirs, rel=0.03)


@pytest.mark.slow
def test_what_the_files_do_not_cover_is_a_gap(on_healpix, data):
    counts = on_healpix.counts
    assert counts.gaps[
        masks.outside_latitudes(128, -5, 5) | masks.outside_longitudes(128, -10, 10)
    ].all()
    assert not counts.gaps[
        ~masks.outside_latitudes(128, -4.5, 4.5) & ~masks.outside_longitudes(128, -9.5, 9.5)
    ].any()
    model = nptf.Model(gas=nptf.Poissonian(data.diffuse(GALACTIC)))
    with pytest.raises(InputError, match=r"gll_iem.*missing.*covers l from -7.475° to 7.475°"):
        nptf.Likelihood(nptf.Sky(data.counts, data.exposure), model)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"energies": (5, 500)}, "events.*covers 10 to 2000 GeV"),
        ({"energies": (10, 900)}, "exposure_cube.*covers 10 to 500 GeV"),
        ({"energies": (500, 10)}, "rising"),
        ({"events": [FILES / "events.fits.gz"] * 2}, "same photons"),
        ({"events": FILES / "gtpsf.fits.gz"}, "not a photon list"),
        ({"psf": FILES / "psf_image.fits.gz"}, "not a table from gtpsf"),
        ({"pixels": 2048}, "too many"),
        ({"event_type": "psf4"}, "Did you mean"),
        (
            {"events": None, "counts": FILES / "counts_cube.fits.gz", "energies": (10, 30)},
            "edges are 10, 14.27",
        ),
    ],
)
def test_refusals(changes, words, shared):
    with pytest.raises(InputError, match=words):
        observe(**changes)


@pytest.mark.slow
def test_cuts_and_several_lists(data, tmp_path):
    with fits.open(FILES / "events.fits.gz") as file:
        rows, header = file["EVENTS"].data, file["EVENTS"].header
        halves = [
            write(
                tmp_path / f"{i}.fits", fits.BinTableHDU(rows[np.arange(i, len(rows), 2)], header)
            )
            for i in range(2)
        ]
        is_kept = (rows["CONVERSION_TYPE"] == 0) & (rows["ZENITH_ANGLE"] <= 70)
        fewer = write(tmp_path / "fewer.fits", fits.BinTableHDU(rows[is_kept], header))
    assert np.array_equal(observe(events=halves).counts, data.counts)
    with pytest.warns(
        nptf.FitWarning, match=r"front \(1\), but the exposure|up to 70°.*up to 105°"
    ):
        front = observe(event_type="front", max_zenith=70, exposure=ALL_SKY, insist=True).counts
    assert front.sum() == np.nansum(observe(events=fewer).counts) < 0.5 * data.counts.sum()
    assert observe(event_class="source", event_type=["psf0", "psf1", 48]).counts.sum() == PHOTONS


@pytest.mark.parametrize("form", ["32X", "J"])
def test_files_in_closed_form(form, tmp_path):
    """Two photons of two classes, an exposure that rises as E, and an intensity as E^-3."""
    classes = np.array([128, 128 + 1024])
    flags = classes if form == "J" else (classes[:, None] >> np.arange(32)[::-1]) % 2 == 1
    columns = {"ENERGY": ([2.0, 3.0], {"unit": "GeV"}), "L": [0.2, 0.2], "B": [0.2, 0.2]}
    region = {"DSTYP1": "POS(RA,DEC)", "DSVAL1": "CIRCLE(266.405,-28.936,4)"}
    events = table(columns | {"EVENT_CLASS": (flags, {"format": form})}, "EVENTS", **region)
    cube = image(np.multiply.outer([1.0, 10], np.ones((10, 10))), 1, BUNIT="m2 s")
    (tmp_path / "iso.txt").write_text("100 1e-6\n1e5 1e-15\n", encoding="utf-8")
    exposure = write(tmp_path / "exposure.fits", cube, table({"Energy": [1e3, 1e4]}, "ENERGIES"))
    data = nptf.lat.Observation(
        events=write(tmp_path / "events.fits", events),
        exposure=exposure,
        energies=(1, 10),
        pixels=exposure,
        event_class="UltracleanVeto",
    )
    assert (data.counts[5, 4], np.nansum(data.counts), (~data.counts.gaps).sum()) == (1, 1, 32)
    assert data.exposure[5, 4] == pytest.approx(1e4 * np.log(10) / 0.9)
    expected = 10 * (1e-3 - 1e-4) * np.radians(1) ** 2
    assert data.diffuse(tmp_path / "iso.txt")[5, 4] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_the_example_from_the_files_to_its_plots(shared, tmp_path, capsys):
    words = [str(ROOT / "examples" / "lat_10_gev.toml"), f"--data-dir={FILES}", f"--out={tmp_path}"]
    assert main(["run", *words, "--seed=1"]) == 0
    posterior = nptf.load(tmp_path)
    assert posterior.is_trusted
    assert posterior.flux_fractions().sum_horizontal().median() == pytest.approx(1, abs=0.05)
    # The prior has nearly all the say in this index, though its neighbours are much widened.
    indices = nptf.load(tmp_path, corrected=True).samples["sources.index_1"]
    assert indices.median() == pytest.approx(posterior.samples["sources.index_1"].median(), abs=1)
    assert main(["check", *words, "--write-maps"]) == 0
    assert {"inputs.png", "source_counts.png", "maps.png"} < {p.name for p in tmp_path.iterdir()}
    counts, mask = (nptf.read_map(tmp_path / f"{name}.fits") for name in ("counts", "mask"))
    assert np.array_equal(np.where(mask, np.nan, counts), posterior.data_map(), equal_nan=True)


@pytest.mark.slow
def test_energy_bins_and_catalogs_in_the_toml_file(shared, tmp_path):
    pytest.importorskip("gammapy")
    (tmp_path / "fit.toml").write_text(
        """
        [lat]
        events = "even*.fits.gz"
        exposure = "exposure_cube.fits.gz"
        psf = "gtpsf.fits.gz"
        catalog = "gll_psch_v13.fit.gz"
        pixels = 64
        [mask]
        ring = { outer = 4 }
        catalog = [{ file = "gll_psc_v16.fit.gz", radius = 0.1 }]
        [poissonian.known]
        template = { catalog = true }
        norm = { uniform = [0, 2] }
        [bins]
        low.energies = [10, 30]
        high.energies = [30, 500]
    """,
        encoding="utf-8",
    )
    low, high = nptf.load_fit(tmp_path / "fit.toml", FILES).bins.values()
    assert (low.sky.energies, high.sky.energies) == ((10, 30), (30, 500))
    assert low.psf.moment(2) < high.psf.moment(2)
    assert low.expected_counts([1]).sum() > high.expected_counts([1]).sum() > 0
