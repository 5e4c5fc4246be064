"""The posterior's physical quantities, exports and plots."""

import dataclasses
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate

import nptf_rs as nptf
from nptf_rs import plots
from nptf_rs.figures.labels import safe
from support import QUICK, flat_sky


@pytest.mark.parametrize(
    "region", [None, nptf.masks.outside_latitudes(8, -20, 60)], ids=["fitted", "another"]
)
def test_totals_match_numerical_integrals(region, toy_run):
    posterior = toy_run[0]
    sky, row = posterior.likelihood.sky, posterior.samples.row(3, named=True)
    kept = ~(sky.mask if region is None else region)
    shape, knee = (
        posterior.likelihood.model["sources"].template[kept],
        row["sources.break_1"] / posterior.likelihood.mean_exposure,
    )

    def integral(power, low, high):
        def integrand(ln_flux):
            ratio = np.exp(ln_flux) / knee
            return np.exp((power + 1) * ln_flux) * ratio ** (-3.5 if ratio > 1 else -0.5)

        total = integrate.quad(
            integrand, np.log(low), np.log(high), points=[np.log(knee)], epsabs=0
        )[0]
        return row["sources.norm"] * sky.reference_exposure * shape * total

    flux, area = integral(1, 1e-10, 1e-8), kept.sum() * sky.pixel_area
    limits = {"mask": region, "min_flux": 1e-10, "max_flux": 1e-8}
    assert posterior.intensities(**limits).row(3) == pytest.approx(
        [row["flat.norm"] * np.sum(1 / sky.exposure[kept]) / area, flux.sum() / area],
        rel=1e-8,
        abs=0,
    )
    assert posterior.flux_fractions(**limits)["sources"][3] == pytest.approx(
        flux @ sky.exposure[kept] / sky.counts[kept].sum()
    )
    assert posterior.intensities(mask=region)["sources"][3] == pytest.approx(
        integral(1, 1e-20, 1).sum() / area, rel=1e-8, abs=0
    )
    assert posterior.sources_above(3e-10, mask=region)["sources"][3] == pytest.approx(
        integral(0, 3e-10, 1).sum()
    )

    above = [posterior.sources_above(f, mask=region)["sources"] for f in (0.9999e-9, 1.0001e-9)]
    slope = ((above[0] - above[1]) / 2e-13 / (area * np.degrees(1) ** 2)).median()
    assert posterior.source_counts("sources", 1e-9, mask=region)["median"][0] == pytest.approx(
        slope, rel=1e-3
    )


def test_summary_and_maps(toy_run):
    posterior = toy_run[0]
    likelihood, summary = posterior.likelihood, posterior.summary()
    assert summary.columns == ["name", "q16", "median", "q84", "unit"]
    assert summary.row(-1)[:3:2] == ("log_evidence", posterior.log_evidence)
    medians = dict(summary.select("name", "median").iter_rows())
    assert medians["flat.flux_fraction"] + medians["sources.flux_fraction"] == pytest.approx(
        1, abs=0.03
    )
    assert likelihood(posterior.theta) == pytest.approx(
        posterior.samples["log_likelihood"].to_numpy()
    )
    assert np.array_equal(np.isnan(posterior.model_map()), likelihood.sky.mask)
    assert np.nansum(posterior.log_like_map()) == pytest.approx(likelihood(posterior.best_theta))
    theta = posterior.theta[0]
    assert np.nansum(posterior.model_map(theta)) == pytest.approx(
        sum(posterior.expected_counts().row(0))
    )
    assert (
        np.nanmax(
            np.abs(
                posterior.residual_map(theta, sources=False) - (likelihood.sky.counts - theta[0])
            )
        )
        < 1e-12
    )
    assert pickle.loads(pickle.dumps(posterior)).summary().equals(summary)
    with pytest.raises(nptf.InputError, match="Did you mean 'sources'"):
        posterior.source_counts("source")


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.slow
def test_exports(toy_run):
    posterior = toy_run[0]
    mean = posterior.samples["flat.norm"].mean()
    assert float(posterior.to_arviz().posterior["flat.norm"].mean()) == pytest.approx(mean)
    assert posterior.to_getdist().mean("flat.norm") == pytest.approx(mean, rel=1e-2)


def test_plots_use_what_they_are_given_and_carry_units(toy_run):
    posterior, figure = nptf.load(toy_run[1]), Figure()
    left, right = figure.subplots(1, 2)
    assert (
        plots.source_counts(posterior, ax=left, catalog=[2e-9, 2.1e-9, 9e-9], catalog_bins=2)
        is left
    )
    assert plots.flux_fractions(posterior, ["sources"], ax=right) is right
    assert (
        "cm$^{-2}$" in left.get_xlabel()
        and "deg$^{-2}$" in left.get_ylabel()
        and "%" in right.get_xlabel()
    )
    assert [text.get_text() for text in left.get_legend().get_texts()] == ["sources", "catalog"]
    triangle, maps = (
        plots.triangle(posterior, ["sources.break_1", "flat.norm"]),
        plots.sky_maps(posterior),
    )
    assert "[counts]" in triangle.axes[2].get_xlabel() and "[deg]" in maps.axes[0].get_xlabel()
    for drawn in (figure, triangle, maps):
        drawn.draw_without_rendering()


@pytest.mark.parametrize(
    "label", ["$", r"$\frac{$", "a$b$c$", r"\$x$ $", "$$", "_under", "$x_1_2$", "a\0b", "100% & #1"]
)
@pytest.mark.slow
def test_any_label_can_be_drawn(label, toy_run):
    record = toy_run[0]._record
    parameters = [parameter | {"label": ["A", label]} for parameter in record["parameters"]]
    components = [component | {"label": label} for component in record["components"]]
    record = record | {"parameters": parameters, "components": components}
    posterior = nptf.Posterior(dataclasses.replace(toy_run[0].run, record=record))
    ax = plots.source_counts(posterior)
    ax.figure.draw_without_rendering()
    plots.triangle(posterior, "flat.norm").draw_without_rendering()
    assert len(ax.get_legend().get_texts()) == 1
    assert safe(r"$\gamma$ rays") == r"$\gamma$ rays"


def test_an_infinite_flux_is_infinite_and_never_nan(tmp_path):
    sources = nptf.PointSources(np.ones(30), 0.01, [nptf.Uniform(1.5, 2.2), 0], [5])
    likelihood = nptf.Likelihood(
        flat_sky(np.arange(30) ** 2 % 7), nptf.Model(a=nptf.Poissonian(np.ones(30)), b=sources)
    )
    nptf.sample(likelihood, tmp_path, seed=1, **QUICK)
    posterior = nptf.load(tmp_path)
    assert np.array_equal(
        posterior.intensities()["b"].is_infinite(), posterior.samples["b.index_1"] <= 2
    )
    assert posterior.intensities(max_flux=1e3)["b"].is_finite().all()
    assert not posterior.summary()["q84"].is_nan().any()
    plots.flux_fractions(posterior, "b").figure.draw_without_rendering()
    plots.sky_maps(posterior).draw_without_rendering()


def one_norm(name="flat", prior=None):
    model = nptf.Model({name: nptf.Poissonian(np.ones(4), prior or nptf.Uniform(0, 9))})
    return nptf.Likelihood(nptf.Sky([4] * 4, 1, pixel_area=1), model, threads=1)


@pytest.mark.parametrize(
    ("prior", "log_density"),
    [
        (nptf.Normal(10, 0.5), lambda x: -((x - 10) ** 2) / 0.5),
        (nptf.LogUniform(0.1, 30), lambda x: -np.log(x)),
    ],
)
def test_getdist_gets_the_posteriors_density(prior, log_density, tmp_path):
    pytest.importorskip("getdist")
    nptf.sample(
        likelihood := one_norm(prior=prior), tmp_path, sampler="nuts", progress=False, seed=1
    )
    samples = nptf.load(tmp_path).to_getdist()
    norms = samples.samples[:, 0]
    expected = log_density(norms) + [likelihood({"flat.norm": norm}) for norm in norms]
    assert np.ptp(samples.loglikes + expected) < 1e-9


def test_arviz_gets_the_energy_and_names_that_it_can_save(tmp_path):
    arviz = pytest.importorskip("arviz")
    nptf.sample(one_norm("pi0/brems"), tmp_path, sampler="nuts", progress=False, seed=1)
    data = nptf.load(tmp_path).to_arviz()
    data.to_netcdf(str(tmp_path / "run.nc"))
    assert list(arviz.from_netcdf(str(tmp_path / "run.nc")).posterior) == ["pi0_brems.norm"]
    assert 0.5 < np.min(arviz.bfmi(data)) < 2
