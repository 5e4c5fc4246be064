"""`nptf_rs.compat` on small skies, with every row of "Results that differ" in docs/nptfit.md."""

import ctypes

import mpmath
import numpy as np
import pytest
from scipy import special, stats

import nptf_rs as nptf
from laws import exact_log_probability
from nptf_rs.compat import dnds_analysis, npll, nptfit, pll, psf_correction
from nptf_rs.inference.multinest import sampler as multinest
from nptf_rs.inference.multinest.files import parse_table

RNG = np.random.default_rng(4)
COUNTS, EXPOSURE, SHAPE = (
    RNG.poisson(RNG.gamma(2, 2, 48)),
    RNG.uniform(1e10, 2e10, 48),
    RNG.uniform(1, 2, 48),
)
TAGS = ["A", "n1", "n2", "Sb"]
QUIET = {"seed": 1, "verbose": False, "resume": False}


def fresh(work_dir=None, counts=COUNTS):
    n = nptfit.NPTF("tag", work_dir)
    n.load_data(counts, EXPOSURE)
    n.add_template(np.ones(48), "flat")
    n.add_template(SHAPE, "one")
    n.add_template(SHAPE[::-1], "two")
    return n


def bare(*laws, mean=0.0):
    return npll.log_like(
        np.full(48, mean), laws, [1], [1], [SHAPE, SHAPE[::-1]][: len(laws)], COUNTS
    )


def flat_scan(work_dir, high=9, run_tag=None, sampler="dynesty", **prior):
    n = fresh(work_dir)
    n.add_poiss_model("flat", "$A$", [0, high], **prior)
    n.configure_for_scan()
    n.perform_scan(run_tag, 30, QUIET, sampler)
    n.load_scan(run_tag)
    return n


FLAT_EVIDENCE = (
    special.gammaln(COUNTS.sum() + 1)
    - (COUNTS.sum() + 1) * np.log(48)
    - special.gammaln(COUNTS + 1).sum()
)


@pytest.mark.parametrize(
    ("mean", "law", "count"),
    [
        (2, [0.01, 5.5, 1, 12], 7),
        (900, [0.01, 3.5, 0.5, 20], 3),
        (0, [1e-290, 60, 0, 0.01], 30),
        (2, [0.003, 7.3, 1.7, -0.6, 21.7, 3.3], 9),
    ],
    ids=["index of 1", "background above 745", "underflow", "two breaks in double precision"],
)
def test_true_values_where_nptfit_has_none(mean, law, count):
    middle = len(law) // 2 + 1
    with mpmath.workdps(100):
        expected = float(exact_log_probability(mean, law[0], law[1:middle], law[middle:], count))
    assert npll.log_like([mean], [law], [1], [1], [[1]], [count]) == pytest.approx(
        expected, rel=1e-13
    )


def test_relative_breaks_follow_the_paper():
    n = fresh()
    n.add_non_poiss_model(
        "one",
        list("abcdef"),
        [[0, 1]],
        dnds_model="specify_relative_breaks",
        fixed_params=[[0, 0.1], [1, 3], [2, 1], [3, 0], [4, 20]],
    )
    n.configure_for_scan()
    assert n.ll([0.1]) == pytest.approx(bare([0.1, 3, 1, 0, 20, 2]), rel=1e-13)


@pytest.mark.slow
def test_fixed_parameters_in_any_order_and_in_several_populations(tmp_path):
    n = fresh(tmp_path)
    n.add_non_poiss_model(
        "one", TAGS, [[-2, 0], [-1, 1]], [True, False], fixed_params=[[3, 7.0], [1, 4.0]]
    )
    n.add_poiss_model("two", "$B$", False, log_prior=True, fixed=True, fixed_norm=-np.pi)
    n.add_poiss_model("flat", "$A$", [0, 3])
    n.add_non_poiss_model("two", TAGS, fixed_params=[[2, 0.5], [0, 0.02], [3, 2.0], [1, 3.0]])
    n.configure_for_scan()
    mean = 1.5 + 10**-np.pi * SHAPE[::-1]
    expected = npll.log_like(
        mean, [[0.1, 4, 0.3, 7], [0.02, 3, 0.5, 2]], [1], [1], [SHAPE, SHAPE[::-1]], COUNTS
    )
    pointer = ctypes.cast((ctypes.c_double * 3)(0.5, 0.5, 0.65), ctypes.POINTER(ctypes.c_double))
    assert n.ll(n.lp(pointer, 3, 3), 3, 3) == pytest.approx(expected, rel=1e-13)
    assert n.npll_map([1.5, -1, 0.3]).sum() == pytest.approx(expected)
    np.testing.assert_allclose(n.pll_map([1.5, -1, 0.3]), stats.poisson.logpmf(COUNTS, mean))

    n.perform_scan(nlive=30, pymultinest_options=QUIET, sampler="dynesty")
    n.load_scan()
    assert (n.n_params, n.n_params_full, len(n.params), len(n.norms_non_poiss["one"])) == (
        3,
        9,
        9,
        2,
    )
    assert np.all(n.samples[:, [2, 4, 5, 6, 7, 8]] == [4, 7, 0.02, 3, 0.5, 2]) and n.medians[4] == 7
    analysis = dnds_analysis.Analysis(n, mask=np.arange(48) < 8)
    norm, indices, breaks = analysis.return_non_poiss_parameter_posteriors("one")
    np.testing.assert_allclose(
        [norm, *indices, *breaks], [10 ** n.samples[:, 1], *n.samples[:, 2:5].T]
    )
    counts = analysis.return_intensity_arrays_non_poiss("two", 0, np.inf, counts=True)
    np.testing.assert_allclose(counts, 0.02 * 4 * (1 + 1 / 1.5) * SHAPE[::-1][8:].sum())
    np.testing.assert_allclose(analysis.residual_map(exclude=["flat"]), COUNTS - mean + 1.5)
    assert len(analysis.make_triangle().axes) == 9
    n.samples = n.samples[:1]
    with pytest.raises(ValueError, match="too few distinct samples"):
        analysis.make_triangle()


@pytest.mark.parametrize("is_log", [False, True])
def test_flux_units_and_no_poissonian_template(is_log):
    n, mean = fresh(), EXPOSURE[5:].mean()
    n.load_mask(np.arange(48) < 5)
    ranges = [[-9.5, -9] if is_log else [5e-10, 1e-9]]
    n.add_non_poiss_model(
        "one",
        list("abcdef"),
        ranges,
        [is_log],
        fixed_params=[[0, 0.1], [1, 3], [2, 1], [3, 0], [5, 1e-10]],
        units="flux",
    )
    for _ in range(2):
        n.configure_for_scan()
        assert n.theta_max == pytest.approx([np.log10(1e-9 * mean) if is_log else 1e-9 * mean])
    expected = npll.log_like(
        np.zeros(43), [[0.1, 3, 1, 0, 10, 1e-10 * mean]], [1], [1], [SHAPE[5:]], COUNTS[5:]
    )
    assert n.ll([1 if is_log else 10]) == pytest.approx(expected, rel=1e-13)
    assert ranges == [[-9.5, -9] if is_log else [5e-10, 1e-9]]


def test_nothing_expected_and_nothing_seen():
    assert pll.log_like_poissonian([0, 2], [0, 3]) == pytest.approx(stats.poisson.logpmf(3, 2))


@pytest.mark.parametrize("dtype", [np.int64, np.uint8, np.float32])
def test_counts_of_any_type(dtype):
    n = fresh(counts=COUNTS.astype(dtype))
    n.add_poiss_model("flat", "A", [0, 9])
    n.configure_for_scan()
    assert n.ll([2]) == pytest.approx(stats.poisson.logpmf(COUNTS, 2).sum())


def test_templates_leave_the_callers_array_alone():
    n, template = fresh(), SHAPE.copy()
    n.add_template(template, "flux", units="flux")
    n.add_template(template, "sources", units="PS")
    assert np.array_equal(template, SHAPE)
    np.testing.assert_allclose(n.templates_dict["flux"], SHAPE * EXPOSURE)
    np.testing.assert_allclose(n.templates_dict["sources"], SHAPE / EXPOSURE * EXPOSURE.mean())


@pytest.mark.parametrize(
    "sampler", ["dynesty", pytest.param("multinest", marks=pytest.mark.multinest)]
)
def test_one_parameter_scans_folders_and_the_refined_evidence(sampler, tmp_path):
    work_dir = str(tmp_path / "work")
    n = flat_scan(work_dir, sampler=sampler)
    flat_scan(work_dir, 90, "wide", sampler)
    psf_correction.PSFCorrection(str(tmp_path / "work" / "psf"), psf_sigma_deg=9, nside=2)
    assert [path.name for path in tmp_path.iterdir()] == ["work"]
    assert {path.name for path in (tmp_path / "work").iterdir()} == {"chains", "psf"}
    assert n.samples.shape[1] == 1 and n.norms_poiss["flat"] == pytest.approx(
        COUNTS.mean(), rel=0.02
    )
    for run_tag, high in ((None, 9), ("wide", 90)):
        n.load_scan(run_tag)
        value, error = dnds_analysis.Analysis(n).get_log_evidence()
        assert error < 0.03 and value == pytest.approx(FLAT_EVIDENCE - np.log(high), abs=4 * error)


def test_a_gaussian_prior_is_in_ll_under_a_flat_prior(tmp_path):
    n = flat_scan(tmp_path, Gauss_prior=True, gmu=3.5, gsig=0.2)
    grid = np.linspace(1.5, 5.5, 2001)
    expected = stats.poisson.logpmf(COUNTS[:, None], grid).sum(axis=0) + stats.norm.logpdf(
        grid, 3.5, 0.2
    )
    assert [n.ll([value]) for value in grid[::500]] == pytest.approx(expected[::500])
    assert n.prior_cube([0.25]) == [2.5]
    analysis = dnds_analysis.Analysis(n)
    value, error = analysis.get_log_evidence()
    assert value == pytest.approx(special.logsumexp(expected) - np.log(2000), abs=4 * error)
    assert analysis.ll_map().sum() == pytest.approx(analysis.get_log_likelihood())


@pytest.mark.slow
def test_a_new_scan_replaces_the_old_only_once_it_has_finished(tmp_path, monkeypatch):
    old = flat_scan(tmp_path).s["global evidence"]
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("nptf_rs.inference.methods.refine", lambda *_: 1 / 0)
        flat_scan(tmp_path, 90)
    n = fresh(tmp_path)
    n.add_poiss_model("flat", "$A$", [0, 90])
    n.configure_for_scan()
    n.load_scan()
    assert n.s["global evidence"] == old
    with pytest.warns(nptf.FitWarning, match="ignored: multimodal"):
        n.perform_scan(
            nlive=30,
            pymultinest_options={"resume": True, "multimodal": False, "seed": 1},
            sampler="dynesty",
        )
    n.load_scan()
    assert n.s["global evidence"] == pytest.approx(old - np.log(10), abs=0.05)
    assert nptf.load(tmp_path / "chains" / "tag" / "nptf-rs")._record["resumed_at_calls"]


def test_the_default_sampler_is_named(tmp_path, capsys):
    flat_scan(tmp_path, sampler=None)
    assert (
        f"Scanning with {'MultiNest' if multinest.is_available() else 'dynesty'}"
        in capsys.readouterr().out
    )


@pytest.mark.multinest
def test_pymultinest_reads_our_files(tmp_path):
    n = flat_scan(tmp_path)
    theirs = multinest.load().Analyzer(1, n.chains_dir_for_run).get_stats()
    assert theirs.keys() == n.s.keys() and theirs["modes"] == n.s["modes"]
    for key, value in theirs["marginals"][0].items():
        assert n.s["marginals"][0][key] == pytest.approx(value)


def test_numbers_without_the_e(tmp_path):
    assert parse_table(" 0.139-308 -0.5+101 1.0E-02\n", tmp_path).tolist() == [
        [0.139e-308, -0.5e101, 0.01]
    ]


def test_custom_psf_and_square_grid(tmp_path):
    grid = {"healpix_map": False, "pixarea": np.radians(0.5) ** 2}
    table = psf_correction.PSFCorrection(
        tmp_path, 200, n_pts_per_psf=10**6, f_trunc=0, delay_compute=True, gridsize=10**6, **grid
    )
    table.psf_r_func, table.sample_psf_max, table.psf_tag = (
        lambda r: (1 + np.degrees(r) ** 2 / 0.06) ** -3,
        np.radians(0.7),
        "king",
    )
    table.make_or_load_psf_corr()
    ours, exact = (
        nptf.PSF(table.f_ary, table.df_rho_div_f_ary),
        nptf.psf.king(0.1, 3, max_radius=0.7, pixel_size=0.5),
    )
    assert ours.moment(1) == pytest.approx(1) and ours.moment(2) == pytest.approx(
        exact.moment(2), rel=0.03
    )
    # On a grid of one pixel a source has no neighbours to light, so only large fractions are left.
    alone = psf_correction.PSFCorrection(tmp_path, psf_sigma_deg=0.05, gridsize=1, **grid)
    assert alone.df_rho_div_f_ary[0] == 0 < alone.df_rho_div_f_ary[-1]


def test_mistakes():
    n = fresh()
    for attempt, message in [
        (lambda: n.add_poiss_model("flta", "A", [0, 1]), "Did you mean 'flat'"),
        (lambda: n.add_poiss_model("flat", "A"), "needs a prior range"),
        (lambda: n.add_poiss_model("flat", "A", [1, 0]), "flat.*reversed"),
        (lambda: n.add_non_poiss_model("one", TAGS, [[0, 1]]), "4 floated parameters, but 1 prior"),
        (lambda: n.ll([1]), "configure_for_scan"),
        (lambda: nptfit.NPTF("../out"), "lead out"),
    ]:
        with pytest.raises(nptf.InputError, match=message):
            attempt()
