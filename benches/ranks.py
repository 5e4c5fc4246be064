"""A default scan of the inner Galaxy on one rank and on two, each of one thread."""

import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import nptf_rs as nptf
import workloads
from nptf_rs.inference.ranks import Ranks
from timing import seconds


def scan() -> None:
    """Prints the scan's seconds, those spent in work that the ranks share, and its exchanges."""
    warnings.simplefilter("ignore", nptf.FitWarning)
    likelihood, shared, usual = (
        workloads.inner_galaxy().with_threads(1),
        [],
        Ranks.map,
    )

    def timed(*arguments: Any) -> Any:
        results = []
        shared.append(seconds(lambda: results.append(usual(*arguments))))
        return results[0]

    Ranks.map = timed
    ranks = Ranks()
    total = seconds(lambda: nptf.sample(likelihood, seed=1, progress=False, **workloads.BARE))
    if ranks.rank == 0:
        print(total, sum(shared), len(shared))


def main() -> None:
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    commands = ([mpiexec, "-n", ranks, sys.executable, __file__, "scan"] for ranks in "12")
    (one, shared, exchanges), (two, *_) = (
        map(float, subprocess.check_output(command).split()) for command in commands
    )
    print(f"one rank {one:.0f} s, two ranks {two:.0f} s: {one / two:.2f} times as fast")
    print(f"serial share {1 - shared / one:.1%}, {exchanges:.0f} exchanges")


if __name__ == "__main__":
    scan() if sys.argv[1:] == ["scan"] else main()
