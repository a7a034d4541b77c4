"""A concave function is below each of its tangents."""

import jax.numpy as jnp
from jax import Array

from jaxsub._jax.compiling import compiled
from jaxsub.bounds._tangents import Tangents, raised, tangents
from jaxsub.bounds.protocol import Bound, Proof, least, upper_sum
from jaxsub.constraints import Constraint
from jaxsub.numerics.rounding import eps
from jaxsub.objectives import Objective
from jaxsub.properties import Facts


def prove(f: Objective, constraint: Constraint, facts: Facts, x: Array) -> Proof:
    """Maximise the tangents at `x` and just above it over the set."""
    return _conclude(f, constraint, x, tangents(f, constraint, *_points(f, constraint, x)))


@compiled()
def _points(f: Objective, box: Constraint, x: Array) -> tuple[Array, Array]:
    # One steep slope spoils a tangent. A small rise flattens that of a root near 0, and turns that
    # of a coordinate which has far to go from barely positive to negative.
    rises = [(0, 0), (0, eps(x) ** 0.6), (0, eps(x) ** 0.3)]
    if not f.exact_gradients:
        rises += [(eps(x) ** power, 0) for power in (1.5, 1.1, 0.7)]
    return jnp.stack([raised(box, x, *rise) for rise in rises]), jnp.zeros(len(rises), bool)


@compiled()
def _conclude(f: Objective, constraint: Constraint, x: Array, found: Tangents) -> Proof:
    bounds = upper_sum(found.value, found.rise)
    hidden = f.property_error("concave", x, x)
    best = jnp.argmin(jnp.nan_to_num(bounds, nan=jnp.inf))
    return Proof(least(bounds) + hidden, True, found.vertex[best])


BOUND = Bound(("concave",), prove, suits=lambda f, facts: f.smooth)
