"""The checks that every scan gets, unless they are turned off."""

import dataclasses
from collections.abc import Callable

from ..errors import InputError
from ..results.posterior import Posterior
from .corrected_posterior import corrected_posterior
from .precision import Effort
from .verdicts import tested_background


@dataclasses.dataclass(frozen=True)
class Completion:
    correct: bool = True
    background_test: bool = True

    def __call__(
        self, posterior: Posterior, say: Callable[[str], None] = lambda _: None
    ) -> Posterior:
        """With those that it lacks. The scan is worth having even where one cannot be made."""
        if (likelihood := posterior.likelihood) is None:
            return posterior
        if self.correct and not posterior.is_corrected:
            if posterior.run.has_linked_pixels:
                say("Correcting the errors for the PSF.")
            try:
                posterior = corrected_posterior(posterior, likelihood, Effort(), posterior.seed)
            except InputError as error:
                posterior = _distrusted(posterior, error)
        if self.background_test and posterior.background is None:
            try:
                posterior = dataclasses.replace(posterior, background=tested_background(posterior))
            except InputError as error:
                say(f"The background was not tested: {error}.")
        return posterior


def _distrusted(posterior: Posterior, error: InputError) -> Posterior:
    run, note = (
        posterior.run,
        "This run is not to be trusted: the PSF makes its errors too narrow, and they could not "
        f"be corrected, since {error}.",
    )
    if note in posterior.notes:
        return posterior
    record = run.record | {"caution": note, "notes": [note, *posterior.notes]}
    return dataclasses.replace(posterior, run=dataclasses.replace(run, record=record))
