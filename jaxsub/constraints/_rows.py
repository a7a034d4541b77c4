"""The capability of having linear constraints."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsub.numerics.arrays import ratio
from jaxsub.numerics.lp import knapsack, packing_set, projection
from jaxsub.numerics.lp.linear_system import LinearSystem
from jaxsub.numerics.lp.packing_set import PackingSet
from jaxsub.numerics.matrices.operators import GroupSums, Operator


class Rows(NamedTuple):
    """The constraints `A x <= b` that cut a set out of its box.

    Attributes:
        equal: Which rows hold with equality. `None` marks the rows of a down-closed set, for which
            `A >= 0`. `room`, `headroom` and `above` are only for such an `A`.
    """

    A: Operator
    b: Array
    equal: Array | None = None

    def room(self, x: Array) -> Array:
        """Return what each row has left at `x`."""
        return jnp.maximum(self.b - self.A.load(x), 0)

    def headroom(self, x: Array) -> Array:
        """Return how far each coordinate can rise from `x`, while the others stay."""
        return packing_set.headroom(self.A, self.room(x))

    def above(self, lower: Array, upper: Array) -> PackingSet:
        """Return the set of the moves from `lower` that keep to the rows and stay below `upper`."""
        return PackingSet.tightened(self.A, self.room(lower), upper - lower)

    def project(
        self, target: Array, units: Array, lower: Array, upper: Array, y: Array, fallback: Array
    ) -> tuple[Array, Array, Array]:
        """Project on the rows and a box, with each coordinate measured in its own unit.

        Args:
            target: The point to project.
            units: The units, which are positive wherever `lower < upper`.
            lower: The box's least corner.
            upper: Its far corner.
            y: The multipliers to start from.
            fallback: A point of the set, to return if no nearer one is found.

        Returns:
            The point, which is `target - units**2 * (A.T @ y)` clipped to the box; whether it
            converged; and `y`.
        """
        if self.equal is not None and not isinstance(self.A, GroupSums):
            system = LinearSystem.of(self.A, self.b, self.equal, lower, upper)
            return projection.project_on_system(system, target, units, y, fallback)

        region, p = self.above(lower, upper), ratio(target - lower, units)
        reach = ratio(region.width, units)
        if self.equal is None:
            reach = jnp.minimum(reach, jnp.maximum(p, 0))
            scaled = PackingSet(region.A.scaled(units), region.room, reach)
            z, converged, y = projection.project(scaled, p, y)
            # A coordinate that the rows did not push back keeps all its digits.
            x = jnp.where(z == reach, target, lower + z * units)
        else:
            scaled = PackingSet(region.A.scaled(units), region.room, reach)
            (z, y), converged = knapsack.project(scaled, p, exact=True), jnp.bool_(True)
            x = jnp.where((z == reach) & (region.width == upper - lower), upper, lower + z * units)
        finite = jnp.isfinite(x).all()
        return jnp.where(finite, jnp.clip(x, lower, upper), fallback), converged & finite, y
