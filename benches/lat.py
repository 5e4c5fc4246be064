"""The cost of preparing Fermi-LAT files: beside the example's scan, and with more photons."""

import contextlib
import io
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits

import nptf_rs as nptf
import workloads
from nptf_rs.cli import commands
from nptf_rs.cli import main as command_line
from timing import seconds

FILES = workloads.SHARED / "lat_10_gev"


def example(folder: Path) -> None:
    """All that comes before the scan counts as preparing, imports too."""
    scan, start, marks = commands.sample, time.perf_counter(), []

    def marked(*given: object, **options: object) -> nptf.Posterior:
        marks.extend([time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss])
        return scan(*given, **options)

    commands.sample = marked
    fit = workloads.ROOT / "examples" / "lat_10_gev.toml"
    with contextlib.redirect_stdout(io.StringIO()):
        command_line(["run", str(fit), f"--data-dir={FILES}", f"--out={folder}", "--quiet"])
    preparing, whole = marks[0] - start, time.perf_counter() - start
    print(
        f"preparing / the whole run: {preparing:.1f} s / {whole:.1f} s = {preparing / whole:.2f}, "
        f"with {marks[1] / 1e6:.2f} GB. Trusted: {nptf.load(folder).is_trusted}"
    )


def with_copies(copies: int, folder: Path) -> float:
    rows, header = fits.getdata(FILES / "events.fits.gz", "EVENTS", header=True)
    path = folder / f"events_{copies}.fits"
    fits.BinTableHDU(rows[np.tile(np.arange(len(rows)), copies)], header).writeto(path)
    options = {"exposure": FILES / "exposure_cube.fits.gz", "energies": (10, 500), "pixels": 128}
    return min(seconds(lambda: nptf.lat.Observation(events=path, **options)) for _ in range(2))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        example(Path(folder, "run"))
        few, many = (with_copies(copies, Path(folder)) for copies in (10, 100))
    print(f"3.3 million photons / 330,000: {many:.2f} s / {few:.2f} s = {many / few:.1f}")


if __name__ == "__main__":
    main()
