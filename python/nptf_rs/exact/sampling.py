"""Running chains from a scan's draws until θ and the sources' numbers have mixed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments.values import Floats
from ..errors import InputError
from ..inference.convergence import Convergence
from ..inference.draws import Mode
from ..inference.methods import Outcome
from ..inference.monitor import Monitor
from ..inference.nuts.groups import MAX_R_HAT, together
from ..inference.ranks import Ranks
from ..likelihood.base import BaseLikelihood
from ..model import graph
from ..results.collect import physical_table
from ..results.record import Record
from .blend import Member
from .chains import Runner
from .process import Process
from .teams import Chain, Team, teams_in

KEPT = 0.9
"""The share of each chain that is not its burn-in."""
USUAL_SAMPLES = 400

_LEAST_CHAINS, _MOST_CHAINS = 4, 8
_LEAST_ITERATIONS = 500
_LEAST_MASS, _ALIKE = 0.01, 1.05
# A small fit goes on for more samples than it needs, while it has done less work than this.
_FREE_WORK, _MOST_FREE_SAMPLES = 5e7, 2000
# Over all chains: the draws that are kept for each one wanted, and the sources that are listed.
_DRAWS_A_SAMPLE, _MOST_LISTED, _MOST_LISTS = 8, 1_000_000, 4000
# The iterations of all chains, for each effective sample that is wanted.
_BUDGET, _BUDGET_A_SOURCE = 2500, 10


@dataclass(frozen=True)
class Goal:
    samples: int | None = None
    r_hat: float = MAX_R_HAT
    most_sources: float = np.inf

    @property
    def least(self) -> int:
        return self.samples or USUAL_SAMPLES


@dataclass(frozen=True)
class Group:
    """Chains that are in one mode."""

    teams: list[Team]
    mass: float
    names: list[str]
    convergence: Convergence
    """Of the physical parameters, the sources' numbers and any fields' nodes."""

    @property
    def samples(self) -> Floats:
        return np.minimum(self.convergence.bulk_samples, self.convergence.tail_samples)

    def shortfall(self, wanted: float) -> float:
        """Its least effective sample size, over the one that its mass calls for."""
        return float(self.samples.min() / max(wanted * self.mass, min(wanted, 100)))

    def kept(self, table: str) -> Floats:
        return np.concatenate([team.kept(table, KEPT) for team in self.teams])


@dataclass(frozen=True)
class Mixed:
    """Chains that have met their goal, or have given up."""

    process: Process
    groups: list[Group]
    goal: Goal

    def outcome(self) -> Outcome:
        parts = [np.concatenate(group.kept("points")) for group in self.groups]
        owners = np.repeat(range(len(parts)), list(map(len, parts)))
        weights = (np.array([group.mass for group in self.groups]) / np.bincount(owners))[owners]
        modes = tuple(
            Mode(group.mass, 0.0, float(group.samples.min()), weights * (owners == place))
            for place, group in enumerate(self.groups)
        )
        theta = self.process.blend.thetas(np.concatenate(parts))
        return Outcome(theta, weights, self.process.blend.members[0].likelihood(theta), modes, {})

    def faults(self) -> list[str]:
        """The reasons not to trust them."""
        faults = []
        for group in self.groups:
            if (r_hat := group.convergence.r_hat).max() > self.goal.r_hat:
                faults.append(
                    f"its chains disagree (R-hat is {r_hat.max():.3f} for "
                    f"{group.names[r_hat.argmax()]}, above {self.goal.r_hat})"
                )
            elif group.shortfall(self.goal.least) < 1:
                worst = group.names[group.samples.argmin()]
                faults.append(
                    f"it ended with {group.samples.min():,.0f} effective samples of {worst}"
                )
        if len(self.groups) > 1 and not self._have_like_sources():
            faults.append("its modes have unlike sources, so the scan may misjudge their masses")
        return list(dict.fromkeys(faults))

    def _have_like_sources(self) -> bool:
        """If so, the product over pixels errs alike in all modes."""
        numbers = np.concatenate([group.kept("numbers") for group in self.groups])
        totals = numbers.reshape(*numbers.shape[:2], -1, 2).sum(axis=2)
        is_fixed = np.ptp(totals, axis=(0, 1)) == 0
        return bool(np.all(is_fixed | (Convergence.of(totals).r_hat <= _ALIKE)))


def sampled(
    ranks: Ranks, monitor: Monitor, scan: tuple[Floats, list[Record]], seed: int, goal: Goal
) -> Mixed:
    """`scan` has equally weighted draws of the θ of `ranks.target`, and its record's modes."""
    likelihood: Any = ranks.target
    saved, (starts, masses) = monitor.restored("exact"), _starts(likelihood, *scan)
    runner = Runner(ranks, [Member.of(likelihood, scan[0])], saved, seed)
    process, teams = runner.process, teams_in(saved)
    if process.expected_sources > goal.most_sources:
        raise InputError(
            f"an exact fit of {process.expected_sources:,.0f} sources needs exact=True"
        )
    monitor.say(f"Sampling the sources too, which are about {process.expected_sources:,.0f}.")
    count = np.clip(runner.workers, _LEAST_CHAINS, _MOST_CHAINS) if len(starts) == 1 else 2
    teams = teams or [Team([*map(Chain.at, process.blend.points(own[:count]))]) for own in starts]
    chains = sum(len(team.chains) for team in teams)
    most_draws = _DRAWS_A_SAMPLE * max(goal.least, 100) // chains
    most_lists = int(min(_MOST_LISTS, _MOST_LISTED / (1 + process.expected_sources)) // chains + 2)
    budget = goal.least * max(_BUDGET, _BUDGET_A_SOURCE * process.expected_sources)
    progress, remark = 0.0, ""
    with monitor.bar("exact fit") as show:
        while True:
            iterations = chains * teams[0].iterations
            is_free = goal.samples is None and iterations * runner.work < _FREE_WORK
            wanted = _MOST_FREE_SAMPLES if is_free else goal.least
            if teams[0].iterations >= _LEAST_ITERATIONS:
                # A field's many values are looked at only once the rest has mixed.
                for with_fields in (False, True)[: 1 + (process.blend.free > process.blend.named)]:
                    groups = _groups(process, teams, masses, with_fields or iterations >= budget)
                    progress = min(group.shortfall(wanted) for group in groups)
                    r_hat = max(group.convergence.r_hat.max() for group in groups)
                    if not (is_done := progress >= 1 and r_hat <= goal.r_hat):
                        break
                remark = f", {progress * wanted:,.0f} effective samples, R-hat {r_hat:.3f}"
                if is_done or iterations >= budget:
                    show(1.0, f"{iterations:,} iterations{remark}")
                    monitor.flush()
                    return Mixed(process, groups, goal)
            show(progress, f"{iterations:,} iterations{remark}")
            teams = runner.advanced(teams, range(len(teams)))
            teams = [team.thinned(most_draws * (1 + is_free), most_lists) for team in teams]
            monitor.offer("exact", lambda teams=teams: runner.as_state(teams))  # type: ignore[misc]


def _starts(
    likelihood: BaseLikelihood, theta: Floats, modes: list[Record]
) -> tuple[list[Floats], list[float]]:
    """Some draws of θ in each mode, and the modes' masses."""
    if len(modes := [mode for mode in modes if mode["mass"] >= _LEAST_MASS]) < 2:
        return [np.resize(theta[:_MOST_CHAINS], (_MOST_CHAINS, theta.shape[1]))], [1.0]
    physical = physical_table(likelihood, theta)
    offsets = [(physical - mode["medians"]) / (physical.std(axis=0) + 1e-300) for mode in modes]
    nearest = [np.argsort(np.sum(own**2, axis=1))[:2] for own in offsets]
    return [theta[own] for own in nearest], [mode["mass"] for mode in modes]


def _groups(
    process: Process, teams: list[Team], masses: Sequence[float], with_fields: bool
) -> list[Group]:
    """Teams that have met are one mode."""
    named = [np.concatenate(team.kept("points", KEPT))[:, : process.blend.named] for team in teams]
    groups = []
    for members in together(np.array(named)):
        own = [teams[member] for member in members]
        points, numbers = (
            np.concatenate([t.kept(key, KEPT) for t in own]) for key in ("points", "numbers")
        )
        names, convergence = _convergence(process, points, numbers, with_fields)
        groups.append(Group(own, sum(masses[m] for m in members) / sum(masses), names, convergence))
    return groups


def _convergence(
    process: Process, points: Floats, numbers: Floats, with_fields: bool
) -> tuple[list[str], Convergence]:
    likelihood = process.blend.members[0].likelihood
    theta = process.blend.thetas(np.concatenate(points))
    physical = likelihood.to_physical(theta)
    # A number that never changes, such as none, has nothing to mix.
    counted = zip(process.number_names, np.concatenate(numbers).T, strict=True)
    counts = [(name, own) for name, own in counted if np.ptp(own)]
    names, columns = (
        [*physical, *(name for name, _ in counts)],
        [*physical.values(), *(own for _, own in counts)],
    )
    if (with_fields or not columns) and (fields := likelihood.space.fields):
        patterns = [pattern.log_factors for pattern in likelihood.assembly.patterns]
        columns.append(graph.Function(patterns).table(theta, likelihood.threads))
        names += [field.name for field in fields for _ in range(field.basis.size)]
    values = np.column_stack(columns).reshape(*points.shape[:2], -1)
    convergence = Convergence.of(values, likelihood.threads)
    # A whole number's tails may be one value.
    whole = slice(len(physical), len(physical) + len(counts))
    convergence.tail_samples[whole] = convergence.bulk_samples[whole]
    return names, convergence
