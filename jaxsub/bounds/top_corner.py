"""A monotone function is nowhere above its value at the top corner of the box."""

from jax import Array

from jaxsub._jax.compiling import compiled
from jaxsub.bounds.protocol import Bound, Proof, upper_sum
from jaxsub.constraints import Constraint
from jaxsub.objectives import Objective
from jaxsub.properties import Facts


@compiled()
def prove(f: Objective, constraint: Constraint, facts: Facts, x: Array) -> Proof:
    """Evaluate `f` at `upper`."""
    slack = f.property_error("monotone", constraint.lower, constraint.upper)
    return Proof(upper_sum(f.enclose(constraint.upper).high, slack), True, x)


BOUND = Bound(("monotone",), prove)
