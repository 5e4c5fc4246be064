"""What a paper needs of a run: what was fitted, a LaTeX table, and what to cite."""

import math
import re

from .._core import __version__
from ..arguments.messages import show_angle
from ..results import Posterior
from ..results.maps import stored_geometry
from ..results.record import Record
from ..sky.spectral import show_band
from . import answer
from .latex import escaped, tabular

_SAMPLERS = {
    "dynesty": "Speagle (2020), arXiv:1904.02180, for dynesty",
    "multinest": "Feroz, Hobson and Bridges (2009), arXiv:0809.3437, for MultiNest",
    "nuts": "Hoffman and Gelman (2014), arXiv:1111.4246, for NUTS, here by the nuts-rs library",
}
_SHAPES = (
    "Each was taken as it stands, unless it was smoothed by name.",
    "The PSF spreads each population's template, and each formula.",
)


def data_rows(posterior: Posterior) -> list[tuple[str, str]]:
    rows = []
    for one in posterior.run.record["bins"]:
        suffix = f" of {one['name']}" if one["name"] else ""
        rows += [(name + suffix, text) for name, text in _of_bin(one)]
    return rows


def _of_bin(one: Record) -> list[tuple[str, str]]:
    geometry, psf = stored_geometry(one), one["psf"]
    area = float(f"{one['solid_angle'] * math.degrees(1) ** 2:.4g}")
    pairs = zip(psf["fractions"], psf["weights"], strict=True)
    sharpness = sum(weight * fraction**3 for fraction, weight in pairs)
    spread = f"Two photons of a source share a pixel {sharpness:.0%} of the time."
    if radius := psf.get("half_light_radius"):
        half = show_angle(math.radians(radius))
        spread = f"Half of its light lies within a radius of {half}. {spread}"
    rows = [
        ("Pixels", f"{geometry.describe()}, each {show_angle(geometry.side)} wide"),
        ("Energies", show_band(*one["energies"]) if one.get("energies") else ""),
        (
            "Mask",
            f"It leaves {one['pixels']:,} pixels, or {area:,g} square degrees.",
        ),
        ("Photons", f"{one['photons']:,.0f}"),
        ("Exposure", f"{one['mean_exposure']:.4g} cm² s on average"),
        (
            "PSF",
            "None: a source's photons fall in one pixel." if psf["fractions"] == [1] else spread,
        ),
        ("Shapes", "" if psf["fractions"] == [1] else _SHAPES[bool(one.get("smooth_shapes"))]),
        *((f"File of {role}", name) for role, name in one.get("files", {}).items()),
    ]
    return [row for row in rows if row[1]]


def model_rows(posterior: Posterior) -> list[tuple[str, str, str]]:
    """Each component's name, its kind, and its parameters that are fixed."""
    rows = []
    for component in posterior.run.record["components"]:
        definition, kind = component["definition"], "smooth emission"
        if component["kind"] == "sources":
            law = definition.get("law", {"kind": "broken_power_law"})
            kind = f"sources, with the law {' of '.join(_kinds(law, 'law'))}"
        shape = " of ".join(_kinds(definition.get("shape", {"kind": "fixed"}), "shape"))
        fixed = (
            f"{name} = {value}"
            for name, value in definition["values"].items()
            if re.fullmatch(r"[-+.\de]+", value)
        )
        rows.append((component["name"], f"{kind}; its shape is {shape}", ", ".join(fixed)))
    return rows


def _kinds(description: object, key: str) -> list[str]:
    if not isinstance(description, dict):
        return []
    return [description["kind"].replace("_", " "), *_kinds(description.get(key), key)]


def how_it_ran(posterior: Posterior) -> str:
    version = posterior.run.record.get("versions", {}).get("nptf-rs", __version__)
    how = (
        posterior.run.record["settings"]["sampler"]
        + ", and then made it exact" * posterior.is_exact
    )
    return f"nptf-rs {version} scanned it with {how}, from the seed {posterior.seed}."


def latex_table(posterior: Posterior) -> str:
    def cells(own: answer.Parameter) -> list[str]:
        value = f"{own.value.latex()} {escaped(own.unit)}".strip()
        return [escaped(own.name), value, escaped(own.prior)]

    groups = [(label, list(map(cells, own))) for label, own in answer.parameters(posterior)]
    return tabular(["Component", "Parameter", "Value", "Prior"], groups)


def citations(posterior: Posterior) -> list[str]:
    cited = [
        f"The nptf-rs developers, nptf-rs {__version__}: non-Poissonian template fitting in Python",
        "Mishra-Sharma, Rodd and Safdi (2017), arXiv:1612.03173, for the method",
        _SAMPLERS[posterior.run.record["settings"]["sampler"]],
    ]
    if posterior.run.record.get("correction", {}).get("skies"):
        cited.append(
            "Varin, Reid and Firth (2011), Statistica Sinica 21, 5, for the corrected errors"
        )
    if any(one["geometry"]["nside"] for one in posterior.run.record["bins"]):
        cited.append("Górski et al. (2005), arXiv:astro-ph/0409513, for HEALPix")
    return [*cited, "The makers of your data and templates"]
