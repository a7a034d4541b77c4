"""Which limits hold a stationary point in place, and what a unit of each is worth."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsub._jax.compiling import compiled
from jaxsub._jax.meshes import with_auto_axes
from jaxsub._jax.pytree import static
from jaxsub._jax.types import PyTree, is_traced
from jaxsub.constraints import Constraint
from jaxsub.constraints.steps import projected_step, usable_slopes
from jaxsub.numerics.arrays import dot, ratio
from jaxsub.numerics.matrices.operators import GroupSums, Operator
from jaxsub.numerics.rounding import eps, tolerance
from jaxsub.objectives import Objective
from jaxsub.objectives.gradients import value_and_slopes
from jaxsub.objectives.protocol import ScalarFunction
from jaxsub.solvers.core.arguments import rows_of
from jaxsub.solvers.core.driver import prepare
from jaxsub.solvers.core.result import Result


class ActiveSet(NamedTuple):
    """The limits that a stationary point meets, with their Lagrange multipliers.

    Attributes:
        at_lower: The coordinates that `lower` holds.
        at_upper: Those that `upper` holds.
        tight: The rows that hold the point.
        y: The rows' multipliers.
        pressure: The gradient less `A.T @ y`, which is the multiplier of a coordinate's own limit.
        sizes: The scale of each coordinate.
    """

    at_lower: Array
    at_upper: Array
    tight: Array
    y: Array
    pressure: Array
    sizes: Array

    def limits_met(self, constraint: Constraint) -> Array:
        """Return the limit that holds each coordinate, or 0."""
        upper = jnp.where(self.at_upper, constraint.upper, 0)
        return jnp.where(self.at_lower, constraint.lower, upper)

    def room(self, constraint: Constraint, x: Array) -> Array:
        """Return what the tight rows have left at `x`, and 0 for the others."""
        rows = rows_of(constraint)
        return jnp.where(self.tight, rows.b - rows.A.dot(x), 0)

    def worth(self, constraint: Constraint, x: Array) -> Array:
        """Return the part of the Lagrangian that depends on the set's data."""
        return dot(self.y, self.room(constraint, x)) + dot(
            self.pressure, self.limits_met(constraint)
        )


@compiled()
def active_set(f: Objective, constraint: Constraint, x: Array) -> ActiveSet:
    """Find the multipliers: a gradient step from a stationary point projects back onto it.

    Where several would do, the projection gives the least, which is the worth of one more unit.
    """
    f, constraint, x = lax.stop_gradient((f, constraint, x))
    box, rows = constraint.tightened(), rows_of(constraint)
    lower, upper = constraint.lower, constraint.upper
    slopes = usable_slopes(value_and_slopes(f, x, box.lower, box.upper)[1])
    near = 4 * eps(x) * abs(x)
    low, high = x - lower <= near, upper - x <= near
    sizes = jnp.where(low | high, box.upper - lower, x - lower)
    # Each coordinate steps by its own size, unless its slope is next to nothing.
    worths = abs(slopes) * sizes
    scale = ratio(
        sizes, jnp.sqrt(jnp.maximum(worths, (worths * (~low).astype(x.dtype)).max() / 1000))
    )
    one, nothing = jnp.ones((), x.dtype), jnp.zeros_like(rows.b)
    y = projected_step(constraint, box, x, slopes, scale, one, nothing)[1]

    terms = rows.A.map(abs).dot(abs(x) + abs(lower))
    full = rows.b - rows.A.load(x) <= 16 * tolerance(x) * terms
    if isinstance(rows.A, GroupSums) or rows.equal is None:
        alone = ~low & ~high & (box.upper - x <= 16 * tolerance(x) * (x - lower))
        y += _left_to_rows(rows.A, full, jnp.where(alone, slopes - rows.A.transposed_dot(y), 0))
    tight = (y > 0) & full
    tight = tight if rows.equal is None else tight | rows.equal
    y = jnp.where(tight, y, 0)
    pressure = slopes - rows.A.transposed_dot(y)
    at_upper = high & (~low | (pressure > 0))
    at_lower = low & ~at_upper
    pressure = jnp.where(at_upper, jnp.maximum(pressure, 0), jnp.minimum(pressure, 0))
    return ActiveSet(at_lower, at_upper, tight, y, pressure, sizes)


def _left_to_rows(A: Operator, full: Array, pressure: Array) -> Array:
    """Price the rows that one coordinate fills alone, which a projection takes for its limit."""
    num_rows = A.map(jnp.sign).transposed_dot(full.astype(pressure.dtype))
    shares = ratio(jnp.maximum(pressure, 0), num_rows)
    costs = A.dot((shares > 0).astype(pressure.dtype))
    return jnp.where(full, ratio(A.map(jnp.sign).dot(shares), costs), 0)


def with_multipliers(result: Result, f: ScalarFunction, constraint: Constraint) -> Result:
    """Give the value its derivative in the set's data. That costs nothing until it is taken."""
    if not is_traced(constraint) or constraint.linear_rows() is None:
        return result
    zero = with_auto_axes(_zero_with_multipliers)(f, constraint, constraint.flatten(result.x))
    return result.replace(value=result.value + zero)


def _zero_with_multipliers(f: ScalarFunction, constraint: Constraint, x: Array) -> Array:
    f, constraint = prepare(f, constraint)
    # Arrays that `f` closes over must be arguments of a function with a rule of its own.
    traced = jax.make_jaxpr(lambda x: f(x))(x)
    facade = _Traced(list(traced.consts), traced.jaxpr, f.exact_gradients)
    fixed = lax.stop_gradient((facade, x))
    return _zero(*fixed, constraint)


class _Traced(Objective):
    constants: list[Array]
    program: PyTree = static()
    is_exact: bool = static()

    def __call__(self, x: Array) -> Array:
        return jax.core.eval_jaxpr(self.program, self.constants, x)[0]

    @property
    def exact_gradients(self) -> bool:
        return self.is_exact


@jax.custom_jvp
def _zero(f: Objective, x: Array, constraint: Constraint) -> Array:
    return jnp.zeros_like(x, shape=())


@_zero.defjvp
def _zero_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    f, x, constraint = primals
    active = active_set(f, constraint, x)
    return _zero(*primals), jax.jvp(lambda c: active.worth(c, x), (constraint,), (tangents[2],))[1]
