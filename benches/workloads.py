"""The reference fits of the Fermi maps, for the benchmarks and the tests."""

import functools
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

import nptf_rs as nptf
from nptf_rs import masks

ROOT = Path(__file__).resolve().parents[1]
BARE = {"correct": False, "background_test": False}
"""For `sample`: the scan alone."""
SHARED = Path(os.environ.get("NPTF_RS_SHARED", ROOT.parent / "shared"))
FERMI = SHARED / "fermi"


def reference(name: str) -> Any:
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text(encoding="utf-8"))


WORKLOADS = reference("workloads")["workloads"]
PSF_TABLE = reference("workloads")["psf_table"]


@functools.cache
def fermi(name: str) -> np.ndarray:
    values = np.load(FERMI / f"{name}.npy")
    values.flags.writeable = False
    return values


def mask_of(workload: dict[str, Any]) -> np.ndarray:
    given = workload["mask"]
    mask = (fermi("fermidata_pscmask") > 0) & workload["mask_catalog"]
    if given.get("band_mask"):
        mask |= masks.band(128, given["band_mask_range"])
    if given.get("mask_ring"):
        center = {"lon": given.get("ring_l", 0), "lat": given.get("ring_b", 0)}
        mask |= masks.outside_ring(128, given["inner"], given["outer"], **center)
    return mask


def likelihood(
    name: str, *, exact_exposure: bool = False, threads: int | None = None
) -> nptf.Likelihood:
    workload, exposure = WORKLOADS[name], fermi("fermidata_exposure")

    def value(given: Any) -> Any:
        return nptf.Uniform(*given) if isinstance(given, list) else given

    components: dict[str, Any] = {
        key: nptf.Poissonian(fermi(f"template_{key}"), value(norm))
        for key, norm in workload["poissonian"].items()
    }
    for key, population in workload["populations"].items():
        (low, high), *law = population["parameters"]
        shape = np.ones(exposure.size)
        if population["template"] != "ones":
            shape = fermi(f"template_{population['template']}") / (exposure / exposure.mean())
        law, middle = [value(given) for given in law], len(law) // 2 + 1
        components[key] = nptf.PointSources(
            shape, nptf.LogUniform(10.0**low, 10.0**high), law[:middle], law[middle:]
        )
    return nptf.Likelihood(
        nptf.Sky(fermi("fermidata_counts"), exposure, mask_of(workload)),
        nptf.Model(components),
        nptf.PSF(PSF_TABLE["f_ary"], PSF_TABLE["df_rho_div_f_ary"]),
        exposure_groups=None if exact_exposure else workload["nexp"],
        smooth_shapes=False,
        threads=threads,
    )


@functools.cache
def inner_galaxy() -> nptf.Likelihood:
    return nptf.load_fit(ROOT / "examples" / "inner_galaxy.toml", SHARED / "fermi_573_weeks")


def field_case(case: dict[str, Any]) -> nptf.Likelihood:
    """One of `gaussian_field.json` among the shared references. Only the field is free."""
    whole, folder = inner_galaxy(), SHARED / "fermi_573_weeks"
    gas, compton = (
        np.load(folder / f"{name}_{case['diffuse']}.npy") for name in ("gas", "compton")
    )
    rest = 0.4 * np.load(folder / "isotropic.npy") + np.load(folder / "bubbles.npy")
    halo = nptf.templates.nfw_squared(128, gamma=1.2)
    model = nptf.Model(
        gas=nptf.Poissonian(
            nptf.shapes.GaussianField(gas, case["amplitude"], case["length"]), case["gas"]
        ),
        rest=nptf.Poissonian(case["compton"] * compton + rest, 1),
        sources=nptf.PointSources(halo, nptf.ExpectedCounts(case["sources"]), [5, 0], [8]),
    )
    return whole.with_model(model)
