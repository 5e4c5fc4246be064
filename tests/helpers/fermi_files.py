"""Small files with the keywords that the Fermi tools write."""

import warnings

import numpy as np
from astropy.io import fits

import nptf_rs as nptf
from sky_files import image, table, write

YEAR = 3.15e7
CENTER = "266.405,-28.936"
"""l = b = 0."""
# Which classes' bits the photons of each class have.
_CLASS_BITS = {128: 128, 256: 384, 512: 896, 1024: 3968, 2048: 2176}


def remarks(call):
    """Its result or None, and the words of its FitWarnings or its InputError."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            result = call()
        except nptf.InputError as error:
            return None, str(error)
    return result, " ".join(str(w.message) for w in said if issubclass(w.category, nptf.FitWarning))


def with_cuts(hdu, event_class=128, event_type=3, irf=None, **others):
    cuts = [("TIME", "s", "TABLE")]
    for name, mask in (("CLASS", event_class), ("TYPE", event_type)):
        cuts += [(f"BIT_MASK(EVENT_{name},{mask},P8R3)", "DIMENSIONLESS", "1:1")] if mask else []
    kinds = {"cone": "POS(RA,DEC) deg", "energy": "ENERGY MeV", "zenith": "ZENITH_ANGLE deg"}
    cuts += [(*kinds[key].split(), value) for key, value in others.items() if value]
    cuts += [("IRF_VERSION", "DIMENSIONLESS", irf)] if irf else []
    for n, (kind, unit, value) in enumerate(cuts, 1):
        hdu.header.update({f"DSTYP{n}": kind, f"DSUNI{n}": unit, f"DSVAL{n}": value})
    return hdu


def _with_times(path, years, *extensions):
    start, stop = 2.4e8 + YEAR * np.reshape(years, (-1, 2)).T
    return write(path, *extensions, table({"START": start, "STOP": stop}, "GTI"))


def exposure_cube(folder, years=(0, 10), value=1e11, name="exposure.fits", **cuts):
    cube = with_cuts(image(np.full((3, 20, 20), value), 0.5), **cuts)
    return _with_times(folder / name, years, cube, table({"Energy": [1e3, 1e4, 1e5]}, "ENERGIES"))


def photon_list(folder, years=(0, 10), event_class=128, event_type=3, name="events.fits", **cuts):
    """100 photons that obey the class, the type and the times that it records."""
    rng, count = np.random.default_rng([*name.encode(), *np.ravel(years)]), 100
    types = np.zeros(count, int)
    for whole in ([1, 2], [4, 8, 16, 32]):
        types |= rng.choice([bit for bit in whole if bit & (event_type or 0)] or whole, count)
    columns = {
        "ENERGY": rng.uniform(2e3, 5e4, count),
        "L": rng.uniform(-2, 2, count) % 360,
        "B": rng.uniform(-2, 2, count),
        "ZENITH_ANGLE": rng.uniform(0, 90, count),
        "TIME": 2.4e8 + YEAR * rng.uniform(*np.ravel(years)[:2], count),
        "EVENT_CLASS": np.full(count, _CLASS_BITS[event_class]),
        "EVENT_TYPE": types,
    }
    cuts = {"cone": f"CIRCLE({CENTER},9)"} | cuts
    rows = with_cuts(table(columns, "EVENTS"), event_class, event_type, **cuts)
    return _with_times(folder / name, years, fits.PrimaryHDU(), rows)


def counts_cube(folder, counts=None, edges=(1, 10, 100), years=(0, 10), **cuts):
    counts = np.full((len(edges) - 1, 20, 20), 5, np.int32) if counts is None else counts
    ends = 1e6 * np.array(edges, float)
    bands = table({"E_MIN": ends[:-1], "E_MAX": ends[1:]}, "EBOUNDS")
    return _with_times(folder / "counts.fits", years, with_cuts(image(counts, 0.5), **cuts), bands)


def psf_table(folder, reach=30, irf="P8R3_SOURCE_V3", scale=1.0):
    """A King function of σ = 0.3° and index 2. Within r it holds 1 - 1 / (1 + r² / 4σ²)."""
    radii = reach * (np.arange(300) / 300) ** 2
    density = scale * (1 + (radii / 0.6) ** 2) ** -2 / (np.pi * np.radians(0.6) ** 2)
    rows = table({"Energy": [1e3, 1e5], "Psf": [density] * 2}, "PSF", DSTYP1="IRF_VERSION")
    rows.header["DSVAL1"] = irf
    return write(folder / "psf.fits", rows, table({"Theta": radii}, "THETA"))


def observe(exposure, **given):
    given = {"pixels": exposure if "events" in given else None, "energies": (1, 100)} | given
    return nptf.lat.Observation(exposure=exposure, **given)


def catalog_file(folder, form="PLSuperExpCutoff", **columns):
    """One source at the center, with its pivot at 2 GeV."""
    texts = {"Source_Name": "one", "Extended_Source_Name": "", "SpectrumType": form}
    numbers = {"RAJ2000": 266.405, "DEJ2000": -28.936, "Pivot_Energy": 2000.0} | columns
    cells = {key: ([text], {"format": "20A"}) for key, text in texts.items()}
    cells |= {key: [float(value)] for key, value in numbers.items()}
    return write(folder / "catalog.fits", table(cells, "LAT_Point_Source_Catalog"))


def region_table(folder, *rows, name="REGION", unit="pixel", **cards):
    """Each row has a shape, x, y, radii, angles and a component, or the first four of those."""
    shapes, *numbers, components = zip(
        *((*row, *(0, 1)[len(row) - 4 :]) for row in rows), strict=True
    )
    columns = {"SHAPE": (shapes, {"format": "16A"}), "COMPONENT": list(components)}
    for key, cells in zip(("X", "Y", "R", "ROTANG"), numbers, strict=True):
        padded = [np.pad(np.atleast_1d(cell) + 0.0, (0, 5))[:5] for cell in cells]
        columns[key] = padded, {"unit": "deg" if key == "ROTANG" else unit}
    return write(folder / "regions.fits", table(columns, name, **{"HDUCLAS1": "REGION"} | cards))
