"""A simulated Galactic Center, with sources in a spherical excess."""

from typing import Any

import numpy as np

from .. import masks, psf, templates
from ..likelihood import Likelihood
from ..model import LogUniform, Model, PointSources, Poissonian, Uniform
from ..simulation.counts import simulate
from ..sky import Sky
from ..sky.geometry import Geometry

NSIDE = 128
TRUTH = {
    "diffuse.norm": 12.0,
    "isotropic.norm": 1.0,
    "excess.norm": 0.5,
    "sources.norm": 0.008,
    "sources.index_1": 4.5,
    "sources.index_2": -0.5,
    "sources.break_1": 15.0,
}


def demo_likelihood(seed: int) -> Likelihood:
    mask = masks.band(NSIDE, 2) | masks.outside_ring(NSIDE, outer=15)
    exposure = 6.6e10 * (1 + 0.1 * Geometry.healpix(NSIDE).galactic_vectors()[:, 2])
    beam = psf.gaussian(0.1812, nside=NSIDE)

    def unit_mean(template: np.ndarray) -> np.ndarray:
        return template / template[~mask].mean()

    halo = templates.nfw_squared(NSIDE)
    model = Model(
        diffuse=Poissonian(unit_mean(templates.disk(NSIDE) * exposure), Uniform(5, 20)),
        isotropic=Poissonian(unit_mean(exposure), Uniform(0, 3)),
        excess=Poissonian(
            unit_mean(templates.smooth(halo, beam) * exposure), Uniform(0, 3), label="smooth excess"
        ),
        sources=PointSources(
            unit_mean(halo),
            norm=LogUniform(1e-5, 1),
            indices=[Uniform(2.05, 10), Uniform(-2, 1.5)],
            breaks=[Uniform(1, 40)],
            label="point sources",
        ),
    )
    empty = Likelihood(Sky(np.zeros(mask.size), exposure, mask), model, beam)
    return empty.with_counts(simulate(empty, TRUTH, seed=seed))


def draw_truth(likelihood: Likelihood, ax: Any) -> None:
    flux = ax.lines[0].get_xdata()
    assembly, sky = likelihood.assembly, likelihood.sky
    map_component, exposure = assembly.components["", "sources"], likelihood.mean_exposure
    norm, *columns = assembly.columns(likelihood.to_theta(TRUTH))[assembly.spans["", "sources"]]
    area = sky.n_pixels * sky.pixel_area * np.degrees(1) ** 2
    factor = map_component.totals(~sky.mask).number * exposure / area
    density = factor * norm * map_component.fitted.laws["sources"].density(columns, flux * exposure)
    ax.plot(flux, flux**2 * density, "k--", linewidth=1, label="truth")
    ax.legend(frameon=False)
    ax.set_title("A simulated Galactic Center")
