"""The integer points of a set: the set around them, and the moves between them."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxsub._inputs.checks import require
from jaxsub._inputs.requirements import all_hold
from jaxsub._jax.compiling import compiled
from jaxsub._jax.types import is_traced
from jaxsub.constraints._exact_totals import ExactTotals, exact_totals
from jaxsub.constraints._packing import Packing, Partition, validated
from jaxsub.constraints._protocol import Constraint
from jaxsub.constraints._rows import Rows
from jaxsub.numerics.arrays import ratio, take
from jaxsub.numerics.rounding import eps, integer_row_tolerance

# A row of integers has at most this tolerance, which serves a total such as `0.1 * 30`.
_FRACTION_OF_A_UNIT = 1e-3


class IntegerPoints(NamedTuple):
    """The integer points of a down-closed set, or those of them that fill all its rows.

    Attributes:
        lower: The lower bounds, which are integers.
        upper: The upper bounds, which are integers.
        rows: The rows, relaxed by their `_tolerances`.
        costs: The cost of a unit: as given, or else the most that it takes of any row's room.
    """

    lower: Array
    upper: Array
    rows: Rows
    costs: Array

    @classmethod
    def of(cls, rounded: Constraint) -> "IntegerPoints":
        """Describe a set that `rounded_inwards` returned."""
        closure = _closure(rounded)
        rows, lower = _relaxed_rows(closure), closure.lower
        costs = ratio(1, rows.headroom(lower)) if rows.groups is None else rows.groups.values
        return cls(lower, closure.upper, rows, costs)

    def headroom(self, x: Array) -> Array:
        """Return how many more units of each coordinate fit, while the others stay."""
        return jnp.minimum(_units_that_fit(self.rows, x), self.upper - x)


def is_integer(x: Array) -> Array:
    """Return which entries are integers, within the tolerance that other solvers use."""
    return abs(x - jnp.round(x)) <= 1e-5


@compiled()
def has_integer_point(rounded: Constraint, x: Array) -> Array:
    """Return whether a set that `rounded_inwards` returned holds the integer point `x`.

    Unlike `contains`, this test is exact for integer data, so it never accepts one unit too many.
    """
    closure = _closure(rounded)
    load, tolerances = closure.A.load(x), _tolerances(closure)
    is_filled = rounded.is_down_closed | (load - closure.b >= -2 * tolerances).all()
    return rounded.contains(x) & (load <= closure.b + tolerances).all() & is_filled


def require_integer_points(constraint: Constraint) -> None:
    """Raise an error for a set whose integer points the library cannot search."""
    require(
        isinstance(constraint, Packing | ExactTotals),
        "Whole numbers need a `box`, `budget`, `partition`, `allocation` or `polytope`, but got "
        f"{getattr(constraint, 'display_name', type(constraint).__name__)}. Even finding one whole "
        "point of a general set is an integer program.",
    )
    if not is_traced(constraint):
        for message, holds in _round(constraint.replace(point_shape=None))[1].items():
            require(holds, message)


def rounded_inwards(constraint: Constraint) -> tuple[Constraint, Array]:
    """Return a set with the same integer points and integer bounds, and whether it is valid."""
    rounded, conditions = _round(constraint)
    return rounded, all_hold(conditions)


@compiled()
def _round(constraint: Constraint) -> tuple[Constraint, dict[str, Array]]:
    closure = _closure(constraint)
    lower, exact = jnp.ceil(closure.lower), not constraint.is_down_closed
    rows = _relaxed_rows(closure)
    upper = jnp.minimum(jnp.floor(closure.upper), lower + _units_that_fit(rows, lower))
    conditions = {
        "Some coordinate has no whole number between `lower` and `upper`.": lower <= upper,
        "Once `lower` is rounded up, it breaks a limit: the set has no whole point.": (
            rows.A.load(lower) <= rows.b
        ),
        f"Whole numbers beyond {1 / eps(lower):.0f} are not exact in {lower.dtype}.": (
            jnp.maximum(abs(lower), abs(upper)) <= 1 / eps(lower)
        ),
    }
    upper, b = jnp.maximum(upper, lower), closure.b
    if (A := rows.groups) is not None:
        # Where a row's costs are all equal, it counts units, and so can be rounded down.
        cost = jnp.zeros_like(b).at[A.members].max(A.values)
        uneven = (A.values > 0) & (A.values != take(cost, A.members))
        counts = ~jnp.zeros(b.shape, bool).at[A.members].max(uneven) & (cost > 0)
        b = jnp.where(counts, cost * _quotient(rows.b, jnp.where(counts, cost, 1)), b)
        if exact:
            tolerance = 2 * _tolerances(closure)
            conditions["With `exact`, whole numbers need equal costs within each total."] = ~uneven
            conditions["No whole numbers between the limits add up to exactly the total."] = (
                jnp.minimum(b, A.load(upper)) >= closure.b - tolerance
            ) | uneven.any()
    rounded = validated(closure.replace(lower=lower, upper=upper, b=b))
    conditions = {message: holds.all() for message, holds in conditions.items()}
    return exact_totals(cast(Partition, rounded)) if exact else rounded, conditions


def _closure(constraint: Constraint) -> Packing:
    closure = constraint.down_closure()
    assert isinstance(closure, Packing)
    return closure


def _relaxed_rows(packing: Packing) -> Rows:
    return Rows(packing.A, packing.b + _tolerances(packing))


def _tolerances(packing: Packing) -> Array:
    """Return by how much an integer point may exceed each row.

    Three items of cost 0.1 must fit into 0.3, although their rounded costs add up to more. A row
    of integers has no such error, and a relative tolerance would add units to a large total.
    """
    A, ones = packing.A, jnp.ones_like(packing.lower)
    sizes = abs(packing.b) + A.dot(abs(packing.lower))
    tolerances = integer_row_tolerance(sizes) * sizes
    num_integers = A.map(lambda a: jnp.where(a == jnp.round(a), jnp.sign(a), 0)).dot(ones)
    all_integers = num_integers == A.map(jnp.sign).dot(ones)
    return jnp.where(all_integers, jnp.minimum(tolerances, _FRACTION_OF_A_UNIT), tolerances)


def _units_that_fit(rows: Rows, x: Array) -> Array:
    return -rows.A.column_peak(rows.room(x), lambda entry, room: -_quotient(room, entry))


def _quotient(total: Array, cost: Array) -> Array:
    """Return `total // cost`. A rounded division can be off by one, so products correct it."""
    count = jnp.floor(total / cost)
    count = jnp.where((count + 1) * cost <= total, count + 1, count)
    return jnp.where(count * cost > total, count - 1, count)
