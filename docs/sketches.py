"""Draws the two figures of the manual that no tutorial makes."""

import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

import nptf_rs as nptf
from nptf_rs import ExpectedCounts, Uniform
from pages import save_small

BLUE, ORANGE = "#0072b2", "#d55e00"
FLAT = np.ones((60, 60))
SKY = nptf.Sky(0 * FLAT, 1e10, pixel_area=np.radians(0.5) ** 2)


def with_sources(sigma: float) -> nptf.Likelihood:
    sources = nptf.PointSources(FLAT, ExpectedCounts(Uniform(0, 3e4)), [5, 0], [Uniform(2, 40)])
    model = nptf.Model(smooth=nptf.Poissonian(FLAT, Uniform(0, 10)), sources=sources)
    return nptf.Likelihood(SKY, model, nptf.psf.gaussian(sigma, pixel_size=0.5))


def truth(smooth: float, share: float, brightness: float) -> dict[str, float]:
    counts = FLAT.size * smooth * share / (1 - share)
    return {"smooth.norm": smooth, "sources.counts": counts, "sources.break_1": brightness}


def idea() -> Figure:
    figure = Figure((10, 3.2), layout="constrained")
    *maps, histogram = figure.subplots(1, 3, width_ratios=[1, 1, 1.3])
    skies = {"Smooth emission": truth(6, 0, 8), "Half from faint sources": truth(3, 0.5, 8)}
    for ax, (title, values), color in zip(maps, skies.items(), (BLUE, ORANGE), strict=True):
        counts = np.asarray(nptf.simulate(with_sources(0.1), values, seed=1)).reshape(FLAT.shape)
        image = ax.imshow(counts, vmin=0, vmax=25, cmap="inferno")
        ax.set(title=title, xticks=[], yticks=[])
        histogram.hist(
            counts.ravel(), np.arange(36) - 0.5, histtype="step", color=color, label=title
        )
    figure.colorbar(image, ax=maps, label="counts", shrink=0.85)
    histogram.set(yscale="log", xlabel="counts in a pixel", ylabel="pixels", ylim=(0.7, 4e3))
    histogram.legend(frameon=False)
    return figure


def correction() -> Figure:
    empty, values = with_sources(0.4), truth(2, 0.6, 25)
    likelihood = empty.with_counts(nptf.simulate(empty, values, seed=1))
    posterior = nptf.sample(likelihood, seed=1, progress=False)
    figure = Figure((10, 2.8), layout="constrained")
    labels = ["smooth counts in a pixel", "counts from sources", "break, in counts"]
    runs = {"as scanned": (posterior.uncorrected, ORANGE), "corrected": (posterior, BLUE)}
    for ax, (name, value), label in zip(figure.subplots(1, 3), values.items(), labels, strict=True):
        both = np.concatenate([run.samples[name] for run, _ in runs.values()])
        grid = np.linspace(both.min(), both.max(), 200)
        for words, (run, color) in runs.items():
            ax.plot(grid, gaussian_kde(run.samples[name], 0.3)(grid), color=color, label=words)
        ax.axvline(value, color="black", linestyle="dashed", label="truth")
        ax.set(xlabel=label, yticks=[], ylim=(0, None))
    figure.axes[0].set_ylabel("posterior density")
    figure.axes[-1].legend(frameon=False)
    return figure


if __name__ == "__main__":
    for draw in (idea, correction):
        draw().savefig(buffer := io.BytesIO(), dpi=110)
        save_small(buffer, Path(__file__).with_name("figures") / f"{draw.__name__}.png")
