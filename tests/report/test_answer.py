"""What a report says: rounded values, remarks on priors, residuals, and its LaTeX table."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nptf_rs as nptf
from nptf_rs import LogUniform, Normal, Poissonian, Uniform
from nptf_rs.figures.components import nth_color
from nptf_rs.report import answer, provenance
from nptf_rs.results.prior_effects import remarks_on_priors
from nptf_rs.results.rounding import Rounded
from support import QUICK, flat_sky


@pytest.mark.parametrize(
    ("quantiles", "text"),
    [
        ((3.241, 3.7012, 4.174), "3.70 +0.47 -0.46"),
        ((481, 612, 783), "610 +170 -130"),
        ((-0.0251, -0.0001, 0.0249), "0.000 ± 0.025"),
        ((1.1e-10, 1.4e-10, 1.7e-10), "(1.40 ± 0.30) × 10⁻¹⁰"),
        ((12.85, 12.85, 12.85), "12.85"),
        ((3, np.inf, np.inf), "infinite"),
    ],
)
def test_a_value_is_rounded_to_its_errors(quantiles, text):
    assert Rounded.between(*quantiles).text() == text


@given(st.floats(-1e3, 1e3), st.floats(0.1, 3), st.floats(0.1, 3), st.integers(-30, 40))
def test_rounding_moves_nothing_by_a_tenth_of_an_error(median, below, above, power):
    rounded = Rounded.between(*np.array([median - below, median, median + above]) * 10.0**power)
    shown = np.array([rounded.median, rounded.below, rounded.above], float)
    shown *= 10.0 ** (rounded.power - power)
    assert shown == pytest.approx([median, below, above], abs=0.1 * min(below, above))


def test_no_two_components_share_a_color():
    assert len({nth_color(place) for place in range(100)}) == 100


def test_the_shares_add_up_to_the_photons_and_sources_are_counted(toy_run):
    posterior = toy_run[0]
    flat, sources = answer.shares(posterior)
    assert float(flat.percent.median) + float(sources.percent.median) == pytest.approx(100, abs=4)
    counted = posterior.sources_above(1e-10)["sources"].median()
    assert flat.sources is None and float(sources.sources.median) == pytest.approx(
        counted, rel=0.05
    )


@pytest.fixture(scope="module")
def pressed():
    """Each component has a part of the sky to itself, with 4 counts a pixel or none."""
    priors = {
        "free": Uniform(0, 10),
        "capped": Uniform(0, 3.7),
        "floored": LogUniform(4.3, 100),
        "absent": Uniform(0, 10),
        "idle": Uniform(3.9999, 4.0001),
        "a_b%": Normal(2, 0.2, low=0),
    }
    part = np.repeat(np.arange(6), 50)
    parts = {name: Poissonian(1.0 * (part == i), priors[name]) for i, name in enumerate(priors)}
    likelihood = nptf.Likelihood(flat_sky(4 * (part != 3)), nptf.Model(parts))
    return nptf.sample(likelihood, seed=1, progress=False)


def test_a_posterior_that_presses_on_its_prior_or_repeats_it_is_pointed_out(pressed):
    assert remarks_on_priors(pressed.run, pressed.scanned) == {
        "capped.norm": "presses on its prior's upper edge, at 3.7",
        "floored.norm": "presses on its prior's lower edge, at 4.3",
        "absent.norm": "presses on zero, so read it as an upper limit",
        "idle.norm": "only repeats its prior",
        "a_b%.norm": "lies far in its prior's upper tail",
    }


def test_the_latex_table_has_a_row_of_four_cells_for_each_parameter(pressed):
    table = provenance.latex_table(pressed)
    rows = [line for line in table.splitlines() if line.endswith(r"\\")]
    assert len(rows) == 7 and all(len(re.split(r"(?<!\\)&", row)) == 4 for row in rows)
    assert r"a\_b\%.norm" in rows[-1] and re.search(
        r"\$[\d.]+\^\{\+[\d.]+\}_\{-[\d.]+\}\$", rows[1]
    )


@pytest.mark.slow
def test_smoothed_residuals_of_a_right_model_with_wide_sources_are_standard():
    flat = np.ones((120, 120))
    sources = nptf.PointSources(flat, nptf.ExpectedCounts(Uniform(0, 1e5)), [4, 0.5], [30])
    model = nptf.Model(flat=Poissonian(flat, 2), sources=sources)
    empty = nptf.Likelihood(flat_sky(0 * flat), model, nptf.psf.gaussian(0.5, pixel_size=0.573))
    likelihood = empty.with_counts(nptf.simulate(empty, [3e4], seed=1))
    significance = nptf.sample(likelihood, seed=1, **QUICK).residual_significance(scale=2)
    assert np.std(np.asarray(significance)) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("bump", [0, 0.25])
def test_smoothed_residuals_show_a_bump_that_no_pixel_does(bump):
    y, x = np.mgrid[:100, :100]
    mean = 9 * (1 + bump * np.exp(-((x - 30) ** 2 + (y - 60) ** 2) / 72))
    sky = flat_sky(np.random.default_rng(1).poisson(mean), mask=x > 95)
    model = nptf.Model(flat=Poissonian(np.ones(x.shape), Uniform(0, 20)))
    posterior = nptf.sample(nptf.Likelihood(sky, model), seed=1, **QUICK)
    significance = np.asarray(posterior.residual_significance())
    assert np.array_equal(np.isnan(significance), x > 95)
    assert (significance[60, 30] > 5) == (bump > 0)
    assert np.nanstd(significance[:40]) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(("width", "counted"), [(384, ["a.s", "b.s"]), (500, ["b.s"])])
def test_sources_are_counted_once_in_each_part_of_the_sky(width, counted):
    sources = nptf.PointSources(np.ones(768), 0.02, [3, 0], [10], label="γ")
    model = nptf.Model(flat=Poissonian(np.ones(768), Uniform(0, 9)), s=sources)
    masks = {"a": np.arange(768) >= 384, "b": np.arange(768) < 768 - width}
    skies = {name: nptf.Sky(np.full(768, 4), 1e10, mask) for name, mask in masks.items()}
    joint = nptf.JointLikelihood({k: nptf.Likelihood(sky, model) for k, sky in skies.items()})
    posterior = nptf.sample(joint, seed=1, **QUICK)
    wanted = sum(posterior.sources_above(1e-10)[name].median() for name in counted)
    assert float(answer.shares(posterior)[1].sources.median) == pytest.approx(wanted, rel=0.01)


def test_names_are_no_patterns_and_a_labels_mathematics_is_kept():
    labels = {"*": r"$\pi^0$ + Γ_1", "^a$": "$5 & $6", "b": "b"}
    part = np.repeat(np.arange(3), 50)
    model = {
        name: Poissonian(1.0 * (part == place), Uniform(0, 100), label=label)
        for place, (name, label) in enumerate(labels.items())
    }
    likelihood = nptf.Likelihood(flat_sky(10 + 10 * part), nptf.Model(model))
    posterior = nptf.sample(likelihood, seed=1, **QUICK)
    found = [float(share.percent.median) for share in answer.shares(posterior)]
    assert found == pytest.approx([100 / 6, 100 / 3, 50], abs=0.5)
    table = provenance.latex_table(posterior)
    assert r"$\pi^0$ + $\Gamma$\_1 &" in table and r"\$5 \& \$6 &" in table


def test_components_with_one_label_keep_their_own_parameters():
    part = np.repeat(np.arange(3), 50)
    model = {
        name: Poissonian(1.0 * (part == place), Uniform(0, 100), label=label)
        for place, (name, label) in enumerate({"a": "gas", "b": "stars", "c": "gas"}.items())
    }
    likelihood = nptf.Likelihood(flat_sky(10 + 10 * part), nptf.Model(model))
    groups = answer.parameters(nptf.sample(likelihood, seed=1, **QUICK))
    found = [(label, [own.name for own in group]) for label, group in groups]
    assert found == [("gas", ["a.norm"]), ("stars", ["b.norm"]), ("gas", ["c.norm"])]


def test_a_triangles_titles_have_the_digits_of_the_table(pressed):
    rows = [own for _, group in answer.parameters(pressed) for own in group]
    rows = [own for own in rows if own.prior.startswith("Uniform")]
    panels = nptf.plots.triangle(pressed, [own.name for own in rows]).axes[:: len(rows) + 1]
    titles = [ax.get_title().rpartition(" = ")[2] for ax in panels]
    assert len(rows) == 4 and titles == [own.value.latex() for own in rows]


@pytest.mark.slow
def test_a_region_without_photons_has_no_finite_shares(tmp_path):
    flat, run = np.ones((16, 16)), tmp_path / "run"
    model = nptf.Model(flat=Poissonian(flat, Uniform(0, 1)), off=Poissonian(flat, 0))
    posterior = nptf.sample(nptf.Likelihood(flat_sky(0 * flat), model), run, seed=1, **QUICK)
    assert [share.percent.text() for share in answer.shares(posterior)] == ["infinite", "0"]
    assert set(nptf.load(run).flux_fractions().rows()) == {(np.inf, 0)}
    assert "infinite" in posterior.write_report(tmp_path / "report.html").read_text("utf-8")
