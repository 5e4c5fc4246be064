"""Nested sampling by the MultiNest library."""
