"""How many pulsars the Galactic Center excess needs, and the luminosity function that it prefers.

The seven functions, the excess's flux and its region are those of Dinsmore and Slatyer
(arXiv:2112.09699). Luminosities are in erg / s from 0.1 to 100 GeV.
"""

import dataclasses
from pathlib import Path

import numpy as np
from astropy import units as u
from common import arguments

import nptf_rs as nptf
from nptf_rs import ExpectedCounts, LogUniform, Uniform, laws, masks, plots, shapes

ERG = u.erg / u.cm**2 / u.s
EXCESS_FLUX, HALO = 1.794113925e-9, shapes.NFWSquared(1.2)
FUNCTIONS = {
    "wavelet 1": laws.CutoffPowerLaw(1.94, 1e35, lowest=1e29),
    "wavelet 2": laws.CutoffPowerLaw(1.5, 7e34, lowest=1e29),
    "globular clusters": laws.LogNormal(8.8e33, 0.62),
    "GCE": laws.LogNormal(1.3023e32, 0.69550156),
    "accretion-induced collapse": laws.LogNormal(4.2970e30, 0.93936155),
    "NPTF": laws.BrokenPowerLaw([18.2, -0.66], [2.5389429e34]),
    "disk": laws.BrokenPowerLaw([2.60, 0.97], [1.7378008e33], lowest=1e30, highest=1e37),
}
# A typical millisecond pulsar's spectrum, and the maps' band of 2 to 20 GeV.
PER_ERG = nptf.photons_per_erg(lambda e: e**-1.6 * np.exp(-e / 4), (0.1, 100), (2, 20))

given = arguments(__doc__, needs="fermi_573_weeks")
box = masks.outside_latitudes(256, -20, 20) | masks.outside_longitudes(256, -20, 20)
region = nptf.Sky(np.zeros(box.size), 1e11, box | masks.band(256, 2))
print(f"{'':28}{'sources':>10}{'above 1e34 erg/s':>22}{'above 3.8e-12 erg/cm²/s':>26}")
published = {}
for name, function in FUNCTIONS.items():
    law = laws.Luminosity(function, PER_ERG)
    pulsars = nptf.PointSources(HALO, nptf.TotalFlux(EXCESS_FLUX * PER_ERG), law=law)
    published[name] = model = nptf.Likelihood(region, nptf.Model(pulsars=pulsars))
    (every, *_), (luminous, _, first), (bright, _, second) = (
        nptf.census(model, (), "pulsars", **limit).row(0)
        for limit in ({}, {"min_luminosity": 1e34}, {"min_flux": 3.8e-12 * ERG})
    )
    print(f"{name:28}{every:10.4g}{luminous:14.1f} {first:7.1%}{bright:18.1f} {second:7.1%}")

# The real sky, with the excess's sources as pulsars. Those in the catalog are masked, and are
# taken to be those above the flux at which it is about half complete.
flagship = nptf.load_fit(Path(__file__).with_name("inner_galaxy_field.toml"), given.data_dir)
law = laws.Luminosity(laws.LogNormal(LogUniform(1e30, 1e35), Uniform(0.3, 1.2)), PER_ERG)
catalog = laws.Threshold(3.8e-12 * PER_ERG, 0.15, units="flux")
excess = nptf.PointSources(HALO, ExpectedCounts(Uniform(0, 27356)), law=law, escape=catalog)
parts = dict(flagship.model) | {"excess": excess}
if given.quick:
    parts["gas"] = dataclasses.replace(parts["gas"], template=parts["gas"].template.shape)
likelihood = flagship.with_model(nptf.Model(parts))
rough = {
    "sampler_options": {"tune": 20, "max_calls": 100, "max_depth": 2, "chains": 2},
    "effective_samples": 10,
    "correct": False,
    "background_test": False,
}
scan = {"seed": 1, "progress": False, **rough} if given.quick else given.scan
posterior = nptf.sample(likelihood, None if given.quick else given.out / "pulsars", **scan)
print(posterior, "which is", "trusted" if posterior.is_trusted else "not trusted")
for row in posterior.summary().rows():
    if row[0].startswith("excess."):
        print(f"{row[0]:24}{row[2]:10.3g}, from {row[1]:.3g} to {row[3]:.3g}")
for words, options in {"the region": {}, "the Galaxy": {"whole_galaxy": True}}.items():
    low, median, high = np.quantile(
        posterior.census("excess", **options)["number"], [0.16, 0.5, 0.84]
    )
    print(f"Pulsars in {words}: {median:.2g}, from {low:.2g} to {high:.2g}")

edges = np.geomspace(1e29, 1e37, 81)
ax = plots.luminosity_function(posterior, luminosity=edges, power=2, whole_galaxy=True)
lines, labels = ax.get_lines()[:1], ["this fit"]
for place, (name, model) in enumerate(published.items(), 1):
    curve = nptf.luminosity_function(model, (), "pulsars", edges, whole_galaxy=True)
    lines += ax.plot(edges, edges**2 * curve[0], f"C{place}--", linewidth=1)
    labels.append(name)
ax.set_ylim(1e34, 3e39)
ax.legend(lines, labels, ncols=2, fontsize=8, frameon=False, loc="upper left")
ax.figure.savefig(given.out / "pulsars.png", dpi=120)
