"""Sampler back ends, evidence refinement, MPI and best fits."""
