"""A limit on a population of neutrino sources in the northern sky, from three years of IceCube.

The sources are isotropic and equally bright, with E^-2 spectra. The events' energies are not used.
"""

import zipfile

import numpy as np
from astropy import units as u
from common import arguments

import nptf_rs as nptf
from nptf_rs import Uniform, laws

NSIDE, HORIZON, POLE = 64, -5, 85
LIVE_DAYS = {"IC79-2010": 315.506, "IC86-2011": 332.61, "IC86-2012": 330.38}
# Fluxes are counted above 100 GeV, so E² dN/dE in GeV / cm² / s is 100 times one.
BAND, TO_E2 = (100, 1e9), 100
BRIGHTNESS = 2e-9 / TO_E2

given = arguments(__doc__, needs="icecube")
with zipfile.ZipFile(given.data_dir / "3year-data-release.zip") as release:
    tables = {
        (season, kind): np.loadtxt(release.open(f"3year-data-release/{season}-{kind}.txt"))
        for season in LIVE_DAYS
        for kind in ("events", "TabulatedAeff", "AngRes")
    }
ra, dec = np.vstack([tables[season, "events"] for season in LIVE_DAYS])[:, 3:5].T
counts = nptf.bin_events(ra, dec, NSIDE, frame="equatorial")
print(f"{counts.sum():,.0f} events, of which {np.sum(dec > HORIZON):,} are above {HORIZON}°")


def exposure_of(season: str, low: float = 0, high: float = np.inf) -> nptf.SkyMap:
    """For the events whose true energy lies between two."""
    table = tables[season, "TabulatedAeff"]
    energies, cosines = np.unique(table[:, :2]), np.unique(table[:, 2:4])
    areas = table[:, 4].reshape(energies.size - 1, cosines.size - 1) * u.m**2
    middles = np.sqrt(energies[1:] * energies[:-1])
    areas[(middles < low) | (middles > high)] = 0
    # At the South Pole, cos(zenith) is -sin(declination).
    declinations = -np.degrees(np.arcsin(cosines))
    time = LIVE_DAYS[season] * u.day
    return nptf.exposure_by_declination(counts, areas, energies, declinations, time, band=BAND)


def beyond(radius: float) -> nptf.SkyMap:
    return ~nptf.masks.discs(counts, 0, 90, radius, coordinates="equatorial")


# Near the pole a ring holds too few events for their scrambling to give a background.
mask = beyond(90 - HORIZON) | ~beyond(90 - POLE)
sky = nptf.Sky(counts, sum(map(exposure_of, LIVE_DAYS)), mask)
# The release gives the median angle between a neutrino and its track, by energy. A source's events
# are harder than the listed ones, which are atmospheric, and so they are sharper.
rows = [(season, *row) for season in LIVE_DAYS for row in tables[season, "AngRes"]]
weights = [exposure_of(*row[:3]).values[~sky.mask].sum() for row in rows]
medians = [row[3] for row in rows]
psf = nptf.psf.from_errors(medians, weights=weights, containment=0.5, nside=NSIDE)
background = nptf.Poissonian(nptf.templates.scrambled(dec, counts), Uniform(0.9, 1.1))


def with_sources(number: object) -> nptf.Likelihood:
    sources = nptf.PointSources(
        nptf.templates.isotropic(counts),
        nptf.SourcesAbove(BRIGHTNESS / 2, number),
        law=laws.SingleFlux(BRIGHTNESS, units="flux"),
    )
    return nptf.Likelihood(sky, nptf.Model(background=background, sources=sources), psf)


def log_bayes_factor(likelihood: nptf.Likelihood) -> tuple[float, nptf.Posterior]:
    smooth = likelihood.with_model(likelihood.model.without("sources"))
    runs = [nptf.sample(each, exact=False, **given.scan) for each in (smooth, likelihood)]
    return runs[1].log_evidence - runs[0].log_evidence, runs[1]


likelihood = with_sources(Uniform(0, 3000))
factor, posterior = log_bayes_factor(likelihood)
limit = posterior.samples["sources.number"].quantile(0.95)
print(f"A source with E² dN/dE = {BRIGHTNESS * TO_E2:g} GeV / cm² / s gives", end=" ")
print(f"{BRIGHTNESS * likelihood.mean_exposure:.1f} events on average.")
print(f"ln Bayes factor for such sources: {factor:.2f}")
print(f"At 95% credibility, the fitted sky holds fewer than {limit:.0f} of them.")

# The real events, with three times that many sources added to them.
signal = with_sources(3 * limit)
signal = signal.with_model(signal.model.without("background"))
added = counts + nptf.simulate(signal, seed=1, only_fitted=True)
factor, posterior = log_bayes_factor(likelihood.with_counts(added))
low, median, high = np.quantile(posterior.samples["sources.number"], [0.16, 0.5, 0.84])
print(f"With {3 * limit:.0f} added: ln Bayes factor {factor:.2f},", end=" ")
print(f"and {median:.0f} +{high - median:.0f} -{median - low:.0f} sources")
