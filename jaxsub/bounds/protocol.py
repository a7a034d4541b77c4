"""What every bound is."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsub._jax.host import namespace
from jaxsub._jax.types import Flag
from jaxsub.constraints import Constraint
from jaxsub.numerics.rounding import eps, rounded_up
from jaxsub.objectives import Objective
from jaxsub.properties import Facts


class Proof(NamedTuple):
    """What a bound found.

    Attributes:
        bound: A number that the optimum does not exceed, or `inf`.
        consistent: False if something that it saw contradicts the facts that it needs.
        witness: A point of the set, which is likely to exceed the bound if that is false.
    """

    bound: Array
    consistent: Flag
    witness: Array


class Bound(NamedTuple):
    """A way to bound the optimum.

    Attributes:
        needs: The properties that it rests on.
        prove: Takes the objective, the set, the facts and a point of the set.
        suits: Whether it is worth trying, given the objective and the facts.
        also_uses: Other properties of which it makes use where they hold.
    """

    needs: tuple[str, ...]
    prove: Callable[[Objective, Constraint, Facts, Array], Proof]
    suits: Callable[[Objective, Facts], Flag] = lambda f, facts: True
    also_uses: tuple[str, ...] = ()


def least(*bounds: Array) -> Array:
    """Return the least of some bounds, or arrays of them. One that is not finite proves nothing."""
    xp = namespace(bounds)
    together = xp.concatenate([xp.ravel(each) for each in bounds])
    return xp.where(xp.isfinite(together), together, np.inf).min()


def upper_sum(*terms: Array) -> Array:
    """Add a few numbers, or arrays of them, rounding upwards."""
    raised = [rounded_up(term, len(terms) * eps(term)) for term in terms]
    return sum(raised[1:], start=raised[0])
