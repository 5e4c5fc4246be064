"""Limits, J-factors and the table of results."""

import io

import healpy
import numpy as np
import polars as pl
import pytest
from astropy import units as u
from scipy.integrate import quad

import nptf_rs as nptf
from nptf_rs import ExpectedCounts, InputError, LogUniform, Poissonian, Uniform, masks, shapes
from nptf_rs.checks import Injection
from nptf_rs.cli import main

BARE = {"background_test": False, "progress": False, "seed": 1}
MASK = masks.band(8, 5) | masks.outside_ring(8, outer=40)
FIT = """# A halo that is not there.
[data]
counts = "counts.npy"
exposure = 1e10
[mask]
band = 5
ring = { outer = 40 }
[poissonian.flat]
label = "sky & co"
template = { shape = "isotropic" }
expected_counts = { uniform = [0, 3000] }
[poissonian.halo]
template = { shape = "nfw_squared", gamma = 1.2 }
expected_counts = { uniform = [0, 1000] }
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("halo")
    np.save(folder / "counts.npy", np.full(768, 10))
    (folder / "fit.toml").write_text(FIT, encoding="utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for more in ([], ["--set", "poissonian.halo.template.gamma=1.0", "--set", "mask.band=12"]):
            assert main(["run", "fit.toml", "--quiet", "--no-background-test", *more]) == 0
    return folder


def direct_j_factor(gamma, density=0.4):
    def squared(radius):
        return ((radius / 20) ** -gamma * (1 + radius / 20) ** (gamma - 3)) ** 2

    def column(cosine):
        along = lambda s: squared(np.sqrt(s * s + 8.5**2 - 17 * s * cosine))  # noqa: E731
        return quad(along, 0, 3000, points=[8.5 * cosine, 50], limit=200)[0]

    total = sum(map(column, healpy.pix2vec(8, np.flatnonzero(~MASK))[0])) * 4 * np.pi / 768
    return total * density**2 / squared(8.5) * u.kpc.to(u.cm)


def test_a_j_factor_is_the_direct_integral(home):
    wanted = direct_j_factor(1.2)
    assert nptf.j_factor(nptf.load(home / "runs/fit"), "halo") == pytest.approx(wanted, rel=1e-3)
    fit = nptf.load_fit(home / "fit.toml")
    assert nptf.j_factor(fit, "halo", 0.2 * u.GeV / u.cm**3) == pytest.approx(wanted / 4, rel=1e-3)
    with pytest.raises(InputError, match="which density"):
        nptf.j_factor(fit, "flat")


def test_a_free_halo_has_one_for_each_sample():
    halo = Poissonian(shapes.NFWSquared(Uniform(0.6, 1.4)), ExpectedCounts(50), units="flux")
    model = nptf.Model(flat=Poissonian(np.ones(768), Uniform(0, 20)), halo=halo)
    fit = nptf.Likelihood(nptf.Sky(np.full(768, 10), 1e10, MASK), model)
    posterior = nptf.sample(fit, **BARE)
    wanted = [direct_j_factor(own) for own in posterior.samples["halo.gamma"][5:8]]
    assert nptf.j_factor(posterior, "halo")[5:8] == pytest.approx(wanted, rel=2e-3)
    with pytest.raises(InputError, match="free parameters"):
        nptf.j_factor(fit, "halo")


def test_a_limit_on_a_count_is_that_of_its_gamma_distribution():
    from scipy.special import gammaincinv

    def posterior(norm):
        model = nptf.Model(a=Poissonian(np.ones(12), norm))
        return nptf.sample(nptf.Likelihood(nptf.Sky(np.zeros(12), 1e10), model), **BARE)

    flat, wanted = posterior(Uniform(0, 2)), gammaincinv(1, 0.95)
    limits = {
        "a.norm": wanted / 12,
        "a.counts": wanted,
        "a.intensity": wanted / 1e10 / (4 * np.pi),
    }
    for name, value in limits.items():
        assert nptf.upper_limit(flat, name) == pytest.approx(value, rel=0.1)
    assert nptf.upper_limit(flat, 24 * flat.samples["a.norm"]) == pytest.approx(2 * wanted, rel=0.1)
    with pytest.raises(InputError, match="for each of"):
        nptf.upper_limit(flat, [1, 2])
    with pytest.warns(nptf.FitWarning, match="leans on the prior of a.norm"):
        nptf.upper_limit(posterior(LogUniform(1e-6, 2)), "a.counts")


def test_a_limit_shows_a_bad_verdict():
    sky = nptf.Sky(np.random.default_rng(1).poisson(np.linspace(2, 20, 768)), 1e10)
    fit = nptf.Likelihood(sky, nptf.Model(a=Poissonian(np.ones(768), Uniform(0, 30))))
    with pytest.warns(nptf.FitWarning):
        posterior = nptf.sample(fit, seed=1, progress=False)
    with pytest.warns(nptf.FitWarning, match="rests on a wrong model"):
        nptf.upper_limit(posterior, "a.norm")


def test_the_table_has_labels_and_limits_in_every_form(home, capsys):
    posterior = nptf.load(run := home / "runs/fit")
    table, limit = posterior.results(), nptf.upper_limit(posterior, "halo.intensity")
    assert table["component"].unique(maintain_order=True).to_list() == ["sky & co", "halo", ""]
    assert table.filter(quantity="intensity")["upper_limit"].to_list() == [None, limit]
    assert table["median"][-1] == posterior.log_evidence

    def printed(*words):
        capsys.readouterr()
        assert main([*words, str(run)]) == 0
        return capsys.readouterr().out

    saved = pl.read_csv(io.StringIO(printed("table", "--format", "csv")))
    assert saved["median"].to_list() == table["median"].to_list()
    assert r"sky \& co & share of the photons" in printed("table", "--format", "latex")
    assert f"< {limit:.2e}"[:6] in printed("table")
    assert f"< {limit:.3g} photons" in printed("summary", "--upper-limit", "halo.intensity")


def test_a_variant_has_its_own_folder_and_text(home, capsys):
    (variant,) = home.glob("runs/fit_gamma_*")
    assert (home / "fit.toml").read_text(encoding="utf-8") == FIT
    assert "A halo that is not there" in (variant / "fit_file.json").read_text(encoding="utf-8")
    assert nptf.j_factor(nptf.load(variant), "halo") < 0.9 * direct_j_factor(1.0)
    capsys.readouterr()
    assert main(["compare", "--results", str(home / "runs/fit"), str(variant)]) == 0
    (row,) = (own for own in capsys.readouterr().out.splitlines() if "halo.counts" in own)
    assert row.count("<") == 2


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("poissonian.halo.expected_counts.uniform.1=77", "high=77"),
        ("poissonian.halo.expected_counts={ normal = [5, 1] }", "mean=5"),
        ("data.exposure=2e6 m2 s", "Sky("),
        ("psf.kind=gauss", "psf.kind"),
        ("mask.bnad=3", "band"),
        ("mask.band.low=3", "does not fit"),
        ("mask.band=[1,", "does not fit"),
        ("mask.band", "KEY=VALUE"),
    ],
)
def test_changes_from_the_command_line(change, words, home, tmp_path, capsys):
    main(["check", str(home / "fit.toml"), "--set", change, "--out", str(tmp_path)])
    assert words in "".join(capsys.readouterr())


def test_a_plain_flux_is_refused_where_it_could_be_in_erg():
    flat, erg = np.ones((8, 8)), u.erg / u.cm**2 / u.s
    sky = nptf.Sky(flat, 1e7, pixel_area=1e-8, photons_per_erg=3e8)

    def fit(threshold):
        norm = nptf.SourcesAbove(threshold, Uniform(0, 5))
        sources = nptf.PointSources(flat, norm, [2.5, 1.5], [10])
        return nptf.Likelihood(sky, nptf.Model(a=Poissonian(flat, 1), agn=sources))

    posterior = nptf.sample(fit(1e-14 * erg), **BARE)
    for call in (
        lambda: fit(1e-14),
        lambda: posterior.sources_above(1e-14),
        lambda: posterior.source_counts("agn", [1e-14]),
        lambda: posterior.intensities(min_flux=1e-14),
        lambda: posterior.results(1e-14),
    ):
        with pytest.raises(InputError, match="erg"):
            call()
    row = posterior.results(1e-14 * erg).row(-3, named=True)
    wanted = posterior.cumulative_counts("agn", [1e-14], units="erg")["median"][0]
    assert row["quantity"] == "N(> 1e-14 erg / cm² / s)" and row["median"] == wanted


def test_an_injection_says_where_the_photons_went():
    def run(*counts):
        halves = np.arange(48) < 24
        model = nptf.Model(
            a=Poissonian(1.0 * halves, Uniform(0, 50)), b=Poissonian(1.0 * ~halves, Uniform(0, 50))
        )
        return nptf.sample(
            nptf.Likelihood(nptf.Sky(np.where(halves, *counts), 1e10), model), **BARE
        )

    before, after = run(10, 10), run(30, 10)
    assert Injection(before, after, {"a": 480}).verdict.startswith("The signal came back")
    assert "cannot tell" in Injection(before, before, {"a": 5}).verdict
    wrong = Injection(before, after, {"b": 480})
    assert not wrong.passed and "that are not its own" in wrong.verdict
