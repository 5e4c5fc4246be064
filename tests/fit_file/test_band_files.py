"""Energy bands from a fit's file, and their spectra in the results."""

import itertools

import numpy as np
import pytest
from astropy.io import fits

import nptf_rs as nptf
from nptf_rs import InputError, plots
from nptf_rs.cli import main
from support import QUICK
from workloads import ROOT

EDGES = [1, 2, 5, 20]
TEXT = """\
[data]
counts = "counts.npy"
exposure = "exposure.npy"
energies = [1, 2, 5, 20]

[joint]
same_sources = true
shared = "all"

[poissonian.flat]
template = "flat.npy"
units = "flux"
norm = 2e-10
spectrum = { kind = "free", shares = { dirichlet = 1 } }

[sources.ps]
template = "flat.npy"
norm = { log_uniform = [1e-3, 0.1] }
indices = [4, 0]
breaks = [20]
spectrum = { index = { uniform = [1, 3] } }

[sampler]
seed = 1
live_points = 50
effective_samples = 500
"""
TRUTH = {
    "flat.spectrum.band_1.weight": 0.6,
    "flat.spectrum.band_2.weight": 0.3,
    "ps.norm": 0.01,
    "ps.spectral_index": 1.7,
}


def write(folder, text=TEXT):
    np.save(folder / "exposure.npy", np.c_[[1e10, 2e10, 3e10]] * np.linspace(1, 1.1, 768))
    np.save(folder / "flat.npy", np.ones(768))
    np.save(folder / "counts.npy", np.zeros((3, 768)))
    (fit := folder / "fit.toml").write_text(TEXT, encoding="utf-8")
    np.save(folder / "counts.npy", list(nptf.simulate(nptf.load_fit(fit), TRUTH, seed=1).values()))
    fit.write_text(text, encoding="utf-8")
    return fit


def write_cube(path, values, edges):
    columns = [fits.Column(f"CHANNEL{i}", "D", array=band) for i, band in enumerate(values, 1)]
    table = fits.BinTableHDU.from_columns(columns, name="SKYMAP")
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=8)
    ends = [
        fits.Column(k, "D", "GeV", array=e)
        for k, e in (("E_MIN", edges[:-1]), ("E_MAX", edges[1:]))
    ]
    bounds = fits.BinTableHDU.from_columns(ends, name="EBOUNDS")
    fits.HDUList([fits.PrimaryHDU(), table, bounds]).writeto(path)


@pytest.mark.slow
def test_a_cube_is_fitted_and_gives_its_spectra(tmp_path, capsys):
    fit, out = write(tmp_path), tmp_path / "run"
    assert main(["run", str(fit), "--out", str(out), "--quiet"]) == 0
    assert "E² dN/dE" in capsys.readouterr().out and (out / "spectra.png").exists()
    posterior = nptf.load(out)
    for name, value in TRUTH.items():
        assert 0.0005 < (posterior.samples[name] < value).mean() < 0.9995
    table = posterior.spectra()
    assert table["component"].to_list() == ["flat"] * 3 + ["ps"] * 3
    assert table["energy_low"].to_list() == EDGES[:-1] * 2
    intensities = 2e-10 * np.array([0.6, 0.3, 0.1]) / (4 * np.pi / 768)
    np.testing.assert_allclose(table["median"][:3], intensities, rtol=0.2)
    np.testing.assert_allclose(table["e2_median"] / table["median"], [2, 10 / 3, 20 / 3] * 2)
    assert len(plots.spectra(posterior, "ps").lines) == 4

    fit.write_text(TEXT.replace("same_sources = true", ""), encoding="utf-8")
    assert nptf.load(out, nptf.load_fit(fit)).log_evidence == posterior.log_evidence
    fit.write_text(TEXT.replace("same_sources = true", "same_sources = false"), encoding="utf-8")
    product = nptf.load_fit(fit)
    with pytest.raises(InputError, match="differ: same_sources"):
        nptf.load(out, product)


def test_a_fits_cube_states_its_own_energies_and_each_band_has_its_psf(tmp_path):
    psfs = ", ".join(
        f'{{ kind = "table", fractions = [{f}], weights = [{f**-2}] }}' for f in (0.5, 0.6, 0.7)
    )
    text = f"psf = [{psfs}]\n" + TEXT.replace("energies = [1, 2, 5, 20]", "")
    text += "[bins.band_3.mask]\nband = 20\n"
    fit = write(tmp_path, text.replace("counts.npy", "counts.fits"))
    write_cube(tmp_path / "counts.fits", np.load(tmp_path / "counts.npy"), EDGES)
    bins = nptf.load_fit(fit).bins.values()
    assert [one.sky.energies for one in bins] == list(itertools.pairwise(EDGES))
    assert [one.psf.fractions[0] for one in bins] == [0.5, 0.6, 0.7]
    assert [one.sky.n_pixels < 768 for one in bins] == [False, False, True]
    np.testing.assert_array_equal(
        [one.sky.counts for one in bins], np.load(tmp_path / "counts.npy")
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[1, 2, 5, 20]", "[1, 2, 20]", "line 4, data.energies: the 3 bands of the cube need 4"),
        ("[1, 2, 5, 20]", "[1, 5, 2, 20]", "data.energies: .*rising"),
        ("energies = [1, 2, 5, 20]", "", "a spectrum needs each bin's `energies"),
        ('"exposure.npy"', '"four.npy"', "data.exposure: .*has 4 bands, but the fit has 3"),
        ('"exposure.npy"', '"other.fits"', "band 1 of .* is from 2 to 6 GeV, but"),
        ('"counts.npy"', '"flat.npy"', "joint: this table needs .*a counts cube"),
        ("[data]", "psf = [{}, {}]\n[data]", "psf: there are 3 bands, but 2 PSFs"),
        ("[sampler]", "[bins.band_1]\n[sampler]\n[bins.low]", "bins.low: unknown key"),
        ('shared = "all"', "", "joint: .*add 'ps' to `shared`"),
        ("{ index", '{ kind = "cutof", index', "nearest is 'cutoff'"),
        ("{ index", '{ kind = "cutoff", index', "the key 'cutoff' is missing"),
    ],
)
def test_faults_in_a_file_of_bands_are_named(tmp_path, old, new, message):
    fit = write(tmp_path, TEXT.replace(old, new))
    np.save(tmp_path / "four.npy", np.ones((4, 768)))
    write_cube(tmp_path / "other.fits", np.ones((3, 768)), [1, 2, 6, 20])
    with pytest.raises(InputError, match=message):
        nptf.load_fit(fit)


def test_psfs_beyond_the_measured_range_warn_and_are_not_trusted():
    model = nptf.Model(ps=nptf.PointSources(np.ones(48), nptf.LogUniform(0.01, 1), [3, 0], [5]))
    sky, psfs = nptf.Sky(np.arange(48) % 3, 1), {"wide": nptf.PSF([0.05], [400]), "sharp": None}
    bins = {name: nptf.Likelihood(sky, model, psf) for name, psf in psfs.items()}
    with pytest.warns(nptf.FitWarning, match="sharp is 20 times as concentrated"):
        posterior = nptf.sample(nptf.JointLikelihood(bins, "all", same_sources=True), **QUICK)
    assert not posterior.is_trusted and "20 times" in posterior.notes[0]
    with pytest.raises(InputError, match="each bin's energies"):
        plots.spectra(posterior)


@pytest.mark.slow
def test_the_lat_example_in_three_bands(shared):
    joint = nptf.load_fit(ROOT / "examples" / "lat_bands.toml", shared / "lat_10_gev")
    assert [one.sky.energies for one in joint.bins.values()] == [(10, 20), (20, 50), (50, 500)]
    best = nptf.fit(joint, starts=2).values
    assert 2 < best["sources.spectral_index"] < 3 and 0.8 < best["band_1.galactic.norm"] < 1.3
