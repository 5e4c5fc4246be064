"""The time and the peak memory of the public functions and commands, at two sizes.

The larger maps have 16 times the pixels, and the larger fits 9 times. Where NumPy, healpy or
Astropy have a plain way, that is timed too. The memory is what a call adds, and needs Linux.
"""

import argparse
import contextlib
import io
import re
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import healpy
import matplotlib.pyplot as plt
import numpy as np
from astropy import units as u

import nptf_rs as nptf
import workloads
from nptf_rs import ExpectedCounts, PointSources, Poissonian, Uniform, checks, lat, masks, plots
from nptf_rs import psf as psfs
from nptf_rs import templates as made
from nptf_rs.cli import main as command_line
from timing import seconds, show_time

Call = Callable[[], Any]
Cases = dict[str, Call | tuple[Call, Call]]
"""By name, a call and perhaps the plain way."""

LAT = workloads.SHARED / "lat_10_gev"
QUIET: dict[str, Any] = {"seed": 1, "progress": False}
_SMOOTH = """[data]
counts = "counts.npy"
exposure = 1e10
pixel_size = 0.1
[psf]
kind = "gaussian"
sigma = 0.05
[poissonian.sky]
template = { shape = "isotropic" }
units = "counts"
norm = { uniform = [0, 3] }
"""
_SOURCES = """[sources.stars]
template = { shape = "isotropic" }
expected_counts = { uniform = [0, %d] }
indices = [4, 0]
breaks = [{ uniform = [10, 30] }]
"""


def of_maps(is_large: bool) -> Cases:
    nside, rng = 256 if is_large else 64, np.random.default_rng(1)
    size, rows = 12 * nside**2, nside * 2
    values, pixels = rng.random(size), np.arange(size)
    lon, dec = rng.uniform(0, 360, size), np.degrees(np.arcsin(rng.uniform(-1, 1, size)))
    healpy.write_map("map.fits", values, coord="G", dtype=float)
    circles = (f"circle({a:.3f},{b:.3f},0.5)" for a, b in zip(lon[:rows], dec, strict=False))
    Path("a.reg").write_text("\n".join(["galactic", *circles]), encoding="utf-8")
    own, on = nptf.read_map("map.fits"), {"nside": nside}
    psf, radii = psfs.king(0.3, 2.5, **on), np.linspace(0, 3, rows)
    zoned = psfs.by_zone(pixels * 4 // size, [psfs.gaussian(0.2 * i, **on) for i in (1, 2, 3, 4)])
    picture = np.exp(-np.sum((np.indices((rows, rows)) / rows - 0.5) ** 2, axis=0) / 0.01)
    files: dict[str, Any] = {"exposure": LAT / "exposure_cube_all_sky.fits.gz", "pixels": nside}
    files |= {"events": LAT / "events.fits.gz", "psf": LAT / "gtpsf.fits.gz", "energies": (10, 500)}
    catalog = (data := lat.Observation(**files)).catalog(LAT / "gll_psch_v13.fit.gz")

    def latitudes() -> np.ndarray:
        return healpy.pix2ang(nside, pixels, lonlat=True)[1]

    def discs() -> list[np.ndarray]:
        centers = healpy.ang2vec(lon[:rows], dec[:rows], lonlat=True)
        return [healpy.query_disc(nside, center, np.radians(0.5)) for center in centers]

    return {
        "read_map": (lambda: nptf.read_map("map.fits"), lambda: healpy.read_map("map.fits")),
        "SkyMap.write": (
            lambda: own.write("a.fits", overwrite=True),
            lambda: healpy.write_map("b.fits", values, dtype=float, overwrite=True),
        ),
        "rebin": (lambda: nptf.rebin(own, 2, "flux"), lambda: healpy.ud_grade(values, nside // 2)),
        "resample": (
            lambda: nptf.resample(own, nside, "exposure", frame="equatorial"),
            lambda: healpy.Rotator(coord="GC").rotate_map_pixel(values),
        ),
        "bin_events": (
            lambda: nptf.bin_events(lon, dec, nside),
            lambda: np.bincount(healpy.ang2pix(nside, lon, dec, lonlat=True)),
        ),
        "exposure_by_declination": lambda: nptf.exposure_by_declination(
            nside, np.ones((3, 2)), [1e2, 1e3, 1e4, 1e5], [-90, 0, 90], 3e7
        ),
        "effective_area": lambda: nptf.effective_area(
            workloads.SHARED / "rosat/pspcb_gain2_256.rsp", (0.5, 2) * u.keV
        ),
        "photons_per_erg": lambda: nptf.photons_per_erg(2, (0.1, 100), (2, 20)),
        "Sky": lambda: nptf.Sky(pixels % 5, 1e10 * (1 + values)),
        "masks.band": (lambda: masks.band(nside, 2), latitudes),
        "masks.outside_latitudes": (lambda: masks.outside_latitudes(nside, 5, 60), latitudes),
        "masks.outside_longitudes": (lambda: masks.outside_longitudes(nside, 5, 60), latitudes),
        "masks.outside_ring": (lambda: masks.outside_ring(nside, 1, 30), latitudes),
        "masks.discs": (lambda: masks.discs(nside, lon[:rows], dec[:rows], 0.5), discs),
        "masks.from_regions": (lambda: masks.from_regions(nside, "a.reg"), discs),
        "templates.isotropic": lambda: made.isotropic(nside),
        "templates.nfw_squared": lambda: made.nfw_squared(nside),
        "templates.disk": lambda: made.disk(nside),
        "templates.harmonics": lambda: made.harmonics(nside, 2),
        "templates.scrambled": lambda: made.scrambled(dec, nside),
        "templates.smooth": (lambda: made.smooth(own, psf), lambda: healpy.smoothing(values, 0.01)),
        "templates.smooth, 4 zones": lambda: made.smooth(own, zoned),
        "psf.gaussian": lambda: psfs.gaussian(0.31, **on),
        "psf.king": lambda: psfs.king(0.31, 2, **on),
        "psf.double_king": lambda: psfs.double_king(0.7, [0.2, 0.5], [5, 2], **on),
        "psf.from_function": lambda: psfs.from_function(lambda r: np.exp(-3 * r), 5, **on),
        "psf.from_profile": lambda: psfs.from_profile(radii, np.exp(-5 * radii), **on),
        "psf.from_image": lambda: psfs.from_image(picture, image_pixel_size=3 / rows, **on),
        "psf.from_errors": lambda: psfs.from_errors(0.2 + values, **on),
        "psf.by_zone": lambda: psfs.by_zone(pixels % 2, [psf, psf]),
        "lat.Observation": lambda: lat.Observation(**files),
        "Observation.diffuse": lambda: data.diffuse(LAT / "iso_P8R2_SOURCE_V6_v06.txt"),
        "Catalog.mask": lambda: catalog.mask(0.5),
        "Catalog.template": catalog.template,
        "Catalog.fluxes": catalog.fluxes,
    }


def of_fits(is_large: bool) -> Cases:
    flat = np.ones((side := 96 if is_large else 32, side))
    stars = PointSources(flat, ExpectedCounts(flat.size / 2), [4, 0], [15])
    sky, truth = nptf.Sky(flat, 1e10, pixel_area=1e-6), nptf.Model(a=Poissonian(flat, 1), b=stars)
    empty = nptf.Likelihood(sky, truth, psfs.gaussian(0.5 * np.degrees(1e-3), pixel_size=0.0573))
    np.save("counts.npy", np.asarray(nptf.simulate(empty, seed=1)))
    Path("smooth.toml").write_text(_SMOOTH, encoding="utf-8")
    Path("fit.toml").write_text(_SMOOTH + _SOURCES % (2 * flat.size), encoding="utf-8")
    fit, null = nptf.load_fit("fit.toml"), nptf.load_fit("smooth.toml")
    posterior = nptf.sample(fit, "run", exact=False, **QUIET)
    best, other = nptf.fit(fit, seed=1), nptf.sample(null, "null", **QUIET)
    theta, bare = best.theta, {"correct": False, "background_test": False, **QUIET}
    glow = nptf.Model(sky=Poissonian(flat, Uniform(0, 3)))

    def drawn(name: str, *given: Any) -> Call:
        return lambda: (getattr(plots, name)(*given), plt.gcf().savefig(io.BytesIO()), plt.close())

    def command(line: str) -> Call:
        return lambda: command_line(line.split()) == 0 or print(f"{line} failed")

    methods = "summary flux_fractions intensities expected_counts model_map log_like_map"
    pictures = "source_counts cumulative_counts flux_fractions triangle sky_maps"
    return {
        "load_fit": lambda: nptf.load_fit("fit.toml"),
        "Likelihood": lambda: fit.with_model(fit.model)(theta),
        "simulate": lambda: nptf.simulate(fit, theta, seed=1),
        "source_table": lambda: nptf.source_table(1, [3, 1], [10], 10 * side),
        "fit": lambda: nptf.fit(fit, seed=1),
        "profile": lambda: nptf.profile(best, "sky.norm", np.linspace(0.9, 1.1, 9)),
        "upper_limit": lambda: nptf.upper_limit(best, "sky.norm"),
        "test_statistic": lambda: nptf.test_statistic(nptf.fit(fit.with_model(glow)), best),
        "sample, bare": lambda: nptf.sample(fit, **bare),
        "sample, exact": lambda: nptf.sample(fit, "exact", exact=True, **bare),
        "correct": lambda: nptf.correct(posterior.uncorrected, seed=2),
        "load": lambda: nptf.load("run"),
        "compare": lambda: nptf.compare(other, posterior, progress=False),
        "checks.background_test": lambda: checks.background_test(posterior, seed=2),
        "checks.count_histogram": lambda: checks.count_histogram(posterior),
        "checks.tail_probabilities": lambda: checks.tail_probabilities(posterior),
        "checks.ensemble": lambda: checks.ensemble(fit, theta, skies=2, **QUIET),
        "checks.significance": lambda: checks.significance(null, fit, skies=20, **QUIET),
        "checks.injection_test": lambda: checks.injection_test(
            posterior, nptf.Model(stars=stars), exact=False, **QUIET
        ),
        **{f"Posterior.{name}": getattr(posterior, name) for name in methods.split()},
        "Posterior.residual_significance": posterior.residual_significance,
        "Posterior.source_counts": lambda: posterior.source_counts("stars"),
        "Posterior.results": posterior.results,
        "Posterior.with_priors": lambda: posterior.with_priors({"sky.norm": Uniform(0, 2)}),
        "Posterior.candidates, exact": lambda: nptf.load("exact").candidates(5),
        "Posterior.write_report": lambda: posterior.write_report(tempfile.mktemp(".html", dir=".")),
        **{f"plots.{name}": drawn(name, posterior) for name in pictures.split()},
        "nptf-rs check": command("check fit.toml"),
        "nptf-rs fit": command("fit fit.toml"),
        "nptf-rs run": command("run fit.toml --no-exact --quiet --seed 1 --overwrite"),
        "nptf-rs summary": command("summary run"),
        "nptf-rs plot": command("plot run"),
        "nptf-rs diagnose": command("diagnose fit.toml run"),
        "nptf-rs compare": command("compare null run"),
        "nptf-rs candidates, exact": command("candidates exact --out a.png"),
    }


def measured(call: Call) -> tuple[float, float]:
    """Seconds, and megabytes."""

    def resident(key: str) -> float:
        status = Path("/proc/self/status").read_text(encoding="utf-8")
        return int(re.findall(rf"{key}:\s+(\d+)", status)[0]) / 1e3

    Path("/proc/self/clear_refs").write_bytes(b"5")
    before = resident("VmRSS")
    with contextlib.redirect_stdout(io.StringIO()):
        return seconds(call), resident("VmHWM") - before


def main() -> None:
    groups = {"maps": of_maps, "fits": of_fits}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=list(groups))
    parser.add_argument("--only", default="", help="a pattern of the cases' names")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"{'':32} {'usual':>9} {'large':>9} {'growth':>6} {'memory':>9} {'over plain':>10}")
    for group in given.groups:
        rows: dict[str, list[Any]] = {}
        # The first round pays for the imports. Setting up the fits does that for them.
        for is_large in (False, False, True)[group == "fits" :]:
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                for name, case in groups[group](is_large).items():
                    if re.search(given.only, name):
                        calls = case if isinstance(case, tuple) else (case,)
                        rows.setdefault(name, []).append(list(map(measured, calls)))
                        print(f"{name}: {show_time(rows[name][-1][0][0])}", file=sys.stderr)
        for name, (*_, ((usual, _), *_), ((large, memory), *plain)) in rows.items():
            times = f"{show_time(usual):>9} {show_time(large):>9} {large / usual:6.1f}"
            ratio = f"{large / plain[0][0]:10.1f}" if plain else ""
            print(f"{name:32} {times} {memory:6.0f} MB {ratio}", flush=True)


if __name__ == "__main__":
    main()
