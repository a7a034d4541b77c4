"""The linear constraints of a set."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxsub._inputs.checks import Numbers, as_array, float_type
from jaxsub.numerics.arrays import ratio
from jaxsub.numerics.lp import knapsack, packing_set, projection
from jaxsub.numerics.lp.linear_system import LinearSystem
from jaxsub.numerics.lp.packing_set import PackingSet
from jaxsub.numerics.matrices.convert import MatrixLike, as_matrix
from jaxsub.numerics.matrices.operators import GroupSums, Operator
from jaxsub.numerics.rounding import tolerance


class _Fields(NamedTuple):
    A: Operator
    b: Array
    equal: Array | None = None


class Rows(_Fields):
    """The linear constraints `A x <= b` that, together with its box, define a set.

    Attributes:
        A: The matrix, as an `Operator`. It may be given as an array, nested lists or a sparse
            matrix. If it is given as an operator, `b` and `equal` must be arrays.
        b: The right-hand side.
        equal: Which rows hold with equality. `None` marks the rows of a down-closed set, for which
            `A >= 0`. `room`, `headroom` and `above` are only for such an `A`.

    Examples:
        >>> Rows([[1, 2], [0, 1]], [4, 3]).room([1, 1]).tolist()
        [1.0, 2.0]
    """

    __slots__ = ()

    def __new__(cls, A: MatrixLike, b: Numbers, equal: Numbers | None = None) -> Self:
        # JAX rebuilds a pytree from placeholders, and users write `in_axes=Rows(None, 0)`.
        if isinstance(A, Operator | int | None) or type(A) is object:
            return super().__new__(cls, A, b, equal)  # type: ignore[arg-type]
        dtype = float_type(A, b)
        A = as_matrix("A", A, dtype)
        b = as_array("b", b, dtype, A.shape[:1], infinite=True)
        equal = None if equal is None else as_array("equal", equal, bool, b.shape)
        return super().__new__(cls, A, b, equal)

    @property
    def groups(self) -> GroupSums | None:
        """`A`, if each coordinate is known to be in one row only, as in a budget or a partition."""
        return self.A if isinstance(self.A, GroupSums) else None

    def room(self, x: Numbers) -> Array:
        """Return the slack of each row at `x`, or 0 for a row that `x` violates."""
        return jnp.maximum(self.b - self.A.load(jnp.asarray(x, float_type(x, self.b))), 0)

    def headroom(self, x: Numbers) -> Array:
        """Return how far each coordinate can increase from `x`, while the others stay fixed."""
        return packing_set.headroom(self.A, self.room(x))

    def above(self, lower: Array, upper: Array) -> PackingSet:
        """Return the set of the moves from `lower` that satisfy the rows and stay below `upper`."""
        return PackingSet.tightened(self.A, self.room(lower), upper - lower)

    def in_box(self, lower: Array, upper: Array) -> LinearSystem:
        """Return the rows and a box in the form that the methods for rows of any sign take."""
        equal = jnp.zeros(self.b.shape, bool) if self.equal is None else self.equal
        return LinearSystem.of(self.A, self.b, equal, lower, upper)

    def hold_at(self, x: Array, lower: Array, upper: Array) -> Array:
        """Return whether a point `x` of the box satisfies all the rows, within rounding."""
        if self.equal is not None:
            return self.in_box(lower, upper).holds(x)
        return (self.A.load(x) <= self.b + tolerance(x) * self.A.dot(abs(x) + abs(lower))).all()

    def project(
        self, target: Array, units: Array, lower: Array, upper: Array, y: Array, fallback: Array
    ) -> tuple[Array, Array, Array]:
        """Project on the rows and a box, with each coordinate measured in its own unit.

        Args:
            target: The point to project.
            units: The units, which are positive wherever `lower < upper`.
            lower: The lower bounds.
            upper: The upper bounds.
            y: The multipliers to start from.
            fallback: A point of the set, to return if no nearer one is found.

        Returns:
            The point, which is `target - units**2 * (A.T @ y)` clipped to the box; whether it
            converged; and `y`.
        """
        if self.equal is not None and self.groups is None:
            system = self.in_box(lower, upper)
            return projection.project_on_system(system, target, units, y, fallback)

        region, p = self.above(lower, upper), ratio(target - lower, units)
        reach = ratio(region.width, units)
        if self.equal is None:
            reach = jnp.minimum(reach, jnp.maximum(p, 0))
            scaled = PackingSet(region.A.scaled(units), region.room, reach)
            z, converged, y = projection.project(scaled, p, y)
            # A coordinate that the rows did not push back keeps all its digits.
            x = jnp.where(z == reach, target, lower + z * units)
            upper = jnp.where(region.width < upper - lower, lower + region.width, upper)
        else:
            scaled = PackingSet(region.A.scaled(units), region.room, reach)
            (z, y), converged = knapsack.project(scaled, p, exact=True), jnp.bool_(True)
            x = jnp.where((z == reach) & (region.width == upper - lower), upper, lower + z * units)
        finite = jnp.isfinite(x).all()
        return jnp.where(finite, jnp.clip(x, lower, upper), fallback), converged & finite, y
