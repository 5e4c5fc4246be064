"""The list of candidates: what it says, its matches, its files, its pictures and its command."""

import dataclasses

import numpy as np
import pandas as pd
import polars as pl
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS
from regions import Regions

import candidates as study
import nptf_rs as nptf
import real_candidates
from exact_calibration import counts, on_image
from nptf_rs import PointSources, Poissonian, Uniform, plots, psf
from nptf_rs.cli import main
from nptf_rs.results.clumps import Cloud
from nptf_rs.sky.geometry import Geometry

LIGHT = study.LIGHT | {"seed": 1, "exact": True, "effective_samples": 200}
SOURCES = np.array([[4.3, 12.6, 150], [11.2, 3.4, 60], [12.4, 11.1, 35]])
FLAT = np.ones((16, 16))
PARTS = {
    "smooth": Poissonian(FLAT, Uniform(0, 1)),
    "stars": PointSources(FLAT, counts(0, 900), [2.5, 0], [40]),
}
PHOTONS = np.random.default_rng(0).poisson(0.3 + study.image_of(SOURCES, 16, 0.8))


def header():
    """Turned, and across RA = 0."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [0.1, 50], [8, 9]
    wcs.wcs.cd = 0.1 * np.array([[-0.8, 0.6], [0.6, 0.8]])
    return wcs


TRUE = header().pixel_to_world(*SOURCES.T[:2])


@pytest.fixture(scope="module")
def plain():
    return nptf.sample(on_image(16, 0.8, **PARTS).with_counts(PHOTONS), **LIGHT)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A run of the same image with coordinates, and with fluxes in erg."""
    from astropy.io import fits

    folder = tmp_path_factory.mktemp("run")
    fits.writeto(folder / "counts.fits", PHOTONS, header().to_header())
    sky = nptf.Sky(nptf.read_map(folder / "counts.fits"), 1e10, photons_per_erg=500)
    likelihood = nptf.Likelihood(sky, nptf.Model(PARTS), psf.gaussian(0.08, pixel_size=0.1))
    nptf.sample(likelihood, folder / "run", **LIGHT)
    return folder / "run"


def test_the_likely_candidates_are_the_sources(plain):
    table = plain.candidates(min_counts=15, min_probability=0.5)
    assert table["number"].to_list() == [1, 2, 3] and table["probability"].min() > 0.95
    gaps = np.linalg.norm(table.select("lon", "lat").to_numpy() - SOURCES[:, :2], axis=1)
    assert np.all(gaps < 2.5 * table["position_error"].to_numpy())
    # 68% of a round Gaussian lies within 1.5 σ.
    expected = 1.5 * 0.85 / np.sqrt(table["counts"].to_numpy())
    assert table["position_error"].to_numpy() == pytest.approx(expected, rel=0.35)
    errors = (table["flux_high"] - table["flux_low"]).to_numpy() / 2
    assert np.all(np.abs(table["flux"].to_numpy() - SOURCES[:, 2] / 1e10) < 3 * errors)
    assert table["p_stars"].min() == 1 and table["pile"].count() == 0


def test_each_probability_is_what_its_sentence_says(plain):
    table, draws = plain.candidates(3, radius=2), plain.source_draws().filter(pl.col("counts") >= 3)
    offsets = draws.select("lon", "lat").to_numpy()[:, None] - table.select("lon", "lat").to_numpy()
    gaps = np.linalg.norm(offsets, axis=2)
    count = plain.run.record["exact"]["source_draws"]
    assert table.height > 3 and table["probability"].is_sorted(descending=True)
    for place, probability in enumerate(table["probability"]):
        own = draws["draw"].filter((gaps.argmin(axis=1) == place) & (gaps[:, place] < 2))
        assert own.n_unique() / count == pytest.approx(probability, abs=1e-9)


def test_the_prior_probability_is_that_of_the_fitted_population(plain):
    row = plain.candidates(20, radius=1.5).row(0, named=True)
    number = plain.sources_above(20 / 1e10)["stars"].mean() * np.pi * 1.5**2 / 256
    assert row["prior_probability"] == pytest.approx(-np.expm1(-number), rel=0.12)


def test_a_fringe_is_no_candidate_but_a_neighbour_on_the_flank_is():
    rng, draws = np.random.default_rng(0), np.arange(2000)
    wide, sharp = (rng.normal(0, [sigma, sigma, 0], (2000, 3)) for sigma in (0.5, 0.05))
    assert len(Cloud(wide, draws, 2000).clumps(1.0, 0.05)) == 1
    pair = Cloud(
        np.vstack([sharp, wide[:1200] + np.array([1.3, 0, 0])]),
        np.append(draws, draws[:1200]),
        2000,
    )
    assert pair.probabilities(pair.clumps(1.0, 0.05), 1.0) == pytest.approx([1, 0.53], abs=0.07)


def test_a_folder_gives_them_on_the_sky_and_in_its_own_unit(folder):
    table = nptf.load(folder).candidates(15, min_probability=0.5)
    for columns in (("lon", "lat"), ("ra", "dec")):
        found = SkyCoord(*table.select(columns).to_numpy().T, unit="deg")
        assert np.all(found.separation(TRUE).deg < 2.5 * table["position_error"].to_numpy())
    assert table["flux"].to_numpy() == pytest.approx(table["counts"].to_numpy() / 1e10 / 500)
    assert 0.1 < table["radius"][0] < 0.15


NAMES = ["α", "b", "c"]
RA, DEC, GALACTIC = TRUE.ra.deg, TRUE.dec.deg, TRUE.galactic
CATALOGS = {
    "mapping": {"name": NAMES, "ra": list(RA), "dec": list(DEC)},
    "polars": pl.DataFrame({"Name": NAMES, "lon": RA, "lat": DEC}),
    "pandas": pd.DataFrame({"ID": NAMES, "GLON": GALACTIC.l.deg, "GLAT": GALACTIC.b.deg}),
    "radians": Table(
        {"name": NAMES, "_RAJ2000": TRUE.ra.to("rad"), "_DEJ2000": TRUE.dec.to("rad")}
    ),
    "hours": {
        "name": NAMES,
        "RA": TRUE.ra.to_string("hour", sep=":"),
        "Dec": TRUE.dec.to_string(sep=" "),
    },
    "gaps": Table(
        {"name": ["none", *NAMES], "ra": np.ma.masked_equal([-1, *RA], -1), "dec": [DEC[0], *DEC]}
    ),
    "csv": "name,ra,dec\n"
    + "".join(f"{n},{x},{y}\n" for n, x, y in zip(NAMES, RA, DEC, strict=True)),
    "text": "# My list\n# name RA[h] Dec\n"
    + "".join(f"{n} {x / 15} {y}\n" for n, x, y in zip(NAMES, RA, DEC, strict=True)),
}


@pytest.mark.parametrize("kind", CATALOGS)
def test_any_table_of_positions_is_matched(folder, tmp_path, kind):
    if isinstance(catalog := CATALOGS[kind], str):
        (tmp_path / "list").write_text(catalog, encoding="utf-8")
        catalog = tmp_path / "list"
    table = nptf.load(folder).candidates(catalog=catalog)
    assert table["match"][:3].to_list() == NAMES and table["match"].count() == 3
    found = SkyCoord(*table.select("ra", "dec")[:3].to_numpy().T, unit="deg")
    assert table["separation"][:3].to_numpy() == pytest.approx(found.separation(TRUE).deg, rel=0.02)


def test_a_match_has_a_radius(folder):
    run, aside = nptf.load(folder), TRUE.directional_offset_by(0 * units.deg, 0.2 * units.deg)
    assert run.candidates(15, catalog=aside)["match"][:3].count() == 0
    assert run.candidates(15, catalog=aside, match_radius=15 * units.arcmin)["match"][
        :3
    ].to_list() == ["1", "2", "3"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_counts": 0.01}, "must be at least"),
        ({"radius": 1e-4}, "radius must lie between"),
        ({"radius": 1 * units.deg}, "number of pixels"),
        ({"min_probability": 0}, "above 0"),
        ({"match_radius": 1}, "needs a catalog"),
        ({"catalog": {"x": [1], "y": [1]}}, "needs the columns ra and dec.*it has x, y"),
        ({"catalog": {"ra": [1], "dec": [1]}}, "no sky coordinates"),
        ({"catalog": {"ra": [1], "dec": [91]}}, "row 1 has dec = 91"),
        ({"catalog": {"lon": ["1,5"], "lat": ["2"]}}, "row 1 has lon = '1,5'"),
        ({"catalog": 3}, "table of positions"),
        ({"energy_bin": "soft"}, "soft"),
    ],
)
def test_bad_arguments_are_named(plain, options, message):
    with pytest.raises(nptf.InputError, match=message):
        plain.candidates(**options)


def test_a_scan_has_none(plain):
    with pytest.raises(nptf.InputError, match="exact=True"):
        plain.uncorrected.candidates()


@pytest.mark.parametrize("min_counts", [None, 1e6])
def test_the_files_are_read_back(folder, tmp_path, min_counts):
    run = nptf.load(folder)
    table = run.candidates(min_counts, catalog=CATALOGS["mapping"])
    assert table.is_empty() == bool(min_counts)
    for name in ("list.fits", "list.csv"):
        back = Table.read(run.write_candidates(tmp_path / name, table))
        assert back.colnames == table.columns
        assert np.array(back["flux"], float) == pytest.approx(table["flux"].to_numpy())
        assert np.ma.count(back["separation"]) == table["separation"].count()
    assert Table.read(tmp_path / "list.fits")["flux"].unit == "erg / (cm2 s)"
    circles = Regions.read(run.write_candidates(tmp_path / "list.reg", table))
    assert [own.center.icrs.dec.deg for own in circles] == pytest.approx(table["dec"].to_list())
    assert [own.radius.to_value("deg") for own in circles] == pytest.approx(
        table["radius"].to_list(), 1e-5
    )
    if not min_counts:
        again = run.candidates(catalog=tmp_path / "list.fits")
        assert again["match"].to_list() == table["number"].cast(str).to_list()


def test_regions_of_a_plain_image_mask_the_sources_and_replace_nothing(plain, tmp_path):
    path = plain.write_candidates(tmp_path / "a.reg", plain.candidates(15, min_probability=0.5))
    mask = np.reshape(nptf.masks.from_regions(plain.likelihood.sky, path), (16, 16))
    assert mask[tuple(np.round(SOURCES.T[1::-1]).astype(int))].all() and mask.sum() < 20
    with pytest.raises(nptf.InputError, match="exists"):
        plain.write_candidates(path)
    with pytest.raises(nptf.InputError, match=r"\.fits, \.csv or \.reg"):
        plain.write_candidates(tmp_path / "a.txt")


def assert_rings_are_on_bright_pixels(ax, least):
    (image,), rings = ax.images, ax.collections[0].get_offsets()
    (left, right, bottom, top), picture = image.get_extent(), image.get_array()
    columns, rows = (
        (rings - [left, bottom]) / [right - left, top - bottom] * picture.shape[::-1]
    ).T
    assert len(rings) and picture[rows.astype(int), columns.astype(int)].min() >= least


def test_the_rings_lie_on_the_sources(plain, folder):
    for run in (plain, nptf.load(folder)):
        table = run.candidates(15, min_probability=0.5)
        ax = plots.candidates(run, table, catalog=table)
        assert_rings_are_on_bright_pixels(ax, 5)
        assert np.array(ax.collections[1].get_offsets()) == pytest.approx(
            np.array(ax.collections[0].get_offsets())
        )


@pytest.mark.parametrize(("latitudes", "nest"), [((65, 90), False), ((-12, 12), True)])
def test_on_healpix_and_in_two_populations(latitudes, nest):
    geometry = Geometry.healpix(16, nest)
    height = geometry.galactic_vectors()[:, 2]
    mask = nptf.masks.outside_latitudes(16, *latitudes, nest=nest)
    where = np.flatnonzero(~mask)[[20, -20]]
    photons = np.random.default_rng(0).poisson(0.3 + 80 * np.isin(np.arange(height.size), where))
    is_upper = 1.0 * (height > height[where].mean())
    parts = {
        name: PointSources(own + 1e-3, counts(0, 300), [4, 0], [80])
        for name, own in (("upper", is_upper), ("lower", 1 - is_upper))
    }
    model = nptf.Model(parts, smooth=Poissonian(1 + 0 * height, 0.3))
    run = nptf.sample(nptf.Likelihood(nptf.Sky(photons, 1e10, mask, nest=nest), model), **LIGHT)
    table = run.candidates(30, min_probability=0.5)
    pixels = geometry.pixels_at(
        nptf.sky.frames.directions(table["lon"].to_numpy(), table["lat"].to_numpy())
    )
    assert sorted(pixels) == sorted(where)
    assert table["p_upper"].to_numpy() == pytest.approx(is_upper[pixels], abs=0.1)
    assert_rings_are_on_bright_pixels(plots.candidates(run, table), 50)


@pytest.mark.parametrize("same_sources", [True, False])
def test_bins_have_one_list_or_one_each(same_sources, tmp_path):
    parts = PARTS | {"stars": dataclasses.replace(PARTS["stars"], spectrum=0.5)}
    sky = on_image(16, 0.8, **parts)
    bins = {
        "soft": sky.with_counts(PHOTONS),
        "hard": sky.with_counts(PHOTONS if same_sources else PHOTONS.T),
    }
    joint = nptf.JointLikelihood(bins, "all" if same_sources else (), same_sources=same_sources)
    run = nptf.sample(joint, **LIGHT)
    best = run.candidates(20, energy_bin="hard").row(0, named=True)
    expected = SOURCES[0] * [1, 1, 2] if same_sources else SOURCES[0, [1, 0, 2]]
    assert [best[key] for key in ("lon", "lat", "counts")] == pytest.approx(expected, rel=0.15)
    page = run.write_report(tmp_path / "report.html", checks=False).read_text(encoding="utf-8")
    assert page.count("are likelier than not to have") == 2 - same_sources
    assert page.count("<figcaption>The counts, and what is left") == 2
    if not same_sources:
        with pytest.raises(nptf.InputError, match="soft"):
            run.candidates()


def test_the_command_prints_saves_and_draws(folder, tmp_path, capsys):
    (catalog := tmp_path / "known.csv").write_text(CATALOGS["csv"], encoding="utf-8")
    files = [tmp_path / f"found.{kind}" for kind in ("fits", "reg", "png")]
    words = ["candidates", str(folder), "--min-counts", "15", "--match", str(catalog)]
    words += ["--match-radius", "6 arcmin", *(f"--out={own}" for own in files)]
    assert main(words) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "α" in printed and "erg / cm² / s" in printed and "The catalog has 3 of those" in printed
    assert Table.read(files[0])["min_counts"][0] == 15 and files[2].read_bytes()[1:4] == b"PNG"
    assert main(words) == 2 and "--overwrite" in capsys.readouterr().err
    assert main([*words, "--overwrite"]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", study.COUNTS)
def test_they_are_real_as_often_as_they_say(kind):
    table = pl.concat(study.one_sky(kind, seed) for seed in range(6))
    rows = study.reliability(table)
    assert ((rows["real"] - rows["expected"]).abs() < 3 * rows["error"] + 1).all()
    count, *covers = study.coverage(table)
    assert covers == pytest.approx([0.68, 0.68], abs=3 * np.sqrt(0.68 * 0.32 / count))


@pytest.mark.slow
def test_a_fermi_catalog_is_matched(shared):
    sky = nptf.Sky(np.zeros(12 * 16**2), 1e10, nptf.masks.outside_latitudes(16, 60, 90))
    markarian_421 = sky.geometry.pixels_at(nptf.sky.frames.directions(179.83, 65.03))
    stars = PointSources(1 + sky.counts, counts(0, 300), [4, 0], [80])
    likelihood = nptf.Likelihood(
        sky, nptf.Model(smooth=Poissonian(1 + sky.counts, 0.1), stars=stars)
    )
    run = nptf.sample(
        likelihood.with_counts(80 * (np.arange(sky.counts.size) == markarian_421)), **LIGHT
    )
    row = run.candidates(30, catalog=real_candidates.DEEPER).row(0, named=True)
    listed = Table.read(real_candidates.DEEPER, 1, unit_parse_strict="silent")
    gaps = SkyCoord(row["ra"], row["dec"], unit="deg").separation(
        SkyCoord(listed["RAJ2000"], listed["DEJ2000"])
    )
    assert row["match"] == listed["Source_Name"][gaps.argmin()].strip()
    assert row["separation"] == pytest.approx(gaps.min().deg, rel=0.01)
