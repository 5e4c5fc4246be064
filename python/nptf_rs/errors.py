"""The package's errors and its warning."""

__all__ = ["FitWarning", "InputError", "RunError"]


class InputError(ValueError):
    """A map, model, file or argument that cannot be used."""


class TooBrightError(InputError):
    """A sky with more photons than can be simulated or fitted."""


class RunError(RuntimeError):
    """A scan that cannot start or go on."""


class ChangedInputsError(RunError):
    """A run folder that holds a scan of other inputs."""


class FitWarning(UserWarning):
    """A fit that works, but perhaps not as intended."""


class VerdictWarning(FitWarning):
    """What a result says of itself, and so its report says too."""
