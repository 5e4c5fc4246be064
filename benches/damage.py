"""Gives each reader valid files that are cut at a random byte, or have random bytes changed.

It must return or raise InputError, within a cap on time and memory.
"""

import argparse
import bz2
import gzip
import io
import itertools
import lzma
import resource
import signal
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import nptf_rs as nptf
from nptf_rs.formats.positions import positions_of

sys.path.append(str(Path(__file__).parents[1] / "tests" / "helpers"))
import fermi_files
import sky_files

MAX_SECONDS, MAX_BYTES = 10, 3e9
_TOML = b"""[data]
counts = "counts.fits"
exposure = 1e11
[poissonian.flat]
template = { shape = "isotropic" }
norm = { uniform = [0, 9] }
"""


class TooSlow(BaseException):
    pass


def _readers(folder: Path) -> dict[str, tuple[bytes, Callable[[Path], Any]]]:
    """By the name of a file: its content, and what reads it."""
    events, exposure = fermi_files.photon_list(folder), fermi_files.exposure_cube(folder)
    model = fermi_files.exposure_cube(folder, value=1e-9, name="model.fits")
    cone = f"CIRCLE({fermi_files.CENTER},4)"
    counts = fermi_files.counts_cube(folder, edges=(1, 100), cone=cone)
    psf, observe = fermi_files.psf_table(folder), fermi_files.observe
    data, values = observe(exposure, counts=counts, psf=psf), np.arange(48.0)
    spectrum = {"PL_Flux_Density": 1e-12, "PL_Index": 2}
    catalog = fermi_files.catalog_file(folder, "PowerLaw", **spectrum)
    shapes = (
        ("circle", 9, 9, 5),
        ("!rotbox", 9, 9, [2, 3], 30),
        ("polygon", [1, 5, 3], [1, 1, 4], 0),
    )
    regions = fermi_files.region_table(folder, *shapes)
    partial = sky_files.table({"PIXEL": [3, 7], "N": [1.0, 2.0]}, NSIDE=2, ORDERING="NESTED")
    cards = {"DSTYP1": "sky(x,y)", "DSVAL1": "Circle(4020,4020,15)", "CUNIT1": "degree"}
    x_rays = sky_files.image(np.zeros((20, 20), "i4"), 1e-3, **cards, **sky_files.physical(2, 4000))
    response = sky_files.response(folder / "area.rsp", np.linspace(90, 200, 30))
    sources = sky_files.table({"RA": [1.0, 2.0], "DEC": [3.0, 4.0]}, "SOURCES")
    np.save(plain := io.BytesIO(), values)
    np.savez_compressed(packed := io.BytesIO(), values)
    maps = {
        "image.fits": counts.read_bytes(),
        "x_rays.fits": sky_files.write(folder / "x_rays.fits", x_rays).read_bytes(),
        "healpix.fits": sky_files.write(folder / "healpix.fits", partial).read_bytes(),
        "map.npy": plain.getvalue(),
        "map.npz": packed.getvalue(),
        "map.csv": "\n".join(
            ["# a map", "pixel,counts", *(f"{i},{i}.5" for i in range(12))]
        ).encode(),
    }
    maps |= {f"map.{m.__name__}": m.compress(maps["image.fits"]) for m in (gzip, bz2, lzma)}
    files: dict[Path, Callable[[Path], Any]] = {
        events: lambda path: observe(
            exposure, events=path, event_type=3, max_zenith=90, insist=True
        ),
        exposure: lambda path: observe(path, counts=counts),
        counts: lambda path: observe(exposure, counts=path),
        psf: lambda path: observe(exposure, counts=counts, psf=path).containment_radius(0.68),
        model: data.diffuse,
        catalog: lambda path: (data.catalog(path).fluxes(), data.catalog(path).mask(1)),
        response: lambda path: nptf.effective_area(path, (1.5e-7, 3e-7)),
        sky_files.write(folder / "sources.fits", sources): positions_of,
        regions: lambda path: nptf.masks.from_regions(data.counts, path),
    }
    ds9 = b"galactic\ncircle(1,2,3) # color=red\n-box(1,2,1,2,30)\npolygon(1,1,3,1,2,4)\n"
    ciao = b"# CIAO\ncircle(17:45:37.2,-28:56:10,90')*!rotbox(20,20,4,2,30)+pie(9,9,1,5,0,90)\n"
    crtf = b"#CRTF\ncircle[[1deg, 2deg], 3deg], coord=GALACTIC\n"
    return {
        **{name: (content, nptf.read_map) for name, content in maps.items()},
        **{f"its_{path.name}": (path.read_bytes(), read) for path, read in files.items()},
        "iso.txt": (b"500 1e-8\n5000 1e-10\n500000 1e-14\n", data.diffuse),
        "ds9.reg": (ds9, files[regions]),
        "ciao.reg": (ciao, files[regions]),
        "pixels.reg": (
            b"physical;panda(9,9,0,90,1,1,8,1)\nimage;annulus 9 9 2 4\n",
            files[regions],
        ),
        "sources.csv": (
            b"name,ra,dec\nM 1,05:34:31.9,+22:00:52\nb,10:00:00,-2:30:00\n",
            positions_of,
        ),
        "casa.crtf": (crtf, files[regions]),
        "fit.toml": (_TOML, nptf.load_fit),
    }


def _damaged(content: bytes, rng: np.random.Generator) -> bytes:
    """Most changes go to the digits, where they leave a file that still parses."""
    if (kind := rng.integers(4)) == 0:
        return content[: rng.integers(len(content))]
    changed = np.frombuffer(content, np.uint8).copy()
    digits = np.flatnonzero((changed >= ord("0")) & (changed <= ord("9")))
    if kind > 1 and digits.size:
        places = rng.choice(digits, rng.integers(1, 4)) - (kind == 3) * rng.integers(3)
        changed[places] = rng.choice(list(b"0123456789-E."), places.size)
    else:
        places = rng.choice(np.flatnonzero(changed != ord(" ")), rng.integers(1, 9))
        changed[places] = rng.integers(256, size=places.size)
    return changed.tobytes()


def _fault(read: Callable[[Path], Any], path: Path) -> str | None:
    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024.0

    before = peak()
    signal.setitimer(signal.ITIMER_PROF, MAX_SECONDS)
    try:
        read(path)
    except nptf.InputError:
        pass
    except (Exception, TooSlow) as error:
        return repr(error)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return f"it took {peak() / 1e9:.1f} GB" if peak() > max(before, MAX_BYTES) else None


def _stop(*_: Any) -> None:
    raise TooSlow


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--rounds", type=int, help="in place of the minutes")
    parser.add_argument("--first", type=int, default=0, help="the first round's seed")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, _stop)
    faults, cases, end = 0, 0, time.process_time() + 60 * given.minutes
    with tempfile.TemporaryDirectory() as folder:
        readers = _readers(Path(folder))
        for name, (content, read) in readers.items():
            Path(folder, name).write_bytes(content)
            read(Path(folder, name))
        for seed in itertools.islice(itertools.count(given.first), given.rounds):
            for place, (name, (content, read)) in enumerate(readers.items()):
                Path(folder, name).write_bytes(
                    _damaged(content, np.random.default_rng([seed, place]))
                )
                if fault := _fault(read, Path(folder, name)):
                    print(f"round {seed}, {name}: {fault[:300]}", flush=True)
                faults, cases = faults + bool(fault), cases + 1
            if given.rounds is None and time.process_time() > end:
                break
    print(f"{cases:,} files, {faults or 'no'} faults")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
