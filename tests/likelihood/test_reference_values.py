"""The likelihood against values computed at high precision."""

import numpy as np
import pytest

import workloads
from nptf_rs.compat import npll
from support import case_likelihood

CASES = workloads.reference("pixel_cases")
pytestmark = pytest.mark.filterwarnings("ignore:.*mask it for a faster fit")


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_pixel_cases(case, every_instruction_set):
    likelihood, expected = case_likelihood(case), np.array(case["log_like"])
    tolerance = 1e-9 * np.maximum(1, np.abs(expected))
    assert np.all(np.abs(likelihood.pixel_log_like([]) - expected) <= tolerance)
    assert abs(likelihood([]) - expected.sum()) <= tolerance.sum()
    last = likelihood.probabilities([], 0, case["counts"][0], log=True)[-1]
    assert abs(last - expected[0]) <= tolerance[0]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_pixel_cases_through_npll(case):
    laws = [[law["A"], *law["indices"], *law["breaks"]] for law in case["populations"]]
    templates = [law["template"] for law in case["populations"]]
    value = npll.log_like(
        case["mu"], laws, case["f_ary"], case["df_rho_div_f_ary"], templates, case["counts"]
    )
    assert value == pytest.approx(sum(case["log_like"]), rel=1e-9)


@pytest.mark.parametrize("name", workloads.WORKLOADS)
def test_fermi_workloads(name, shared, every_instruction_set):
    points = [point for point in workloads.reference("fermi_log_like") if point["workload"] == name]
    likelihood, expected = workloads.likelihood(name), [point["log_like"] for point in points]
    assert len(points) == 4
    assert likelihood([point["theta"] for point in points]) == pytest.approx(expected, rel=1e-11)
    assert likelihood.pixel_log_like(points[1]["theta"]).sum() == pytest.approx(
        expected[1], rel=1e-11
    )


@pytest.mark.parametrize(
    ("groups", "expected"),
    [
        (1, -31036.790076),
        (5, -31054.017461),
        (25, -31054.416877),
        (11265, -31054.478717),
        (None, -31054.478717),
    ],
)
def test_exposure_groups_and_exact_exposure(groups, expected, shared):
    one = workloads.likelihood("galactic_center")
    likelihood = type(one)(one.sky, one.model, one.psf, exposure_groups=groups)
    theta = workloads.WORKLOADS["galactic_center"]["benchmark_theta"]
    assert likelihood(theta) == pytest.approx(expected, abs=1e-3 if groups is None else 1e-6)
