"""What the down-closed built-in sets share: each is `A x <= b` in a box, with `A >= 0`."""

import abc
from dataclasses import KW_ONLY
from typing import NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsub._inputs.checks import Numbers, require
from jaxsub._inputs.requirements import checked, is_valid
from jaxsub._jax.compiling import compiled
from jaxsub._jax.pytree import static
from jaxsub._jax.types import Flag, is_traced
from jaxsub.constraints._protocol import Constraint, OracleState, Projection, Vertex
from jaxsub.constraints._rows import Rows
from jaxsub.numerics.arrays import ratio
from jaxsub.numerics.lp import primal_dual, projection
from jaxsub.numerics.lp.packing_set import PackingSet, Solution, worst_row
from jaxsub.numerics.matrices.operators import Operator
from jaxsub.numerics.rounding import allowance, chain_error, eps, tolerance, total_error, totals


class Margin(NamedTuple):
    """Two limits on what rounding in `b - A @ lower` can hide of an LP's optimum.

    Both are NaN for data that are not valid, so that no answer counts as proved.

    Attributes:
        share: The optimum grows by at most this share of itself.
        reach: It grows by no more than if each coordinate rose by this much.
    """

    share: Array | float = 0.0
    reach: Array | float = 0.0


class Packing(Constraint):
    """A packing set. Subclasses solve its LP and its projection, shifted to start at 0.

    Attributes:
        A: The rows.
        b: Their limits.
        names: What the user called `A` and `b`, for messages.
        factory: The function that built the set, for messages.
        margin: What bounds must allow for.
    """

    A: Operator
    b: Array
    names: tuple[str, str] = static()
    _: KW_ONLY
    factory: str = static(default="polytope")
    margin: Margin = Margin()

    @abc.abstractmethod
    def _solve(self, c: Array, state: OracleState) -> tuple[Solution, OracleState]:
        """Maximise `c'z` over the shifted set, for `c >= 0` of moderate size."""

    @property
    def display_name(self) -> str:
        return f"`{self.factory}`"

    def linear_rows(self) -> Rows:
        return Rows(self.A, self.b)

    def linear_maximize(
        self, direction: Array, state: OracleState = None
    ) -> tuple[Vertex, OracleState]:
        vertex, state = _maximize(self, self._as_point("direction", direction), state)
        return vertex._replace(point=self.unflatten(vertex.point)), state

    def warm_project(self, x: Array, state: OracleState) -> tuple[Projection, OracleState]:
        (point, converged), state = _project(self, self._as_point("x", x), state)
        return Projection(self.unflatten(point), converged), state

    def projection_state(self) -> OracleState:
        return jnp.zeros_like(self.b)

    def contains(self, x: Array) -> Array:
        return _contains(self, self._as_point("x", x))

    def pull_inside(self, x: Array) -> Array:
        z = x - self.lower
        pulled = self._region().pull_inside(z)
        return super().pull_inside(jnp.where(pulled < z, self.lower + pulled, x))

    def requirements(self) -> dict[str, Flag]:
        A, b = self.names
        slack = tolerance(self.lower) * self.A.dot(abs(self.lower))
        below = (
            f"`{b}` is below `A @ lower`"
            if b == "b"
            else f"`{b}` is negative, or below the cost of `lower`"
        )
        # A negative entry would upset the other tests too, so it is the one reported.
        negative = (self.A.values < 0).any()
        conditions: dict[str, Flag] = {
            f"`{A}` has a negative entry.": (self.A.values >= 0) & (self.A.values < jnp.inf),
            f"{below}, so the set is empty.": negative
            | (self.b >= self.A.load(self.lower) - slack),
        }
        for message, holds in super().requirements().items():
            conditions[message] = negative | holds
        return conditions

    def restricted_to(self, lower: Numbers, upper: Numbers) -> Self:
        return validated(super().restricted_to(lower, upper))

    def tightened(self) -> Self:
        reach = self.lower + self.linear_rows().headroom(self.lower)
        return self.replace(upper=jnp.minimum(self.upper, reach))

    def outer_set(self) -> Self:
        return self._widened().tightened()

    def _region(self) -> PackingSet:
        return self.linear_rows().above(self.lower, self.upper)

    def _widened(self) -> Self:
        sizes = 2 * self.A.dot(abs(self.lower)) + self.linear_rows().room(self.lower)
        return self.replace(b=self.b + (tolerance(self.lower) + 2 * self._load_error()) * sizes)

    def _load_error(self) -> float:
        return self.A.load_error + 4 * eps(self.lower)

    def _margin(self) -> Margin:
        room = self.linear_rows().room(self.lower)
        error = self._load_error() * self.A.load(abs(self.lower))
        width = PackingSet.tightened(self.A, room + error, self.upper - self.lower).width
        share = jnp.where(error > 0, error / room, 0).max(initial=0)
        reach = width * worst_row(self.A, ratio(error, room + error))
        return Margin(share, reach)


@compiled(differentiable=True)
def _maximize(packing: Packing, direction: Array, state: OracleState) -> tuple[Vertex, OracleState]:
    finite = jnp.isfinite(direction)
    rising = jnp.where(finite, jnp.maximum(direction, 0), 0)
    # XLA may divide by way of the reciprocal, which for the largest floats is flushed to 0.
    scale = rising.max().clip(max=1 / jnp.finfo(direction.dtype).tiny / 4)
    state = packing.oracle_state() if state is None else state
    solution, state = packing._solve(ratio(rising, scale), state)
    # The solvers see no loss in a falling coordinate, so a warm start may have left one up.
    point = jnp.minimum(packing.lower + jnp.where(rising > 0, solution.z, 0), packing.upper)

    gain, offsets, error = scale * solution.bound, direction * packing.lower, allowance(direction)
    # A direction that is not finite makes its offset so too.
    offset, reach = totals(offsets + error * abs(offsets), rising * packing.margin.reach)
    # A dual bound sums over the columns and the rows, and a primal one rests on the loads.
    A = packing.A
    error += chain_error(A.longest_column, gain) + total_error(A.shape[0], gain) + A.load_error
    bound = gain * (1 + error) + jnp.fmin(gain * packing.margin.share, reach) + offset
    sound = jnp.isfinite(bound)
    return Vertex(point, jnp.where(sound, bound, jnp.inf), sound & solution.converged), state


@compiled(differentiable=True)
def _project(packing: Packing, x: Array, state: OracleState) -> tuple[Projection, OracleState]:
    p = x - packing.lower
    finite = jnp.isfinite(p)
    state = packing.projection_state() if state is None else state
    z, converged, state = projection.project(packing._region(), jnp.where(finite, p, 0), state)
    point = jnp.minimum(packing.lower + z, packing.upper)
    return Projection(point, finite.all() & ~jnp.isnan(packing.margin.share) & converged), state


@compiled(differentiable=True)
def _contains(packing: Packing, x: Array) -> Array:
    slack = tolerance(x) * packing.A.dot(abs(x) + abs(packing.lower))
    # A huge `upper` that stands for no limit must not widen the allowance below `lower`.
    in_box = Constraint.contains(packing.tightened(), x)
    return in_box & (packing.A.load(x) <= packing.b + slack).all()


class FirstOrder(Packing):
    """A packing set whose LP is solved to within the share `tolerance` of its optimum."""

    tolerance: Array

    def oracle_state(self) -> primal_dual.State:
        return primal_dual.init(self._region())

    def requirements(self) -> dict[str, Flag]:
        within = (self.tolerance >= 0) & (self.tolerance < 1)
        return super().requirements() | {"`tolerance` must be at least 0 and below 1.": within}

    def _solve(self, c: Array, state: primal_dual.State) -> tuple[Solution, primal_dual.State]:
        return primal_dual.solve(state, c, self.tolerance)

    def outer_set(self) -> Self:
        return super().outer_set().replace(tolerance=self.tolerance / 50)


_P = TypeVar("_P", bound=Packing)


def validated(packing: _P, shifted: bool | None = None) -> _P:
    """Replace each infinite `upper` by what the rows allow, and check the data.

    `shifted` says whether `lower` may differ from 0, which tracing can hide.
    """
    require(packing.upper.size > 0, "The set must have at least one coordinate.")
    if shifted is None:
        shifted = is_traced(packing.lower) or bool(np.any(np.asarray(packing.lower)))
    packing = checked(_bounded(packing, shifted and packing.b.size > 0))
    if is_traced(packing):
        valid = is_valid(packing)
        margin = (jnp.where(valid, each, jnp.nan) for each in packing.margin)
        return packing.replace(margin=Margin(*margin))
    return packing


@compiled("shifted", differentiable=True)
def _bounded(packing: _P, shifted: bool) -> _P:
    ceiling = packing.tightened().upper
    if shifted:
        # Rounding in `b - A @ lower` must not cut a point of the set off.
        wider = packing._widened().tightened().upper
        ceiling = jnp.where(_is_exact(packing, ceiling), ceiling, wider)
    packing = packing.replace(upper=jnp.where(packing.upper == jnp.inf, ceiling, packing.upper))
    none = Margin(jnp.zeros_like(ceiling, shape=()), jnp.zeros_like(ceiling))
    return packing.replace(margin=packing._margin() if shifted else none)


def _is_exact(packing: Packing, ceiling: Array) -> Array:
    """Return which entries of `ceiling` are whole, and come from small whole numbers alone."""
    b = jnp.where(packing.b < jnp.inf, packing.b, 0)
    small = (tolerance(ceiling) * (abs(b) + packing.A.dot(abs(packing.lower))) < 1).all()
    whole = [(each == each.round()).all() for each in (packing.A.values, b, packing.lower)]
    return small & jnp.stack(whole).all() & (ceiling == ceiling.round())
