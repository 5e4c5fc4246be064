"""The reference fits of exact.json and exact_fermi.json, and a result's distance from them."""

from typing import Any

import numpy as np

import nptf_rs as nptf
import skies
import workloads
from nptf_rs import ExpectedCounts, PointSources, Poissonian, Uniform, masks, templates

SMALL, FERMI = (workloads.reference(name)["cases"] for name in ("exact", "exact_fermi"))


def _value(given: Any) -> Any:
    return Uniform(*given) if isinstance(given, list) else given


def _sources(template: Any, law: dict[str, Any], **options: Any) -> PointSources:
    norm = ExpectedCounts(_value(law["counts"]))
    return PointSources(template, norm, law["indices"], [_value(law["break"])], **options)


def small_fit(name: str, without_last: bool = False) -> Any:
    case, bins = SMALL[name], {}
    side, border = case["side"], case["border"]
    mask = np.pad(np.zeros((side - 2 * border,) * 2, dtype=bool), border, constant_values=True)
    squares = np.sum((np.indices(mask.shape) - (side - 1) / 2) ** 2, axis=0)
    for (sigma, share), photons in zip(case["bands"], case["photons"], strict=True):
        spectrum = share if case["bands"][1:] else None
        parts: dict[str, Any] = {
            "smooth": Poissonian(1.0 + 0 * mask, _value(case["smooth"]), spectrum=spectrum)
        }
        for own, law in list(case["populations"].items())[: -1 if without_last else None]:
            parts[own] = _sources(
                np.exp(-squares / 2 / (law["width"] or np.inf) ** 2), law, spectrum=spectrum
            )
        sky = nptf.Sky(np.reshape(photons, mask.shape), 1e10, mask, pixel_area=np.radians(0.1) ** 2)
        bins[f"band_{len(bins)}"] = nptf.Likelihood(
            sky, nptf.Model(parts), nptf.psf.gaussian(sigma / 10, pixel_size=0.1)
        )
    return nptf.JointLikelihood(bins, "all", same_sources=True) if len(bins) > 1 else bins["band_0"]


def fermi_fit(name: str) -> nptf.Likelihood:
    def read(stem: str) -> np.ndarray:
        return np.load(workloads.SHARED / "fermi_573_weeks" / f"{stem}.npy")

    case, halo = FERMI[name], np.asarray(templates.nfw_squared(128, 1.2))
    region = (
        masks.outside_latitudes(128, 50, 90)
        if name == "north"
        else masks.band(128, 2) | masks.outside_ring(128, outer=25)
    )
    shapes = {
        "disk": templates.disk(128, scale_height=0.5, scale_radius=5),
        "excess": halo,
        "sources": np.ones(halo.size),
    }
    parts: dict[str, Any] = {
        own: Poissonian(
            halo * read("exposure") if own == "glow" else read(own), ExpectedCounts(_value(prior))
        )
        for own, prior in case["smooth"].items()
    }
    parts |= {own: _sources(shapes[own], law) for own, law in case["populations"].items()}
    sky = nptf.Sky(read("counts"), read("exposure"), region | read("catalog_mask").astype(bool))
    return nptf.Likelihood(
        sky, nptf.Model(parts), nptf.psf.double_king(*skies.FERMI, max_radius=5, nside=128)
    )


def misses(posterior: nptf.Posterior, case: dict[str, Any]) -> tuple[float, float]:
    """The worst of the medians, in σ, and the worst of the widths, as a share."""
    expected = case["exact"]["quantiles_16_50_84"]
    low, median, high = np.transpose(list(expected.values()))
    found = np.quantile(
        posterior.samples.select(list(expected)).to_numpy(), [0.16, 0.5, 0.84], axis=0
    )
    shifts, widths = 2 * (found[1] - median) / (high - low), (found[2] - found[0]) / (high - low)
    return float(np.abs(shifts).max()), float(np.abs(widths - 1).max())


def map_miss(posterior: nptf.Posterior, case: dict[str, Any]) -> float:
    """The root mean square of `source_map`'s error, over the reference map's spread."""
    names = [one["name"] or None for one in posterior.run.record["bins"]]
    found = np.sum([posterior.source_map(energy_bin=name) for name in names], axis=0)
    expected = np.array(case["exact"]["source_counts_in_fitted_pixels"])
    return float(np.sqrt(np.mean((found[np.isfinite(found)] - expected) ** 2)) / expected.std())
