"""The X-ray sources of an eROSITA field: N(> S) beside the published counts, and a test of it."""

from pathlib import Path

from astropy import units as u
from common import arguments

import nptf_rs as nptf
from nptf_rs import plots

ERG = u.erg / u.cm**2 / u.s
# Per square degree, from 0.5 to 2 keV, in the Chandra Deep Field South (Lehmer et al. 2012).
PUBLISHED = {1e-15: 725, 3e-15: 279, 1e-14: 80, 3e-14: 17}

given = arguments(__doc__, needs="erosita")
likelihood = nptf.load_fit(Path(__file__).with_suffix(".toml"), given.data_dir)
posterior = nptf.sample(likelihood, **given.scan)
table = posterior.cumulative_counts("agn", list(PUBLISHED), units="erg")
for (flux, low, median, high), published in zip(table.rows(), PUBLISHED.values(), strict=True):
    print(f"N(> {flux:.0e}) = {median:.1f} +{high - median:.1f} -{median - low:.1f}", end=" ")
    print(f"per square degree, and {published} in the Chandra Deep Field South")
print(nptf.checks.background_test(posterior).verdict)
ax = plots.cumulative_counts(posterior, published=(list(PUBLISHED), list(PUBLISHED.values())))
ax.figure.savefig(given.out / "erosita_counts.png", dpi=120)

# About as many sources again, added to the real image.
law = nptf.laws.BrokenPowerLaw([3.5, 1.0], [1.5e-14], units="erg")
added = nptf.PointSources(
    likelihood.model["agn"].template, nptf.SourcesAbove(1e-14 * ERG, 25), law=law
)
injection = nptf.checks.injection_test(posterior, nptf.Model(agn=added), **given.scan)
photons = injection.summary().row(-1, named=True)
print(f"Of {photons['injected']:.0f} added photons, the sources get {photons['recovered']:.0f}")
before, after = (each.samples["agn.number"].median() for each in (posterior, injection.after))
print(f"With 25 more sources above 1e-14 on average, {before:.1f} become {after:.1f}")
