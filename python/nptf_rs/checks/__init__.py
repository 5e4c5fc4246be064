"""Tests of whether a fitted model describes the data."""

from .histograms import count_histogram, tail_probabilities
from .injection import Injection, injection_test

__all__ = ["Injection", "count_histogram", "injection_test", "tail_probabilities"]
