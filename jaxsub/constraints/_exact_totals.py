"""A budget, or a budget for each group of coordinates, that must be spent in full."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxsub._inputs.requirements import checked
from jaxsub._jax.compiling import compiled
from jaxsub._jax.types import Flag, PyTree
from jaxsub.constraints._packing import Packing
from jaxsub.constraints._polyhedron import Polyhedron
from jaxsub.constraints._protocol import OracleState, Vertex
from jaxsub.numerics.arrays import ratio, take
from jaxsub.numerics.line_search import between
from jaxsub.numerics.lp import knapsack
from jaxsub.numerics.matrices.operators import GroupSums
from jaxsub.numerics.rounding import eps


class ExactTotals(Polyhedron):
    """The points of `closure`, in which each coordinate is in one row, that fill every row."""

    A: GroupSums
    closure: Packing

    @property
    def display_name(self) -> str:
        return f"`{self.closure.factory}` with `exact=True`"

    def down_closure(self) -> Packing:
        return self.closure

    def lowest_point(self) -> PyTree:
        return self.feasible_point()

    def oracle_state(self) -> OracleState:
        return None

    def requirements(self) -> dict[str, Flag]:
        name, conditions = self.closure.names[1], self.closure.requirements()
        sound = jnp.stack([jnp.all(each) for each in conditions.values()]).all()
        message = f"`{name}` is more than `upper` lets be spent, so with `exact` the set is empty."
        filled = jnp.isfinite(self.b).all() & self._system().holds(self.point)
        return conditions | {message: ~sound | filled}

    def _solve(self, c: Array, state: None) -> tuple[Vertex, None]:
        region = self.linear_rows().above(self.lower, self.ceiling)
        z = knapsack.solve(region, c, exact=True).z
        point = jnp.where(z < self.ceiling - self.lower, self.lower + z, self.ceiling)
        # Just above the last gain per cost, the coordinates that tie with it add no rounding.
        y = knapsack.marginal_gains(region, c, z)
        bound, _ = self._system().dual_bound(c, y + 8 * eps(y) * abs(y))
        return Vertex(jnp.minimum(point, self.ceiling), bound, jnp.bool_(True)), state

    def _completed(self) -> Self:
        closure = self.closure.restricted_to(self.lower, self.upper)
        ceiling, point = _extent(closure)
        return checked(self.replace(closure=closure, ceiling=ceiling, point=point))


def exact_totals(closure: Packing) -> ExactTotals:
    """Return the points of a budget or a partition that spend all of each total."""
    A, shape, closure = closure.A, closure.point_shape, closure.replace(point_shape=None)
    assert isinstance(A, GroupSums)
    corners, equal = (closure.lower, closure.upper), jnp.ones(closure.b.shape, bool)
    return checked(
        ExactTotals(*corners, A, closure.b, equal, *_extent(closure), closure, point_shape=shape)
    )


@compiled()
def _extent(closure: Packing) -> tuple[Array, Array]:
    """Return the ceiling, and the point at which a group's coordinates are equally full."""
    A, lower, upper = closure.A, closure.lower, closure.upper
    assert isinstance(A, GroupSums)
    shares = ratio(closure.linear_rows().room(lower), A.load(upper - lower))
    point = between(lower, upper, jnp.where(A.values > 0, take(shares, A.members), 0))
    ceiling = closure.outer_set().upper
    return ceiling, jnp.minimum(point, ceiling)
