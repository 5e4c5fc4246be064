"""Errors that hold, and tests of whether a fitted model describes the data."""

from ..results.background import BackgroundTest
from .ensembles import Ensemble, ensemble
from .histograms import count_histogram, tail_probabilities
from .injection import Injection, injection_test
from .preference import Significance, significance
from .verdicts import background_test

__all__ = [
    "BackgroundTest",
    "Ensemble",
    "Injection",
    "Significance",
    "background_test",
    "count_histogram",
    "ensemble",
    "injection_test",
    "significance",
    "tail_probabilities",
]
