"""The figures of docs/candidates.md that come from real skies, against deeper catalogs."""

import argparse
import time

import numpy as np
import polars as pl

import exact_cases as cases
import nptf_rs as nptf
import workloads
from nptf_rs import LogUniform, PointSources, Uniform, masks
from nptf_rs.lat.catalog_file import Sources
from nptf_rs.sky import frames

DEEPER = workloads.SHARED / "catalogs" / "gll_psc_v41.fit.gz"
MATCH = 0.25


def sampled(name: str, likelihood: nptf.Likelihood) -> nptf.Posterior:
    start = time.perf_counter()
    posterior = nptf.sample(likelihood, exact=True, seed=1, progress=False, background_test=False)
    seconds = time.perf_counter() - start
    print(f"{name}: {posterior}, trusted: {posterior.is_trusted}, in {seconds:.0f} s")
    print(*posterior.notes, sep="\n")
    return posterior


def with_region(likelihood: nptf.Likelihood, mask: np.ndarray) -> nptf.Sky:
    return nptf.Sky(likelihood.sky.counts, likelihood.sky.exposure, mask)


def beyond_3fgl(name: str) -> nptf.Posterior:
    """With 3FGL masked, how many of the best candidates the deeper list has."""
    fit = cases.fermi_fit("north")
    if name == "south":
        known = np.load(workloads.SHARED / "fermi_573_weeks" / "catalog_mask.npy").astype(bool)
        sky = with_region(fit, masks.outside_latitudes(128, -90, -50) | known)
        fit = nptf.Likelihood(sky, fit.model, fit.psf)
    posterior = sampled(name, fit)
    if name == "north":
        print(
            "  medians within {:.2f} σ, widths within {:.0%}".format(
                *cases.misses(posterior, cases.FERMI[name])
            )
        )
    matches = posterior.candidates(5, catalog=DEEPER, match_radius=MATCH)["match"]
    print(f"  matched: {matches[:10].count()} of the best 10, and {matches[:30].count()} of 30")
    return posterior


def unmasked_fit() -> nptf.Likelihood:
    fit = cases.fermi_fit("north")
    smooth = {name: own for name, own in fit.model.items() if isinstance(own, nptf.Poissonian)}
    smooth.pop("catalog_sources", None)
    norm = nptf.SourcesAbove(3e-10, LogUniform(10, 1000))
    indices, breaks = [Uniform(2.05, 3), Uniform(1, 2), 0], [LogUniform(50, 3000), 3]
    sources = PointSources(np.ones(fit.sky.counts.size), norm, indices, breaks)
    sky = with_region(fit, masks.outside_latitudes(128, 50, 90))
    return nptf.Likelihood(
        sky, nptf.Model(smooth, sources=sources), fit.psf.scaled(Uniform(0.5, 2))
    )


def unmasked(_: str) -> nptf.Posterior:
    """How many of the bright sources of the deeper list have one likely candidate."""
    posterior, catalog = sampled("unmasked", fit := unmasked_fit()), Sources.read(DEEPER)
    places, energies = frames.directions(catalog.lon, catalog.lat), np.geomspace(2, 20, 40)
    pixels = fit.sky.geometry.pixels_at(places)
    rows = np.flatnonzero(~fit.sky.mask[pixels])
    photons = (
        np.trapezoid(catalog.spectra(rows, energies), energies) * fit.sky.exposure[pixels[rows]]
    )
    likely = posterior.candidates(5, min_probability=0.5)
    found = frames.directions(likely["lon"].to_numpy(), likely["lat"].to_numpy())
    near = np.sum(places[rows[photons >= 50]] @ found.T > np.cos(np.radians(MATCH)), axis=1)
    scale = posterior.samples["psf.scale"]
    print(f"  The scale is {scale.mean():.3f} ± {scale.std():.3f}; {likely.height} are likely")
    print(
        f"  Of {near.size} sources, {np.sum(near == 1)} have one, and {np.sum(near > 1)} have more"
    )
    return posterior


def erosita(_: str) -> nptf.Posterior:
    """Against the holes in the survey's own mask."""
    from scipy import ndimage

    folder = workloads.SHARED / "erosita"
    fit = nptf.load_fit(workloads.ROOT / "examples" / "erosita.toml", folder)
    posterior, mask = sampled("erosita", fit), nptf.read_map(folder / "mask.fits.gz")
    holes, count = ndimage.label(np.asarray(mask) == 0)
    rows, columns = np.transpose(ndimage.center_of_mass(holes > 0, holes, range(1, count + 1)))
    pixels = fit.sky.geometry.pixels_at(mask.geometry.projection.directions(columns, rows))
    fitted = 1 + np.flatnonzero(~fit.sky.mask[pixels])
    table = posterior.candidates(min_probability=0.5)
    places = frames.directions(table["ra"].to_numpy(), table["dec"].to_numpy())
    own = holes.ravel()[mask.geometry.pixels_at(places @ frames.rotation("equatorial"))]
    new = table.filter(pl.Series(own == 0))
    print(f"  Of {fitted.size} fitted holes, {np.isin(fitted, own).sum()} have a likely candidate")
    print(
        f"  Of {table.height} above {table['min_counts'][0]} counts, {new.height} are in no hole,"
    )
    print(f"  and {new['probability'].sum():.1f} of those should be real")
    return posterior


CASES = {"north": beyond_3fgl, "south": beyond_3fgl, "unmasked": unmasked, "erosita": erosita}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    for name in parser.parse_args().cases:
        CASES[name](name)


if __name__ == "__main__":
    main()
