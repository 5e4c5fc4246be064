"""The whole command on the inner Galaxy: its time, its calls, and its result against the
reference's."""

import argparse
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import nptf_rs as nptf
import workloads
from timing import seconds

EXAMPLES = workloads.ROOT / "examples"
DATA = workloads.SHARED / "fermi_573_weeks"


def with_all_harmonics(text: str) -> str:
    """The 80 up to l = 8, which make 110 parameters."""
    text = text.replace("[[1, 0], [1, 1], [2, 0], [2, 1], [2, 2]]", "8")
    return text.replace("{ uniform = [-0.05, 0.05] }", "{ normal = [0, 0.02] }")


def against_reference(posterior: nptf.Posterior) -> str:
    reference = workloads.reference("inner_galaxy")
    shift = max(
        abs(posterior.samples[name].median() - median) / ((high - low) / 2)
        for name, (low, median, high) in reference["quantiles_16_50_84"].items()
    )
    offset = posterior.log_evidence - reference["log_evidence"]
    return f"ln Z off by {offset:+.3f}, medians within {shift:.3f} σ"


def run(text: str, seed: str, has_reference: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        fit, out = Path(folder, "fit.toml"), Path(folder, "run")
        fit.write_text(text, encoding="utf-8")
        command = [sys.executable, "-m", "nptf_rs", "run", fit, "--data-dir", DATA, "--out", out]
        time = seconds(
            partial(subprocess.run, [*command, "--seed", seed], check=True, capture_output=True)
        )
        posterior = nptf.load(out).uncorrected
    table = posterior.convergence
    print(
        f"seed {seed}: {posterior}, trusted: {posterior.is_trusted}, "
        f"R-hat {table['r_hat'].max():.3f}, {table['tail_samples'].min():.0f} tail samples, "
        f"{posterior.divergences} of {len(posterior.run.weights)} diverged, "
        f"{posterior.calls:,} calls, {time:.0f} s, "
        f"background p = {posterior.background.p_value:.3f}",
        *([against_reference(posterior)] if has_reference else []),
        sep="\n  ",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", default=["1", "2", "3"], metavar="SEED")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--all-harmonics", action="store_true", help="with 110 parameters")
    choice.add_argument("--field", action="store_true", help="with a Gaussian field on the gas")
    given = parser.parse_args()
    name = "inner_galaxy_field.toml" if given.field else "inner_galaxy.toml"
    text = (EXAMPLES / name).read_text(encoding="utf-8")
    if given.all_harmonics:
        text = with_all_harmonics(text)
    for seed in given.seeds:
        run(text, seed, not (given.field or given.all_harmonics))


if __name__ == "__main__":
    main()
