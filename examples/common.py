"""What the examples share: their arguments, the Fermi maps and a small simulated sky."""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np

import nptf_rs as nptf


def arguments(description: str | None, *, needs: str | None = None) -> argparse.Namespace:
    """`needs` names the data set that it reads, if it reads one."""
    # Tables are drawn with characters that a Windows code page lacks.
    getattr(sys.stdout, "reconfigure", lambda **_: None)(encoding="utf-8")
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data-dir", type=Path, required=bool(needs), help=f"the files of {needs}")
    parser.add_argument("--out", type=Path, default=Path("runs/examples"))
    parser.add_argument("--catalog", type=Path, help="a text file of known sources' fluxes")
    parser.add_argument("--quick", action="store_true", help="a rough run, to see that it works")
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    rough = {"live_points": 30, "effective_samples": 100, "progress": False}
    given.scan = {"seed": 1, **(rough if given.quick else {})}
    return given


def fermi_maps(folder: Path) -> dict[str, np.ndarray]:
    """By the last part of each file's name: counts, exposure, pscmask, dif, iso, bub, gce, dsk."""
    return {path.stem.split("_")[-1]: np.load(path) for path in folder.glob("*_*.npy")}


def toy_sky(exposure: Any = 1e10) -> tuple[nptf.Sky, np.ndarray]:
    """A 40 × 40 grid of half-degree pixels without counts yet, and a bump in its middle."""
    y, x = np.mgrid[-1:1:40j, -1:1:40j]
    sky = nptf.Sky(np.zeros((40, 40)), exposure, pixel_area=np.radians(0.5) ** 2)
    return sky, np.exp(-3 * (x**2 + y**2))


def simulated(likelihood: Any, truth: dict[str, float]) -> Any:
    """The same fit, of counts drawn from its own model."""
    return likelihood.with_counts(nptf.simulate(likelihood, truth, seed=1))
