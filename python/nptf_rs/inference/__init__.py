"""Samplers, evidence, best fits and the MPI ranks."""
