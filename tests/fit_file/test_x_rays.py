"""What an X-ray image needs: its units, its mask's sense, its responses and larger pixels."""

import healpy
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.wcs import WCS

import nptf_rs as nptf
from nptf_rs import FitWarning, InputError, LogUniform, Model, PointSources, Poissonian, Uniform
from nptf_rs.cli import main
from support import QUICK
from workloads import ROOT

ERG = u.erg / u.cm**2 / u.s
HEADER = {
    **{"CTYPE1": "RA---TAN", "CRVAL1": 140.0, "CRPIX1": 7.3, "CD1_1": -1e-3, "CD1_2": 2e-4},
    **{"CTYPE2": "DEC--TAN", "CRVAL2": 3.0, "CRPIX2": -4.0, "CD2_1": 2e-4, "CD2_2": 1e-3},
}
FIT = """
[data]
counts = "counts.fits"
exposure = "time.fits"
energies = ["0.5 keV", "2 keV"]
effective_area = { arf = "area.arf", index = 0 }
photons_per_erg = { index = 2 }
rebin = 4
[mask]
files = [{ file = "good.fits", invert = true }]
discs = [{ ra = 139.99, dec = 3.03, radius = "20 arcsec" }]
[psf]
kind = "king"
half_energy_width = "15 arcsec"
max_radius = "1'"
[poissonian.flat]
template = "time.fits"
expected_counts = { uniform = [0, 4000] }
[sources.agn]
template = { shape = "isotropic" }
sources_above = { flux = "1e-14 erg/cm2/s", number = { log_uniform = [1, 100] } }
indices = [3, 1]
breaks = [{ log_uniform = ["1e-18 W / m2", "1e-13 erg / (cm2 s)"] }]
break_units = "flux"
"""


@pytest.fixture
def folder(tmp_path):
    good = np.ones((48, 40))
    good[5, 5] = 0
    maps = {
        "counts": np.random.default_rng(1).poisson(0.7, good.shape),
        "time": 2000 + 0 * good,
        "good": good,
    }
    for name, values in maps.items():
        fits.writeto(tmp_path / f"{name}.fits", values, fits.Header(HEADER))
    edges = np.linspace(0.2, 5, 49)
    columns = {"ENERG_LO": edges[:-1], "ENERG_HI": edges[1:], "SPECRESP": 400 * (edges[:-1] + 0.05)}
    table = [fits.Column(name, "D", array=values) for name, values in columns.items()]
    fits.BinTableHDU.from_columns(table).writeto(tmp_path / "area.arf")
    (tmp_path / "fit.toml").write_text(FIT, encoding="utf-8")
    return tmp_path


def changed(folder, old, new):
    assert old in FIT
    (folder / "fit.toml").write_text(FIT.replace(old, new), encoding="utf-8")
    return nptf.load_fit(folder / "fit.toml")


def in_python(folder):
    counts, time, good = (nptf.read_map(folder / f"{n}.fits") for n in ("counts", "time", "good"))
    counts, factor = nptf.rebin(counts, 4, "counts"), nptf.photons_per_erg(2, (5e-7, 2e-6))
    disc = nptf.masks.discs(counts, 139.99, 3.03, 20 / 3600, coordinates="equatorial")
    # Here every flux is in photons, and the exposure in cm² s.
    sky = nptf.Sky(counts, 2000 * 500, nptf.rebin(good == 0, 4) | disc)
    law = nptf.laws.BrokenPowerLaw(
        [3, 1], [LogUniform(1e-15 * factor, 1e-13 * factor)], units="flux"
    )
    model = Model(
        flat=Poissonian(nptf.rebin(time, 4, "flux"), nptf.ExpectedCounts(Uniform(0, 4000))),
        agn=PointSources(
            np.ones(counts.shape), nptf.SourcesAbove(1e-14 * factor, LogUniform(1, 100)), law=law
        ),
    )
    side = np.degrees(np.sqrt(sky.pixel_area))
    psf = nptf.psf.king(half_energy_width=15 / 3600, max_radius=1 / 60, pixel_size=side)
    return nptf.Likelihood(sky, model, psf), factor


@pytest.mark.filterwarnings("error::nptf_rs.FitWarning")
def test_the_file_is_the_same_fit_in_plain_units(folder):
    read, (plain, factor) = nptf.load_fit(folder / "fit.toml"), in_python(folder)
    assert read.sky.shape == (12, 10) and 2 < read.sky.mask.sum() < 10
    assert np.degrees(read.psf.profile.radius(0.5)) * 3600 == pytest.approx(7.5, rel=1e-3)
    assert read([900, 1, -14]) == pytest.approx(plain([900, 1, np.log10(factor) - 14]), rel=1e-7)


@pytest.mark.slow
def test_results_are_given_and_shown_in_erg(folder):
    nptf.sample(nptf.load_fit(folder / "fit.toml"), folder / "run", seed=1, **QUICK)
    posterior, factor = nptf.load(folder / "run"), in_python(folder)[1]
    numbers = posterior.sources_above(1e-14 * ERG)["agn"]
    np.testing.assert_allclose(numbers, posterior.samples["agn.number"])
    area = posterior.run.bin(None)["solid_angle"] * np.degrees(1) ** 2
    flux, _, median, _ = posterior.cumulative_counts("agn", [1e-14], units="erg").row(0)
    assert (flux, median) == pytest.approx((1e-14, numbers.median() / area), rel=0.01, abs=0)
    in_erg = posterior.source_counts("agn", [1e-14 * ERG])
    plain = posterior.source_counts("agn", [1e-14 * factor], units="flux")
    assert in_erg["median"][0] == pytest.approx(plain["median"][0] * factor)
    assert "erg" in nptf.plots.cumulative_counts(posterior).get_xlabel()
    assert "erg" not in nptf.plots.source_counts(posterior, units="flux").get_xlabel()
    assert main(["plot", str(folder / "run")]) == 0
    assert (folder / "run" / "cumulative_counts.png").exists()


def test_the_traps_are_questioned(folder):
    with (
        pytest.warns(FitWarning, match=r"good\.fits.* is 1 in 100% .*invert = true"),
        pytest.raises(InputError),
    ):
        changed(folder, '{ file = "good.fits", invert = true }', '"good.fits"')
    with pytest.warns(FitWarning, match="looks like seconds"):
        changed(folder, "effective_area =", "# ")
    with pytest.warns(FitWarning, match=r"pixels are 14\.69 arcsec wide, but .* 58\.8 arcsec"):
        changed(folder, "rebin = 4", 'rebin = 4\npixel_size = "14.7 arcsec"')
    with pytest.raises(InputError, match=r"is a time.*effective_area"):
        nptf.Sky(np.ones(12), 3 * u.ks)
    with pytest.raises(InputError, match="already holds the effective area"):
        nptf.Sky(np.ones(12), 3e9 * u.cm**2 * u.s, effective_area=100)
    assert changed(folder, '"time.fits"\nen', '"2 ks"\nen').mean_exposure == pytest.approx(1e6)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"15 arcsec"', '"15 keV"', "half_energy_width is in 'keV'"),
        ('"15 arcsec"', '"15 bananas"', "'bananas' is not a unit"),
        ('"15 arcsec"', '"15"', "expected a number"),
        ('"15 arcsec"', '"1,5 arcsec"', "expected a number"),
        ('"0.5 keV", "2 keV"', '0.5, "2 keV"', "a unit for every number or for none"),
        ('"0.5 keV", "2 keV"', "0.5, 2", "covers 0.2 to 5 keV.*GeV"),
        ("photons_per_erg =", "#", "needs the sky's `photons_per_erg`"),
        ('"area.arf"', '"time.fits"', "not an ARF"),
        ("max_radius", 'sigma = "1 arcsec"\nmax_radius', "needs one of sigma"),
        ("rebin = 4", "rebin = 0", "data.rebin: rebin must be"),
        (
            FIT[FIT.index("indices") :],
            'law = { kind = "single_flux", brightness = "1e-7 /cm2/s" }',
            'must be "flux"',
        ),
        ('"counts.fits"', '["counts.fits", "counts.fits"]', "listed twice"),
    ],
)
def test_refusals(folder, old, new, words):
    with pytest.raises(InputError, match=words):
        changed(folder, old, new)


def test_a_king_psf_by_its_core_radius():
    given = nptf.psf.king(core_radius=6 * u.arcmin, slope=2, pixel_size=0.1)
    assert given.moment(2) == pytest.approx(nptf.psf.king(0.05, 2, pixel_size=0.1).moment(2))


@pytest.mark.slow
def test_check_advises_on_the_pixels(folder, capsys):
    for new, words in (("", "`rebin = 4`"), ("rebin = 4", "suit each other")):
        changed(folder, "rebin = 4", new)
        assert main(["check", str(folder / "fit.toml"), "--out", str(folder / "inputs")]) == 0
        assert words in capsys.readouterr().out


@pytest.mark.slow
def test_the_advised_rebin_is_of_the_files_own_pixels(folder, capsys):
    advised = []
    for factor in (1, 2):
        text = FIT.replace("rebin = 4", f"rebin = {factor}").replace('"15 arcsec"', '"33 arcsec"')
        (folder / "fit.toml").write_text(text, encoding="utf-8")
        assert main(["check", str(folder / "fit.toml"), "--out", str(folder / "inputs")]) == 0
        advised.append(int(capsys.readouterr().out.split("`rebin = ")[1].split("`")[0]))
    assert advised[0] > 6 and abs(advised[1] - advised[0]) <= 1


def test_a_rebinned_image_keeps_its_photons_in_their_place(folder):
    counts = nptf.read_map(folder / "counts.fits")
    rows, columns = (
        np.repeat(each.ravel(), counts.values.ravel().astype(int))
        for each in np.indices(counts.shape)
    )
    ra, dec = WCS(fits.Header(HEADER)).all_pix2world(columns, rows, 0)
    with pytest.warns(FitWarning, match="last 0 rows and 1 columns"):
        coarse = nptf.rebin(counts, 3, "counts")
    np.testing.assert_array_equal(nptf.bin_events(ra, dec, coarse, frame="equatorial"), coarse)
    assert coarse.pixel_area == pytest.approx(9 * counts.pixel_area, rel=1e-4)
    coarse.write(folder / "coarse.fits")
    np.testing.assert_array_equal(nptf.read_map(folder / "coarse.fits") - coarse, 0)


def test_rebinning_keeps_factors_and_labels_as_they_are(folder):
    stripe = np.ones((48, 1)) * (np.arange(40) >= 21)
    fits.writeto(folder / "stripe.fits", stripe, fits.Header(HEADER))
    ripple = 'modulation = { maps = { m = "stripe.fits" }, coefficients = 0.1 }'
    likelihood = changed(
        folder, 'template = "time.fits"', f'template = {{ file = "time.fits", {ripple} }}'
    )
    means = likelihood.expected_counts([1000, 1, -14], "flat")
    assert means[0, [4, 5, 6]] / means[0, 0] == pytest.approx([1, 1.075, 1.1])

    psfs = ", ".join(f'{{ kind = "gaussian", sigma = "{n} arcsec" }}' for n in (5, 9))
    king = FIT[FIT.index('kind = "king"') : FIT.index("[poissonian")]
    zoned = changed(folder, king, f'kind = "zones"\nzones = "stripe.fits"\npsfs = [{psfs}]\n')
    assert zoned.psf.labels[0].tolist() == [0] * 5 + [1] * 5


def test_rebinning_healpix_and_plain_arrays():
    values = np.random.default_rng(1).random(768)
    np.testing.assert_allclose(nptf.rebin(values, 2, "exposure"), healpy.ud_grade(values, 4))
    assert nptf.rebin(np.eye(4), 2, "counts").tolist() == [[2, 0], [0, 2]]
    assert nptf.rebin(np.eye(4) > 0, 2).tolist() == [[True, False], [False, True]]
    counts = np.append(healpy.UNSEEN, np.ones(47))
    assert nptf.Sky(nptf.rebin(counts, 2, "counts"), 1e11).n_pixels == 11
    with pytest.raises(InputError, match="powers of two"):
        nptf.rebin(values, 3, "flux")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "folder", "photons"),
    [("xmm", "xmm", 8_353), ("abell_1835", "xmm", 18_986), ("rosat", "rosat", 1_865)],
)
def test_real_observations_are_read_from_their_own_files(name, folder, photons, shared):
    with pytest.warns(FitWarning, match="photons are left out"):
        fit = nptf.load_fit(ROOT / f"examples/{name}.toml", shared / folder)
    assert fit.sky.counts[~fit.sky.mask].sum() == photons
    assert np.isfinite(fit(fit.prior_transform(np.full(fit.ndim, 0.5))))
