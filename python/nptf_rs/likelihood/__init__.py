"""The likelihood: sky, model and PSF, joined to the Rust kernel."""

from .joint import JointLikelihood
from .likelihood import Likelihood
from .tables import SourceTable, source_table

__all__ = ["JointLikelihood", "Likelihood", "SourceTable", "source_table"]
