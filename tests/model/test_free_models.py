"""Free shapes and laws wherever a user would try them: fits, scans, files, checks and plots."""

import healpy
import numpy as np
import pytest
from scipy import integrate, stats

import nptf_rs as nptf
import workloads
from nptf_rs import (
    Dirichlet,
    ExpectedCounts,
    InputError,
    Model,
    PointSources,
    Poissonian,
    Shared,
    Uniform,
    laws,
    plots,
    shapes,
    templates,
)
from nptf_rs.cli import main
from nptf_rs.figures.parameters import triangle_pages
from parts import KEPT, LAWS, MAPS, RIPPLES, SKY, band, two_humps
from support import QUICK

TRUTH = {
    "gas.counts": 3000,
    "gas.a.weight": 0.5,
    "gas.b.weight": 0.3,
    "gas.c.weight": 0.2,
    "ps.counts": 2500,
    "ps.first": 9,
    "ps.width": 25,
}


def free_likelihood(tilt=0.5, ratio=0.3):
    """Its functions are local, so no pickle could hold them."""
    shape = shapes.Custom(
        lambda lon, lat, width: band(lon, lat, width, tilt), width=Uniform(10, 50)
    )
    law = laws.Custom(lambda counts, first: two_humps(counts, first, ratio), first=Uniform(3, 15))
    model = Model(
        gas=Poissonian(shapes.Mixture(MAPS, Dirichlet(1)), ExpectedCounts(Uniform(0, 6000))),
        ps=PointSources(shape, ExpectedCounts(Uniform(0, 6000)), law=law),
    )
    return nptf.Likelihood(SKY, model)


@pytest.fixture(scope="module")
def free_run(tmp_path_factory):
    likelihood = free_likelihood()
    likelihood = likelihood.with_counts(nptf.simulate(likelihood, TRUTH, seed=1))
    folder = tmp_path_factory.mktemp("free")
    options = {"live_points": 30, "refine": False, "sampler_options": {"walks": 10}}
    return nptf.sample(likelihood, folder, seed=1, progress=False, **options), folder


@pytest.mark.slow
def test_a_scan_finds_the_truth_and_each_sample_has_its_own_shape(free_run):
    posterior, _ = free_run
    likelihood, samples = posterior.likelihood, posterior.samples
    assert samples.columns == [*TRUTH, "log_likelihood"]
    assert posterior.summary()["name"].to_list()[:7] == list(TRUTH)
    for name, value in TRUTH.items():
        assert abs(samples[name].mean() - value) < 4 * samples[name].std()
    np.testing.assert_allclose(posterior.expected_counts()["ps"], samples["ps.counts"])
    outer = ~nptf.masks.band(8, 30) & KEPT
    for row, theta in enumerate(posterior.theta[:3]):
        counts = likelihood.expected_counts(theta, "ps")
        intensity = np.mean((counts / SKY.exposure)[KEPT]) / SKY.pixel_area
        assert posterior.intensities()["ps"][row] == pytest.approx(intensity)
        assert posterior.expected_counts(mask=~outer)["ps"][row] == pytest.approx(
            counts[outer].sum()
        )
    plane = posterior.expected_counts(mask=~nptf.masks.band(8, 5))["ps"][0]
    lon, lat = healpy.pix2ang(8, np.arange(768), lonlat=True)
    shape = band(lon, lat, samples["ps.width"][0], 0.5) * SKY.exposure
    assert plane == pytest.approx(
        samples["ps.counts"][0] * shape[np.abs(lat) < 5].sum() / shape[KEPT].sum()
    )


@pytest.mark.slow
def test_a_finished_run_opens_without_the_maps_or_the_functions(free_run):
    posterior, folder = free_run
    loaded, flux = nptf.load(folder), 7.3 / posterior.likelihood.mean_exposure
    assert loaded.summary().equals(posterior.summary()) and loaded.samples.equals(posterior.samples)
    for query in (
        lambda p: p.source_counts("ps"),
        lambda p: p.sources_above(flux),
        lambda p: p.intensities(min_flux=flux / 5, max_flux=flux),
        lambda p: p.expected_counts(min_flux=flux),
    ):
        np.testing.assert_allclose(query(loaded), query(posterior), rtol=1e-3, atol=1e-200)
    with pytest.raises(InputError, match="pass the likelihood"):
        loaded.sources_above(1e-20)
    with np.load(folder / "laws.npz", allow_pickle=False) as file:
        assert all(array.dtype.kind in "fi" for array in file.values())
    assert main(["plot", str(folder)]) == 0 and (folder / "weights.png").exists()


@pytest.mark.parametrize(
    ("change", "cause"), [({"tilt": 0.4}, "template of ps"), ({"ratio": 0.4}, "law of ps")]
)
@pytest.mark.slow
def test_another_function_is_another_fit(change, cause, free_run):
    posterior, folder = free_run
    counts = posterior.likelihood.sky.counts
    nptf.load(folder, free_likelihood().with_counts(counts))
    with pytest.raises(InputError, match=f"These differ: {cause}"):
        nptf.load(folder, free_likelihood(**change).with_counts(counts))


@pytest.mark.slow
def test_checks_plots_and_exports(free_run):
    posterior, _ = free_run
    histogram = nptf.checks.count_histogram(posterior, draws=3)
    assert histogram["expected"].sum() == pytest.approx(KEPT.sum())
    assert histogram["observed"].is_between(histogram["q2.5"], histogram["q97.5"]).mean() > 0.9
    assert np.nanmean(nptf.checks.tail_probabilities(posterior, draws=2)) == pytest.approx(
        0.53, abs=0.06
    )
    assert len(plots.triangle(posterior, component="gas").axes) == 16
    (ax,) = plots.mixture_weights(posterior, "gas").axes
    assert [label.get_text() for label in ax.get_yticklabels()] == list("abc")
    assert posterior.to_getdist().getParamNames().list() == list(TRUTH)
    with pytest.raises(InputError, match="Did you mean 'gas'"):
        plots.mixture_weights(posterior, "gass")


@pytest.mark.parametrize(
    "name", [name for name in LAWS if "custom" not in name and "function" not in name]
)
def test_a_built_in_law_opens_exactly(name, tmp_path):
    sources = PointSources(MAPS["b"], nptf.SourcesAbove(9e-11, Uniform(20, 300)), **LAWS[name])
    likelihood = nptf.Likelihood(SKY, Model(dif=Poissonian(MAPS["a"], 3), ps=sources))
    options = {"live_points": 14, "tolerance": 1e3, "refine": False, "progress": False}
    nptf.sample(likelihood, tmp_path, seed=1, **options)
    posterior = nptf.load(tmp_path)
    np.testing.assert_allclose(posterior.sources_above(9e-11)["ps"], posterior.samples["ps.number"])
    total = likelihood.expected_counts(posterior.theta[0], "ps").sum()
    parts = posterior.expected_counts(max_flux=5e-10) + posterior.expected_counts(min_flux=5e-10)
    assert [posterior.expected_counts()["ps"][0], parts["ps"][0]] == pytest.approx([total] * 2)
    assert not (tmp_path / "laws.npz").exists()
    plots.source_counts(posterior).figure.draw_without_rendering()


def test_source_counts_integrate_to_the_number_of_sources():
    law = laws.LogNormal(8, 0.3)
    sources = PointSources(MAPS["b"], nptf.SourcesAbove(1e-14, Uniform(199.99, 200)), law=law)
    posterior = nptf.sample(nptf.Likelihood(SKY, Model(ps=sources)), seed=1, **QUICK)
    table = posterior.source_counts("ps")
    area = KEPT.sum() * SKY.pixel_area * np.degrees(1) ** 2
    per_log = (table["flux"] * table["median"]).to_numpy() * area
    assert integrate.simpson(per_log, x=np.log(table["flux"])) == pytest.approx(200, rel=1e-3)
    assert per_log.max() == pytest.approx(200 * stats.norm.pdf(0, 0, 0.3 * np.log(10)), rel=1e-3)


def test_each_weight_has_an_error_a_profile_and_a_limit():
    mixture = Model(gas=Poissonian(shapes.Mixture(MAPS), ExpectedCounts(Uniform(0, 9000))))
    likelihood = nptf.Likelihood(SKY, mixture)
    truth = {name: value for name, value in TRUTH.items() if name.startswith("gas")}
    likelihood = likelihood.with_counts(nptf.simulate(likelihood, truth, seed=1))
    best = nptf.fit(likelihood)
    for name, value, error, _ in best.summary().tail(3).iter_rows():
        table = nptf.profile(best, name, [value - error, value + error])
        assert table["test_statistic"].to_list() == pytest.approx([1, 1], rel=0.05)
        assert likelihood({key: table[key][0] for key in truth}) == pytest.approx(
            table["log_likelihood"][0]
        )
        assert nptf.upper_limit(best, name) == pytest.approx(value + 1.645 * error, abs=0.1 * error)


@pytest.mark.slow
def test_jax_differentiates_free_shapes_beside_given_maps():
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    likelihood = free_likelihood()
    theta, log_like = likelihood.to_theta(TRUTH), nptf.jax.wrap(likelihood)
    np.testing.assert_allclose(
        jax.jit(jax.grad(log_like))(theta), likelihood.value_and_gradient(theta)[1]
    )
    extra = likelihood.with_model(Model(likelihood.model, iso=Poissonian(MAPS["a"], Uniform(0, 1))))
    expected = extra.value_and_gradient(TRUTH | {"iso.norm": 0.4})[1]
    by_theta, by_norm = jax.grad(lambda t, n: log_like(t, mean=n * MAPS["a"]), (0, 1))(theta, 0.4)
    np.testing.assert_allclose(np.insert(by_theta, 3, by_norm), expected, rtol=1e-7)


@pytest.mark.slow
def test_a_free_shape_can_be_injected():
    signal = Model(gas=Poissonian(shapes.Mixture(MAPS, [1, 0, 0]), ExpectedCounts(3000)))
    model = Model(gas=Poissonian(shapes.Mixture(MAPS), ExpectedCounts(Uniform(0, 9000))))
    row = nptf.checks.injection_test(nptf.Likelihood(SKY, model), signal, **QUICK).summary().row(0)
    assert row[1] == pytest.approx(3000) and row[2] == pytest.approx(3000, abs=220)


FREE_TOML = """\
[data]
counts = "counts.npy"
exposure = "exposure.npy"
[mask]
files = "mask.npy"
[psf]
kind = "gaussian"
sigma = 4
nodes = 4

[parameters]
gamma = { uniform = [0.5, 1.5] }
mix = { dirichlet = { b = 2, a = 1 } }

[poissonian.gas]
norm = { uniform = [1, 9] }
[poissonian.gas.template]
shape = "mixture"
parts = { a = "a.npy", b = { file = "b.npy", smooth = true } }
weights = { shared = "mix" }
modulation.harmonics = [[1, 0]]
modulation.maps = { c = "c.npy" }
modulation.coefficients = { c = 0.1, y_1_0 = { normal = [0, 0.1] } }

[poissonian.glow]
template = { shape = "nfw_squared", gamma = { shared = "gamma" }, smooth = true }
expected_counts = 300

[sources.halo]
template = { shape = "nfw_squared", gamma = { shared = "gamma" } }
expected_counts = 400
law = { kind = "log_normal", median = { log_uniform = [1e-10, 1e-9] }, width = 0.3, units = "flux" }
escape = { kind = "threshold", threshold = 20 }

[sources.disk]
template.shape = "mixture"
template.weights = [0.25, 0.75]
template.parts = { flat.shape = "isotropic", thin.shape = "disk" }
norm = 1
law = { kind = "free_form", fluxes = [1, 4, 20], densities = { log_uniform = [1e-4, 0.1] } }
escape = { kind = "table", fluxes = [5, 20], shares = [1, 0] }
"""


def write_free_fit(folder, text=FREE_TOML):
    for name, values in (
        MAPS | {"counts": SKY.counts, "exposure": SKY.exposure, "mask": SKY.mask}
    ).items():
        np.save(folder / f"{name}.npy", values)
    (folder / "fit.toml").write_text(text, encoding="utf-8")
    return folder / "fit.toml"


def test_the_file_says_what_python_says(tmp_path):
    psf = nptf.psf.gaussian(4, nside=8, nodes=4)
    halo = shapes.NFWSquared(Shared("gamma", Uniform(0.5, 1.5)))
    gas = shapes.Mixture(
        {"a": MAPS["a"], "b": templates.smooth(MAPS["b"], psf)}, Shared("mix", Dirichlet([1, 2]))
    )
    ripples = {"y_1_0": RIPPLES["y_1_0"], "c": MAPS["c"]}
    model = Model(
        gas=Poissonian(shapes.Modulated(gas, ripples, [nptf.Normal(0, 0.1), 0.1]), Uniform(1, 9)),
        glow=Poissonian(shapes.Smoothed(halo), ExpectedCounts(300), units="flux"),
        halo=PointSources(
            halo,
            ExpectedCounts(400),
            law=laws.LogNormal(nptf.LogUniform(1e-10, 1e-9), 0.3, units="flux"),
            escape=laws.Threshold(20),
        ),
        disk=PointSources(
            shapes.Mixture({"flat": np.ones(768), "thin": shapes.Disk()}, [0.25, 0.75]),
            1,
            law=laws.FreeForm([1, 4, 20], nptf.LogUniform(1e-4, 0.1)),
            escape=laws.EscapeTable([5, 20], [1, 0]),
        ),
    )
    expected, found = nptf.Likelihood(SKY, model, psf), nptf.load_fit(str(write_free_fit(tmp_path)))
    assert found.priors == expected.priors
    unit = np.random.default_rng(0).random((3, found.ndim))
    np.testing.assert_allclose(
        found(found.prior_transform(unit)), expected(found.prior_transform(unit)), rtol=1e-12
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"log_normal"', '"lognormal"', r"line \d+, sources.halo.law.kind.*'log_normal'"),
        ('"log_normal"', '"custom"', "build this model in Python"),
        (", width = 0.3", "", r"sources.halo.law.*'width' is missing"),
        ("[0.25, 0.75]", "[0.25, 0.5]", r"sources.disk.template.*sum to 1"),
        ("[0.25, 0.75]", "{ uniform = [0, 1] }", "must be Dirichlet"),
        ('flat.shape = "isotropic"', 'flat = "a.npy"', r"sources.disk.*must give units"),
        ('a = "a.npy"', 'a = "none.npy"', r"gas.template.parts.a.*none.npy"),
        ("[[1, 0]]", "[[1, 2]]", r"modulation.harmonics.*m for l = 1"),
        ("[[1, 0]]", "[1, 0]", "pair"),
        ("c = 0.1,", "d = 0.1,", "must be for"),
        ("norm = 1", "norm = 1\nindices = [3, 0]", "not both"),
        ("norm = 1", "norm = { dirichlet = 1 }", "only for the weights"),
        ("{ b = 2, a = 1 }", '{ b = "2", a = 1 }', "concentration"),
    ],
)
def test_a_fault_in_the_file_is_placed(old, new, message, tmp_path):
    with pytest.raises(InputError, match=message):
        nptf.load_fit(write_free_fit(tmp_path, FREE_TOML.replace(old, new)))


def test_many_parameters_get_a_triangle_for_each_component(tmp_path):
    ripples = shapes.Modulated(MAPS["a"], templates.harmonics(8, 4), Uniform(-0.01, 0.01))
    model = Model(
        gas=Poissonian(ripples, 3),
        iso=Poissonian(MAPS["b"], Uniform(0, 9)),
        c=Poissonian(MAPS["c"]),
    )
    posterior = nptf.sample(
        nptf.Likelihood(SKY, model),
        seed=1,
        sampler="dynesty",
        live_points=60,
        refine=False,
        progress=False,
    )
    pages = triangle_pages(posterior)
    assert [len(page) for page in pages] == [12, 12, 1]
    assert tuple(name for page in pages for name in page) == posterior.parameter_names


def test_the_inner_galaxy_matches_its_reference(shared):
    likelihood, reference = workloads.inner_galaxy(), workloads.reference("inner_galaxy")
    assert (likelihood.ndim, likelihood.sky.n_pixels) == (35, reference["mask"]["pixels_kept"])
    for point in reference["points"]:
        assert likelihood(point["values"]) == pytest.approx(
            point["log_like"], abs=point["tolerance"]
        )
    first = reference["points"][0]
    assert likelihood.to_physical(likelihood.to_theta(first["values"])) == pytest.approx(
        first["values"]
    )
    assert nptf.fit(likelihood, starts=1).log_like >= first["log_like"]
