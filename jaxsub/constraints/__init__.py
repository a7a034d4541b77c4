"""Feasible sets, and the protocol for writing your own."""

from jaxsub._jax.pytree import static
from jaxsub.constraints._allocation import allocation
from jaxsub.constraints._box import box
from jaxsub.constraints._partition import budget, partition
from jaxsub.constraints._polyhedron import polyhedron
from jaxsub.constraints._polytope import polytope
from jaxsub.constraints._protocol import Constraint, Projection, Vertex
from jaxsub.constraints._protocol import OracleState as OracleState
from jaxsub.constraints._rows import Rows

__all__ = [
    "Constraint",
    "Projection",
    "Rows",
    "Vertex",
    "allocation",
    "box",
    "budget",
    "partition",
    "polyhedron",
    "polytope",
    "static",
]
