"""From a data set's published files to the maps that its fit names."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..formats import read_map
from ..sky import masks, resample
from ..sky.events import bin_events, exposure_by_declination, scrambled

# Wider than a pixel of nside 128, in the bulges' pixels.
_MARGIN = 6

_NSIDE, _HORIZON, _POLE = 64, -5, 85
_LIVE_DAYS = {"IC79-2010": 315.506, "IC86-2011": 332.61, "IC86-2012": 330.38}


def projected_bulges(folder: Path) -> None:
    """They are published as images. A margin of zeros keeps the light of their edges."""
    from astropy.io import fits

    for path in folder.glob("bulge_*.fits"):
        image, header = fits.getdata(path, header=True)
        header.update({key: header[key] + _MARGIN for key in ("CRPIX1", "CRPIX2")})
        fits.writeto(padded := folder / "padded.fits", np.pad(image, _MARGIN), header, "ignore")
        np.save(
            path.with_suffix(".npy"),
            np.nan_to_num(resample(read_map(padded), 128, "intensity").values),
        )
        padded.unlink()


def icecube_maps(folder: Path) -> None:
    """For E^-2 spectra, and for the northern sky without its pole, where events are few."""
    with zipfile.ZipFile(folder / "3year-data-release.zip") as release:

        def table(season: str, kind: str) -> Any:
            return np.loadtxt(release.open(f"3year-data-release/{season}-{kind}.txt"))

        ra, dec = np.vstack([table(season, "events") for season in _LIVE_DAYS])[:, 3:5].T
        resolutions = {season: table(season, "AngRes") for season in _LIVE_DAYS}
        areas = {season: table(season, "TabulatedAeff") for season in _LIVE_DAYS}
    counts = bin_events(ra, dec, _NSIDE, frame="equatorial")
    exposure: Any = 0
    for season, rows in areas.items():
        energies, cosines = np.unique(rows[:, :2]), np.unique(rows[:, 2:4])
        # At the South Pole, cos(zenith) is -sin(declination). The areas are in m².
        grid = (
            1e4 * rows[:, 4].reshape(-1, cosines.size - 1),
            energies,
            -np.degrees(np.arcsin(cosines)),
        )
        exposure += exposure_by_declination(counts, *grid, 86400 * _LIVE_DAYS[season])
    north, pole = (
        masks.discs(counts, 0, 90, 90 - edge, coordinates="equatorial")
        for edge in (_HORIZON, _POLE)
    )
    maps: dict[str, Any] = {"counts": counts, "exposure": exposure, "mask": ~north | pole}
    for name, values in (maps | {"scrambled": scrambled(dec, counts)}).items():
        values.write(folder / f"{name}.fits")
    weights = [
        days * _events_by_energy(areas[season], resolutions[season][:, :2])
        for season, days in _LIVE_DAYS.items()
    ]
    np.save(folder / "resolutions.npy", np.vstack(list(resolutions.values()))[:, 2])
    np.save(folder / "resolution_weights.npy", np.concatenate(weights))


def _events_by_energy(areas: Any, bins: Any) -> Any:
    """In proportion to those of E^-2 sources that are spread over the fitted sky."""
    low, high, *cosines, area = areas.T
    fitted = np.clip(cosines, *-np.sin(np.radians([_POLE, _HORIZON])))
    events = area * (1 / low - 1 / high) * (fitted[1] - fitted[0])
    middles = np.sqrt(low * high)
    return ((bins[:, :1] < middles) & (middles < bins[:, 1:])) @ events
