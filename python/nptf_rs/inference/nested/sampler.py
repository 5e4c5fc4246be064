"""The dynesty back end.

A checkpoint holds the dead and the live points as plain arrays. On resuming, a new dynesty sampler
goes on from the live points, inside the prior volume that was left.
"""

import itertools
import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...arguments.messages import check_choice
from ...arguments.values import Floats, whole_number
from ...errors import RunError
from ..draws import Draws
from ..monitor import Monitor, State
from ..ranks import Ranks

OPTIONS = ("walks", "queue_size")
_START_ROUNDS = 200


def check_options(options: dict[str, Any]) -> None:
    for name, value in options.items():
        check_choice("option of dynesty", name, OPTIONS)
        whole_number(value, name, 1, 100_000)


def run(
    ranks: Ranks,
    monitor: Monitor,
    live_points: int,
    tolerance: float,
    seed: int,
    options: dict[str, Any],
) -> Draws:
    import dynesty

    from .walkers import Walkers

    ndim = ranks.target.ndim
    start = monitor.restored("sampler") or first_points(ranks, live_points, seed)
    walk = Walkers(ranks, int(options.get("walks", 14 + 2 * ndim)), start["scale"])
    queue = int(options.get("queue_size", max(live_points // 5, 2 * ranks.size)))
    # A likelihood that is flat in places is no fault.
    warnings.filterwarnings("ignore", message=".*plateau.*", module="dynesty")
    sampler = dynesty.NestedSampler(
        _never_called,
        _never_called,
        ndim,
        nlive=live_points,
        bound="none",
        enlarge=1,
        sample=walk.as_sampler(),
        rstate=np.random.default_rng([seed, 1, len(start["dead"])]),
        live_points=[start["live"].copy(), start["live"].copy(), start["live_log_like"].copy()],
        pool=SimpleNamespace(map=map),
        queue_size=queue,
    )
    # dynesty would begin by drawing from the whole prior, one point at a time.
    sampler.update_bound_if_needed(-np.inf, force=True)

    # Each row: the point, its ln L, and ln of the prior volume above it.
    dead: list[Floats] = list(start["dead"])
    volume_before = dead[-1][-1] if dead else start["log_volume"]
    evidence_before = _integrate(start["dead"], start["log_volume"])[1]

    def snapshot() -> Any:
        count, live = (
            len(dead),
            {"live": sampler.live_u.copy(), "live_log_like": sampler.live_logl.copy()},
        )
        rest = {**start, **live, "scale": walk.scale, "calls": start["calls"] + walk.calls}
        return lambda: {**rest, "dead": np.reshape(dead[:count], (-1, ndim + 2))}

    monitor.offer("sampler", snapshot())
    with monitor.bar("sampling") as show:
        for point in sampler.sample(dlogz=None, save_bounds=False):
            log_volume = volume_before + point.logvol
            dead.append(np.append(point.ustar, [point.loglstar, log_volume]))
            if len(dead) % 10:
                continue
            log_evidence = np.logaddexp(evidence_before, volume_before + point.logz)
            remaining = np.logaddexp(0, sampler.live_logl.max() + log_volume - log_evidence)
            if remaining < tolerance:
                break
            monitor.offer("sampler", snapshot())
            # The remainder falls steadily in its logarithm, which so tells how far the scan has to
            # go.
            steps_left = np.log(remaining / tolerance) * max(ndim / 2, 1)
            show(
                log_volume / (log_volume - steps_left),
                f"{start['calls'] + walk.calls:,} calls, ln Z > {log_evidence:.1f}",
            )
        show(1.0, f"{start['calls'] + walk.calls:,} calls")
    return _finish(snapshot()())


def _never_called(point: Floats) -> float:
    raise AssertionError("the walkers make every call")


def first_points(ranks: Ranks, count: int, seed: int) -> State:
    """Draws from the prior until `count` of them are possible."""
    rng = np.random.default_rng([seed, 0])
    points, values = np.empty((0, ranks.target.ndim)), np.empty(0)
    for rounds in itertools.count(1):
        unit = rng.random((count, ranks.target.ndim))
        log_like = ranks.log_like(unit)
        possible = np.isfinite(log_like)
        points, values = (
            np.concatenate([points, unit[possible]]),
            np.append(values, log_like[possible]),
        )
        if len(values) >= count:
            break
        if rounds >= _START_ROUNDS * (1 + len(values)):
            raise RunError(
                f"ln L is -inf at all but {len(values)} of "
                f"{rounds * count:,} draws from the prior: "
                "the priors lie almost wholly outside the model's domain"
            )
    return {
        "live": points[:count],
        "live_log_like": values[:count],
        "dead": np.empty((0, ranks.target.ndim + 2)),
        "log_volume": np.log(len(values) / (rounds * count)),
        "scale": 0.5,
        "calls": rounds * count,
    }


def _integrate(rows: Floats, log_volume: float) -> tuple[Floats, float, float]:
    """The points' log-weights, ln Z and its error."""
    from dynesty.utils import compute_integrals

    if len(rows) == 0:
        return np.empty(0), -np.inf, 0.0
    top = rows[:, -2].max()
    log_weight, log_evidence, variance, _ = compute_integrals(
        logl=rows[:, -2] - top, logvol=rows[:, -1] - log_volume
    )
    return log_weight, float(log_evidence[-1] + top + log_volume), float(np.sqrt(abs(variance[-1])))


def _finish(state: State) -> Draws:
    """Adds the live points, which share the remaining volume evenly."""
    dead, order = state["dead"], np.argsort(state["live_log_like"])
    left = dead[-1, -1] if len(dead) else state["log_volume"]
    volumes = left + np.log(np.arange(len(order), 0, -1) / (len(order) + 1))
    rows = np.concatenate(
        [dead, np.column_stack([state["live"][order], state["live_log_like"][order], volumes])]
    )
    return Draws(rows[:, :-2], rows[:, -2], *_integrate(rows, state["log_volume"]), state["calls"])
