"""The reference fits through NPTFit's interface: `nptf_rs.compat`'s, or NPTFit's own.

As a script, under an interpreter that has NPTFit, it takes WORKLOADS.json and the maps' folder. For
each workload named on its input, or "psf", it prints the seconds that NPTFit took and its result.
"""

import contextlib
import json
import sys
import tempfile
import time
import types
from pathlib import Path
from typing import Any

import numpy as np


def configure(
    nptfit: Any, create_mask: Any, reference: dict, name: str, maps: Path, work_dir: Any
) -> Any:
    def load(file: str) -> np.ndarray:
        return np.load(maps / f"{file}.npy")

    workload, exposure = reference["workloads"][name], load("fermidata_exposure")
    n = nptfit.NPTF(tag="GCE_Example", work_dir=f"{work_dir}/")
    n.load_data(load("fermidata_counts").astype(np.int32), exposure)
    catalog = (load("fermidata_pscmask") > 0) & workload["mask_catalog"]
    n.load_mask(create_mask.make_mask_total(**workload["mask"], custom_mask=catalog))
    for key, norm in workload["poissonian"].items():
        n.add_template(load(f"template_{key}"), key)
        is_fixed = not isinstance(norm, list)
        n.add_poiss_model(key, key, not is_fixed and norm, fixed=is_fixed, fixed_norm=norm)
    for key, population in workload["populations"].items():
        given, shape = population["parameters"], np.ones(exposure.size)
        if population["template"] != "ones":
            shape = load("template_" + population["template"]) / (exposure / exposure.mean())
        n.add_template(shape, key, units="PS")
        ranges = [value for value in given if isinstance(value, list)]
        fixed = [[i, value] for i, value in enumerate(given) if not isinstance(value, list)]
        is_log = [True] + [False] * (len(ranges) - 1)
        n.add_non_poiss_model(
            key, list("abcdefgh")[: len(given)], ranges, is_log, fixed_params=fixed or None
        )
    table = {key: np.array(values) for key, values in reference["psf_table"].items()}
    n.configure_for_scan(**table, nexp=workload["nexp"])
    return n


def serve(reference: dict, maps: Path, scratch: str) -> None:
    # NPTFit imports this at once, but a likelihood call does not use it.
    sys.modules["pymultinest"] = types.ModuleType("pymultinest")
    from NPTFit import create_mask, nptfit, psf_correction

    fits = {}
    for name in map(str.strip, sys.stdin):
        with contextlib.redirect_stdout(sys.stderr):
            if name != "psf" and name not in fits:
                fits[name] = configure(nptfit, create_mask, reference, name, maps, scratch)
            start = time.perf_counter()
            if name == "psf":
                result = psf_correction.PSFCorrection(f"{scratch}/", psf_sigma_deg=0.1812).f_ary[0]
            else:
                result = fits[name].ll(reference["workloads"][name]["benchmark_theta"])
        print(time.perf_counter() - start, result, flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        serve(json.loads(Path(sys.argv[1]).read_text(encoding="utf-8")), Path(sys.argv[2]), folder)
