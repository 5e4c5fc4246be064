"""Small skies and processes that several test files use."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import nptf_rs as nptf
import workloads
from nptf_rs import LogUniform, Uniform

QUICK = {"live_points": 50, "effective_samples": 500, "progress": False}
BARE = workloads.BARE
TRUTH = {"flat.norm": 3.0, "sources.norm": 0.03, "sources.break_1": 12.0}
FERMI_TABLE = nptf.PSF(workloads.PSF_TABLE["f_ary"], workloads.PSF_TABLE["df_rho_div_f_ary"])
COMMAND = [sys.executable, "-m", "nptf_rs"]


def flat_sky(counts, exposure=1.0, mask=None):
    return nptf.Sky(counts, exposure, mask, pixel_area=1e-4)


def toy_likelihood(truth=None, seed=1, **options):
    """A HEALPix sky at nside 8, with |b| < 5° masked and uneven exposure."""
    height = np.linspace(1, -1, 768)
    sky = nptf.Sky(np.zeros(768), 1e10 * (1 + 0.05 * height), np.abs(np.arange(768) - 383.5) < 48)
    model = nptf.Model(
        flat=nptf.Poissonian(np.ones(768), Uniform(0, 10)),
        sources=nptf.PointSources(
            1 + 0.8 * height, LogUniform(1e-3, 1), [3.5, 0.5], [Uniform(2, 30)]
        ),
    )
    likelihood = nptf.Likelihood(sky, model, **options)
    return (
        likelihood
        if truth is None
        else likelihood.with_counts(nptf.simulate(likelihood, truth, seed=seed))
    )


def case_likelihood(case):
    """A case of pixel_cases.json, with every parameter fixed."""
    components = {"smooth": nptf.Poissonian(case["mu"])}
    for i, law in enumerate(case["populations"]):
        components[f"p{i}"] = nptf.PointSources(
            law["template"], law["A"], law["indices"], law["breaks"]
        )
    psf = nptf.PSF(case["f_ary"], case["df_rho_div_f_ary"])
    return nptf.Likelihood(flat_sky(case["counts"]), nptf.Model(components), psf)


def quadrature(likelihood, points):
    """ln Z by the midpoint rule over the unit cube, with the grid's θ and weights."""
    axes = [(np.arange(points) + 0.5) / points] * likelihood.ndim
    theta = likelihood.prior_transform(np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes)))
    log_like = likelihood(theta)
    weights = np.exp(log_like - log_like.max())
    return log_like.max() + np.log(weights.mean()), theta, weights / weights.sum()


TOY_TOML = """\
[data]
counts = "counts.npy"
exposure = "exposure.npy"

[mask]
band = 5

[poissonian.flat]
template = "flat.npy"
norm = { uniform = [0, 10] }

[sources.sources]
template = "shape.npy"
norm = { log_uniform = [1e-3, 1] }
indices = [3.5, 0.5]
breaks = [{ uniform = [2, 30] }]

[sampler]
seed = 1
live_points = 50
effective_samples = 500
"""


def write_toy_fit(folder, text=TOY_TOML):
    """The files of `toy_likelihood(TRUTH)`."""
    likelihood = toy_likelihood(TRUTH)
    folder.mkdir(parents=True, exist_ok=True)
    sky, model = likelihood.sky, likelihood.model
    maps = {
        "counts": sky.counts,
        "exposure": sky.exposure,
        "flat": model["flat"].template,
        "shape": model["sources"].template,
    }
    for name, values in maps.items():
        np.save(folder / f"{name}.npy", values)
    (folder / "fit.toml").write_text(text, encoding="utf-8")
    return folder / "fit.toml"


def launcher(ranks):
    if ranks == 1:
        return []
    here = str(Path(sys.executable).parent)
    return [shutil.which("mpiexec", path=here) or "mpiexec", "-n", str(ranks)]


def environment(**extra):
    paths = [
        str(Path(__file__).parent),
        str(workloads.ROOT / "benches"),
        extra.pop("PYTHONPATH", ""),
    ]
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        "MPLBACKEND": "Agg",
        **extra,
    }


def run(command, *, ranks=1, check=True, cwd=None, **extra):
    words = [*launcher(ranks), *map(str, command)]
    result = subprocess.run(
        words, capture_output=True, encoding="utf-8", timeout=200, cwd=cwd, env=environment(**extra)
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def run_script(source, *arguments, **options):
    return run([sys.executable, "-c", source, *arguments], **options)


def killed_chains(scan):
    """A script that ends in `scan`, and is killed in the round of draws that it is given second."""
    return f"""
import os, signal, sys, nptf_rs as nptf
from nptf_rs.inference.nuts.chains import Chains
usual, left = Chains.advance, int(sys.argv[2])
def advance(self, *arguments):
    global left
    if (left := left - 1) == 0:
        os.kill(os.getpid(), signal.SIGKILL)
    return usual(self, *arguments)
Chains.advance = advance
{scan}"""
