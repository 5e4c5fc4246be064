"""Nested sampling, with dynesty's bounds and walkers."""
