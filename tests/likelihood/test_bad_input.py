"""Bad input is refused with its cause, and odd but good input is taken."""

import numpy as np
import pytest
from scipy import stats

import nptf_rs as nptf
from nptf_rs import (
    FitWarning,
    InputError,
    LogUniform,
    Model,
    Normal,
    PointSources,
    Poissonian,
    Uniform,
)
from support import flat_sky

ONES = np.ones(12)


def spoiled(value):
    values = ONES.copy()
    values[7] = value
    return values


def build(counts=ONES, exposure=ONES, mask=None, smooth=ONES, shape=ONES, **law):
    law = {"norm": 0.1, "indices": [3, 0], "breaks": [5]} | law
    model = Model(dif=Poissonian(smooth, Uniform(0, 2)), ps=PointSources(shape, **law))
    return nptf.Likelihood(nptf.Sky(counts, exposure, mask), model)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"counts": spoiled(-1)}, "counts map is negative in unmasked pixel 7"),
        ({"counts": spoiled(0.5)}, "counts map is fractional.*pixel 7"),
        ({"counts": spoiled(np.nan)}, "counts map is NaN.*pixel 7"),
        ({"counts": spoiled(np.inf)}, "counts map is infinite"),
        ({"counts": spoiled(10_000_001)}, "million.*pixel 7"),
        ({"counts": ["a"] * 12}, "counts map must hold real numbers"),
        ({"counts": np.ones(5), "exposure": 1}, "not a HEALPix map.*pixel_area"),
        ({"counts": np.ones(11)}, "exposure map has 12 pixels.*counts map has 11"),
        ({"exposure": spoiled(-1)}, "exposure map is negative.*pixel 7"),
        ({"exposure": 0 * ONES}, "zero or missing in every unmasked pixel"),
        ({"exposure": spoiled(np.nan)}, "exposure map is NaN"),
        ({"mask": ONES}, "every pixel is masked"),
        ({"mask": spoiled(0.5)}, "mask must hold only True and False"),
        ({"mask": np.zeros(48)}, "mask has 48 pixels"),
        ({"smooth": spoiled(-1)}, "template of dif is negative.*pixel 7"),
        ({"shape": spoiled(np.nan)}, "template of ps is NaN.*pixel 7"),
        ({"shape": np.ones(48)}, "template of ps has 48 pixels"),
        ({"norm": Uniform(2, 1)}, "ps.norm.*reversed"),
        ({"norm": LogUniform(-6, 1)}, "ps.norm.*not their logarithms"),
        ({"norm": Normal(1, 0)}, "ps.norm.*positive sigma"),
        ({"norm": [0, 2]}, "ps.norm must be a finite number or a prior"),
        ({"norm": stats.gamma}, "ps.norm.*frozen"),
        ({"indices": [3]}, "one index more than breaks"),
        ({"break_units": "Flux"}, "Did you mean 'flux'"),
        ({"indices": [Uniform(0, 1), 0]}, "ps.index_1.*outside the model's domain"),
        ({"indices": [3, 2]}, "ps.index_2.*outside"),
        ({"indices": [3, 1, 0], "breaks": [Uniform(1, 2), Uniform(2, 3)]}, "ps.break_2.*outside"),
        (
            {"indices": [3, 1, 0], "breaks": [5, 2], "relative_breaks": True},
            "ps.break_ratio_2.*outside",
        ),
        ({"indices": [2, 0], "norm": nptf.TotalFlux(1)}, "ps.index_1.*above 2"),
    ],
)
def test_error_names_the_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        build(**arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"indices": [Uniform(0.5, 3), 0]}, "ps.index_1.*reaches outside"),
        ({"indices": [3, Normal(1, 1)]}, "ps.index_2.*reaches outside"),
        (
            {"indices": [3, 1, 0], "breaks": [Uniform(1, 3), Uniform(0.1, 2)]},
            "ps.break_2.*reaches outside",
        ),
        ({"counts": spoiled(5000)}, "pixel 7 has 5,000 counts.*mask it"),
    ],
)
def test_warning_names_the_cause(arguments, message):
    with pytest.warns(FitWarning, match=message) as caught:
        build(**arguments)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_priors_that_only_touch_the_edge_get_no_warning():
    law = {"indices": [Uniform(1, 3), 1, Uniform(0, 2)], "breaks": [Uniform(1, 3), Uniform(0, 1)]}
    assert build(norm=Uniform(0, 1), **law).ndim == 6


def test_negative_smooth_norms():
    sky = flat_sky([1, 2])
    with pytest.warns(FitWarning, match="a.norm.*cannot be negative"):
        nptf.Likelihood(sky, Model(a=Poissonian([1, 1], Uniform(-1, 1))))
    with pytest.raises(InputError, match=r"a.norm.*outside"):
        nptf.Likelihood(sky, Model(a=Poissonian([1, 1], Uniform(-2, -1))))


def test_nan_in_masked_pixels_changes_nothing():
    mask, bad = np.arange(12) == 7, spoiled(np.nan)
    expected = build(mask=mask)([1])
    assert build(bad, bad, mask, bad, bad)([1]) == expected
    assert build(np.ma.masked_invalid(bad))([1]) == expected
    assert build(spoiled(-1.6375e30).astype(np.float32))([1]) == expected


@pytest.mark.parametrize("dtype", ["u1", "i2", ">i4", "u8", "f2", ">f4", ">f8", np.longdouble])
def test_any_dtype_byte_order_and_stride(dtype):
    values = np.arange(1, 13)
    odd = np.repeat(values[::-1], 2).astype(dtype)[::-2]
    before = odd.copy()
    likelihood = build(odd, odd, None, odd, odd)
    expected = build(values, values, None, values, values)([1])
    assert (
        likelihood(np.ones(4, dtype)[::4])
        == likelihood(np.ones((2, 3), dtype).T[:, :1])[0]
        == expected
    )
    packed = np.ones(3, dtype=[("flag", "u1"), ("theta", "f8")])["theta"]
    assert likelihood(packed[:, None]).tolist() == [expected] * 3
    assert np.array_equal(odd, before) and odd.flags.writeable


def test_the_limit_on_counts_is_only_for_fits_with_sources():
    likelihood = nptf.Likelihood(flat_sky([10**9]), Model(a=Poissonian([1e9])))
    assert likelihood([]) == pytest.approx(-0.5 * np.log(2 * np.pi * 1e9), abs=1e-4)


def test_a_healpix_map_may_state_its_own_pixel_area():
    assert nptf.Sky(ONES, 1, pixel_area=np.pi / 3).nside == 1
    assert nptf.Sky(ONES, 1, pixel_area=1e-4).nside is None


def test_bad_calls():
    likelihood = build()
    with pytest.raises(InputError, match=r"needs 1 values \(dif.norm\)"):
        likelihood([1, 2])
    with pytest.raises(InputError, match=r"Did you mean 'dif.norm'"):
        likelihood({"diff.norm": 1})
    with pytest.raises(InputError, match="PSF is for nside 2"):
        nptf.Likelihood(likelihood.sky, likelihood.model, nptf.psf.gaussian(10, nside=2))
    with pytest.raises(InputError, match="Did you mean 'dynesty'"):
        nptf.sample(likelihood, sampler="dinesty")
    with pytest.raises(InputError, match="Did you mean 'walks'"):
        nptf.sample(likelihood, sampler_options={"walk": 3})
    assert likelihood(np.empty((0, 1))).shape == (0,)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda run: nptf.plots.triangle(run, truths=[1]), "truths"),
        (lambda run: nptf.plots.triangle(run, bins=0), "bins"),
        (lambda run: nptf.simulate(run.likelihood, run.best_theta, seed=-1), "seed"),
        (
            lambda run: nptf.templates.smooth(
                np.ones(108), nptf.psf.gaussian(5, nside=3), nest=True
            ),
            "power of two",
        ),
    ],
)
def test_no_other_librarys_error_is_shown_raw(call, words, toy_run):
    with pytest.raises(nptf.InputError, match=words):
        call(toy_run[0])


def test_a_psf_far_wider_than_the_image_asks_about_its_unit():
    flat, side = np.ones((32, 32)), 0.01
    sky = nptf.Sky(flat, 3e6, pixel_area=np.radians(side) ** 2)
    model = nptf.Model(s=nptf.PointSources(flat, 1e-3, [3, 1.5], [10]))
    with pytest.raises(nptf.InputError, match="right unit"):
        nptf.Likelihood(sky, model, nptf.psf.gaussian(1, pixel_size=side))
