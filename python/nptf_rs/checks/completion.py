"""The checks that every scan gets, unless they are turned off."""

import dataclasses

from ..errors import InputError
from ..exact.need import reason_for_exact
from ..exact.posterior import exact_posterior
from ..exact.sampling import Goal
from ..inference.monitor import Monitor
from ..inference.ranks import Ranks
from ..results.posterior import Posterior, scan_of
from .corrected_posterior import corrected_posterior
from .precision import Effort
from .verdicts import tested_background

# An exact fit of more sources takes hours, so it has to be asked for.
_MOST_UNASKED = 10_000


@dataclasses.dataclass(frozen=True)
class Completion:
    correct: bool = True
    background_test: bool = True
    exact: bool | None = False
    """With `None`, a fit that is to be corrected is made exact where that would fail."""
    goal: Goal = dataclasses.field(default_factory=Goal)

    def __call__(
        self, posterior: Posterior, monitor: Monitor | None = None, ranks: Ranks | None = None
    ) -> Posterior:
        """With those that it lacks. The scan is worth having even where one cannot be made."""
        if (likelihood := posterior.likelihood) is None:
            return posterior
        monitor = monitor or Monitor()
        say = monitor.say
        if not posterior.is_exact and posterior.populations and self.exact is not False:
            posterior = self._made_exact(posterior, monitor, ranks or Ranks(likelihood, mpi=False))
        if self.correct and not posterior.is_corrected:
            if posterior.run.has_linked_pixels:
                say("Correcting the errors for the PSF.")
            try:
                posterior = corrected_posterior(
                    posterior, likelihood, Effort(), posterior.seed, ranks
                )
            except InputError as error:
                posterior = _distrusted(posterior, error)
        if self.background_test and posterior.background is None:
            try:
                posterior = dataclasses.replace(
                    posterior, background=tested_background(posterior, ranks=ranks)
                )
            except InputError as error:
                say(f"The background was not tested: {error}.")
        return posterior

    def _made_exact(self, posterior: Posterior, monitor: Monitor, ranks: Ranks) -> Posterior:
        scanned = scan_of(posterior)
        if self.exact or (self.correct and monitor.restored("exact")):
            return exact_posterior(scanned, ranks, monitor, self.goal)
        # A finished run stays as it is.
        is_open = self.correct and not posterior.is_corrected and posterior.likelihood
        if not (reason := is_open and reason_for_exact(scanned, is_open)):
            return posterior
        monitor.say(f"Turning to the exact fit, since {reason}.")
        try:
            goal = dataclasses.replace(self.goal, most_sources=_MOST_UNASKED)
            exact = exact_posterior(scanned, ranks, monitor, goal)
        except InputError as error:
            return _distrusted(posterior, f"{reason}, and {error}")
        exact.run.record["notes"].append(f"This fit was made exact, since {reason}.")
        return exact


def _distrusted(posterior: Posterior, error: InputError | str) -> Posterior:
    run, note = (
        posterior.run,
        "This run is not to be trusted: the PSF makes its errors too narrow, and they could not "
        f"be corrected, since {error}.",
    )
    if note in posterior.notes:
        return posterior
    record = run.record | {"caution": note, "notes": [note, *posterior.notes]}
    return dataclasses.replace(posterior, run=dataclasses.replace(run, record=record))
