"""Functions to maximise, and the protocol for writing your own."""

from jaxsub.numerics.search import Best
from jaxsub.objectives._budget_allocation import budget_allocation
from jaxsub.objectives._function import as_objective
from jaxsub.objectives._protocol import Coordinate, Objective, Properties
from jaxsub.objectives._quadratic import graph_cut, quadratic
from jaxsub.objectives._revenue import revenue

__all__ = [
    "Best",
    "Coordinate",
    "Objective",
    "Properties",
    "as_objective",
    "budget_allocation",
    "graph_cut",
    "quadratic",
    "revenue",
]
