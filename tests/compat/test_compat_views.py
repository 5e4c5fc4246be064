"""NPTFit's public attributes, with the contents that NPTFit gives them."""

import numpy as np
import pytest

import nptf_rs as nptf
from nptf_rs.compat import dnds_analysis, nptfit

RNG = np.random.default_rng(4)
COUNTS, EXPOSURE, SHAPE = RNG.poisson(4, 48), RNG.uniform(1e10, 2e10, 48), RNG.uniform(1, 2, 48)
MASK = np.arange(48) < 7


def configured(work_dir=None, **law):
    n = nptfit.NPTF("tag", work_dir)
    n.load_data(COUNTS, EXPOSURE)
    n.load_mask(MASK)
    for name, template in {"flat": np.ones(48), "dif": SHAPE, "ps": SHAPE[::-1]}.items():
        n.add_template(template, name)
    n.add_poiss_model("dif", "D", False, True, fixed=True, fixed_norm=-1)
    n.add_poiss_model("flat", "F", [-0.3, 1], True)
    n.add_non_poiss_model("ps", ["A", "n1", "n2", "Sb"], **law)
    n.configure_for_scan(nexp=3)
    return n


PARTLY_FIXED = {
    "prior_range": [[-4, 0], [1e-10, 1e-9]],
    "log_prior": [True, False],
    "fixed_params": [[1, 3], [2, 0.5]],
    "units": "flux",
}


def test_the_models():
    n = configured(**PARTLY_FIXED)
    assert list(n.poiss_model_keys) == ["flat"] and n.poiss_models_fixed == {
        "dif": {"fixed_norm": 0.1}
    }
    assert n.poiss_models["flat"] == {
        "prior_range": [-0.3, 1],
        "log_prior": True,
        "model_tag": "F",
        "Gauss_prior": False,
        "gmu": 0,
        "gsig": 1,
    }
    law = n.non_poiss_models["ps"]
    assert (law["n_params"], law["n_params_total"], n.n_non_poiss, law["units"]) == (
        2,
        4,
        2,
        "flux",
    )
    assert law["fixed_params"].tolist() == PARTLY_FIXED["fixed_params"]
    np.testing.assert_allclose(
        law["prior_range"], [[-4, 0], np.array([1e-10, 1e-9]) * n.exposure_mean]
    )
    assert n.model_decompression_key == [["flat", True], ["ps", True], ["ps", False]]
    assert n.convert_log(["ps", True], -2) == ["ps", 0.01] and n.convert_log(["ps", False], -2) == [
        "ps",
        -2,
    ]
    with pytest.raises(TypeError):
        n.poiss_models["flat"]["prior_range"] = [0, 1]
    with pytest.raises(AttributeError):
        n.poiss_models = {}


def test_the_exposure_regions():
    n = configured(**PARTLY_FIXED)
    groups = np.array_split(np.argsort(np.where(MASK, 0, EXPOSURE))[7:], 3)
    assert [set(np.flatnonzero(~mask)) for mask in n.expreg_mask] == list(map(set, groups))
    assert n.exposure_means_list == pytest.approx([EXPOSURE[group].mean() for group in groups])
    nested = n.templates_dict_nested["dif"]
    assert np.array_equal(nested["template"], SHAPE) and n.templates_dict["dif"].flags.writeable
    assert np.array_equal(nested["template_masked_compressed"], SHAPE[~MASK])
    for values, mask in zip(
        nested["template_masked_compressed_expreg"], n.expreg_mask, strict=True
    ):
        assert np.array_equal(values, SHAPE[~mask])


def test_a_population_with_every_parameter_fixed(tmp_path):
    n = configured(tmp_path, fixed_params=[[3, 5], [0, 0.01], [1, 3], [2, 0.5]])
    assert (n.n_params, n.n_non_poiss) == (1, 0)
    with pytest.raises(nptf.InputError, match="load_scan"):
        n.medians_not_log  # noqa: B018
    n.perform_scan(nlive=20, sampler="dynesty", pymultinest_options={"seed": 1})
    n.load_scan()
    assert n.medians_not_log == pytest.approx([10 ** n.medians[0]])
    assert n.samples[0, 1:].tolist() == [0.01, 3, 0.5, 5]
    assert n.model_decompression_key == [["flat", True], *[["ps", False]] * 4]
    assert np.ptp(dnds_analysis.Analysis(n).return_intensity_arrays_non_poiss("ps")) == 0


def test_a_signed_template():
    from scipy.stats import poisson

    n, tilt = nptfit.NPTF(), np.linspace(-1, 1, 48)
    n.load_data(COUNTS, EXPOSURE)
    for name, template in (("iso", np.ones(48)), ("tilt", tilt)):
        n.add_template(template, name)
        n.add_poiss_model(name, name, [-9, 9])
    with pytest.warns(nptf.FitWarning, match="cannot be negative"):
        n.configure_for_scan()
    assert n.ll([5, -0.7]) == pytest.approx(poisson.logpmf(COUNTS, 5 - 0.7 * tilt).sum(), rel=1e-12)
