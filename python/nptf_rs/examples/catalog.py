"""The examples, and whose data they use."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from .preparing import icecube_maps, projected_bulges


@dataclass(frozen=True)
class DataSet:
    name: str
    """Its key in sources.json."""
    credit: str
    prepare: Callable[[Path], None] | None = None
    """Adds to a folder what the fit needs beyond the published files."""


@dataclass(frozen=True)
class Example:
    data: DataSet
    summary: str


_FERMI = DataSet(
    "fermi",
    "Public Fermi-LAT data, as prepared by the authors of NPTFit (http://hdl.handle.net/1721.1/"
    "105492). This copy is from the repository smsharma/fermi-prob-prog, under the MIT licence.",
)
_LATER_FERMI = DataSet(
    "fermi_573_weeks",
    "Public Fermi-LAT data with the diffuse Models O, A and F, and the stellar bulges of Macias et "
    "al. (2019) and Coleman et al. (2019). They are from the repository smsharma/fermi-prob-prog "
    "(arXiv:2604.08648), under the MIT licence.",
    projected_bulges,
)
_HIGH_LATITUDE = DataSet(
    "high_latitude",
    f"{_FERMI.credit} The LAT team's 4FGL catalog is from the repository fermiPy/fermipy.",
)
_LAT = DataSet(
    "lat_10_gev",
    "Public Fermi-LAT data, from the repository gammapy/gammapy-data, under the licence "
    "CC BY-NC-SA 4.0. The 3FHL catalog is under CC0.",
)
_EROSITA = DataSet(
    "erosita",
    "The eFEDS field of eROSITA's early data release (Brunner et al. 2022). This part is from the "
    "repository jeremysanders/mbproj2d, under the licence LGPL-3.0.",
)
_XMM = DataSet(
    "xmm",
    "XMM-Newton's observation 0098010101, as its pipeline writes it. This copy is from the "
    "repository KIPAC/StatisticalMethods, under the licences BSD-3-Clause and CC BY-NC 4.0.",
)
_ICECUBE = DataSet(
    "icecube",
    "The IceCube Collaboration's all-sky point-source data of 2010 to 2012 (https://icecube.wisc."
    "edu/science/data/PS-3years), where its terms of use are. This copy and the live times are "
    "from the repository icecube/flarestack.",
    icecube_maps,
)

EXAMPLES = {
    "high_latitude": Example(_HIGH_LATITUDE, "The gamma-ray source counts far from the plane"),
    "galactic_center": Example(_FERMI, "The Galactic Center excess, as the NPTFit paper fits it"),
    "inner_galaxy": Example(_LATER_FERMI, "The excess with a mixture of three diffuse models"),
    "inner_galaxy_field": Example(_LATER_FERMI, "The same, with a Gaussian field on the gas"),
    "lat_10_gev": Example(_LAT, "The Galactic Center above 10 GeV, from the Fermi tools' files"),
    "lat_bands": Example(_LAT, "The same files in three energy bands"),
    "erosita": Example(_EROSITA, "The X-ray source counts of an eROSITA field"),
    "xmm": Example(_XMM, "The same for XMM-Newton's pipeline images around Abell 1835"),
    "icecube": Example(_ICECUBE, "A limit on neutrino sources in the northern sky"),
}
