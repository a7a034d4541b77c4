"""An objective may know a number that it nowhere exceeds on a box."""

import jax.numpy as jnp
from jax import Array

from jaxsub._jax.compiling import compiled
from jaxsub.bounds.protocol import Bound, Proof, least, upper_sum
from jaxsub.constraints import Constraint
from jaxsub.numerics.rounding import rounded_up
from jaxsub.objectives import Objective
from jaxsub.objectives.terms import terms_of
from jaxsub.properties import Facts


@compiled()
def prove(f: Objective, constraint: Constraint, facts: Facts, x: Array) -> Proof:
    """Add up the ceilings of the terms."""
    box, one = (constraint.lower, constraint.upper), jnp.ones_like(x, shape=())
    parts = [weight * (term._ceiling(*box) if term else one) for weight, term in terms_of(f)]
    return Proof(least(upper_sum(*map(rounded_up, parts))), True, x)


def _suits(f: Objective, facts: Facts) -> bool:
    return all(type(term)._ceiling is not Objective._ceiling for _, term in terms_of(f) if term)


BOUND = Bound(("submodular",), prove, _suits)
