"""Samplers, evidence, best fits and the team of MPI ranks."""
