"""What all the built-in sets share: each is `A x <= b` in a box, with `A >= 0`."""

import abc
import functools
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsub.constraints._protocol import Constraint, Projection, Vertex
from jaxsub.numerics import primal_dual, projection
from jaxsub.numerics.arrays import Flag, is_traced, ratio, require, rounding, sums
from jaxsub.numerics.operators import Operator
from jaxsub.numerics.packing_set import PackingSet, Solution, headroom, worst_row
from jaxsub.numerics.pytree import checked, is_valid, static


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
        margin: What bounds must allow for.
    """

    A: Operator
    b: Array
    names: tuple[str, str] = static()
    _: KW_ONLY
    margin: Margin = Margin()

    @abc.abstractmethod
    def _solve(self, c: Array, state: Any) -> tuple[Solution, Any]:
        """Maximise `c'z` over the shifted set, for `c >= 0` of moderate size."""

    def _project(self, p: Array, state: Any) -> tuple[Array, Flag, Any]:
        """Project on the shifted set."""
        return projection.project(self._region(), p, state)

    def linear_maximize(self, direction: Array, state: Any = None) -> tuple[Vertex, Any]:
        return _maximize(self, self._as_point("direction", direction), state)

    def warm_project(self, x: Array, state: Any) -> tuple[Projection, Any]:
        return _project(self, self._as_point("x", x), state)

    def projection_state(self) -> Any:
        return jnp.zeros_like(self.b)

    def contains(self, x: Array) -> Array:
        return _contains(self, self._as_point("x", x))

    def pull_inside(self, x: Array) -> Array:
        z = x - self.lower
        pulled = self._region().pull_inside(z)
        return super().pull_inside(jnp.where(pulled < z, self.lower + pulled, x))

    def requirements(self) -> dict[str, Flag]:
        A, b = self.names
        slack = rounding(self.lower) * self.A.dot(abs(self.lower))
        below = f"`{b}` is below `A @ lower`" if b == "b" else f"`{b}` is negative"
        # A negative entry would upset the other tests too, so it is the one reported.
        negative = (self.A.values < 0).any()
        conditions: dict[str, Flag] = {
            f"`{A}` has a negative entry.": (self.A.values >= 0) & (self.A.values < jnp.inf),
            f"{below}, so the set is empty.": negative | (self.b >= self.A.dot(self.lower) - slack),
        }
        for message, holds in super().requirements().items():
            conditions[message] = negative | holds
        return conditions

    def _room(self, x: Array) -> Array:
        return jnp.maximum(self.b - self.A.dot(x), 0)

    def _region(self) -> PackingSet:
        return PackingSet.tightened(self.A, self._room(self.lower), self.upper - self.lower)

    def _headroom(self, x: Array) -> Array:
        """Return how far the rows let each coordinate rise from `x`, while the others stay."""
        return headroom(self.A, self._room(x))

    def _tightened(self) -> Self:
        return self.replace(upper=jnp.minimum(self.upper, self.lower + self._headroom(self.lower)))

    def _widened(self) -> Self:
        sizes = 2 * self.A.dot(abs(self.lower)) + self._room(self.lower)
        return self.replace(b=self.b + 2 * rounding(self.lower) * sizes)

    def _margin(self) -> Margin:
        room, error = self._room(self.lower), rounding(self.lower) * self.A.dot(abs(self.lower))
        width = PackingSet.tightened(self.A, room + error, self.upper - self.lower).width
        share = jnp.where(error > 0, error / room, 0).max(initial=0)
        reach = width * worst_row(self.A, ratio(error, room + error))
        return Margin(share, reach)


@jax.jit
def _maximize(packing: Packing, direction: Array, state: Any) -> tuple[Vertex, Any]:
    finite = jnp.isfinite(direction)
    rising = jnp.where(finite, jnp.maximum(direction, 0), 0)
    # XLA may divide by way of the reciprocal, which for the largest floats is flushed to 0.
    scale = rising.max().clip(max=1 / jnp.finfo(direction.dtype).tiny / 4)
    state = packing.oracle_state() if state is None else state
    solution, state = packing._solve(ratio(rising, scale), state)
    # The solvers see no loss in a falling coordinate, so a warm start may have left one up.
    point = jnp.minimum(packing.lower + jnp.where(rising > 0, solution.z, 0), packing.upper)

    gain, offsets, error = scale * solution.bound, direction * packing.lower, rounding(direction)
    # A direction that is not finite makes its offset so too.
    offset, reach = sums(offsets + error * abs(offsets), rising * packing.margin.reach)
    bound = gain * (1 + error) + jnp.fmin(gain * packing.margin.share, reach) + offset
    sound = jnp.isfinite(bound)
    return Vertex(point, jnp.where(sound, bound, jnp.inf), sound & solution.converged), state


@jax.jit
def _project(packing: Packing, x: Array, state: Any) -> tuple[Projection, Any]:
    p = x - packing.lower
    finite = jnp.isfinite(p)
    state = packing.projection_state() if state is None else state
    z, converged, state = packing._project(jnp.where(finite, p, 0), state)
    point = jnp.minimum(packing.lower + z, packing.upper)
    return Projection(point, finite.all() & ~jnp.isnan(packing.margin.share) & converged), state


@jax.jit
def _contains(packing: Packing, x: Array) -> Array:
    slack = rounding(x) * packing.A.dot(abs(x) + abs(packing.lower))
    # A huge `upper` that stands for no limit must not widen the allowance below `lower`.
    in_box = Constraint.contains(packing._tightened(), x)
    return in_box & (packing.A.dot(x) <= packing.b + slack).all()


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

    def _sharpened(self) -> "FirstOrder":
        return self.replace(tolerance=self.tolerance / 50)


_P = TypeVar("_P", bound=Packing)


def finished(packing: _P) -> _P:
    """Replace each infinite `upper` by what the rows allow, and check the data."""
    require(packing.upper.size > 0, "The set must have at least one coordinate.")
    shifted = is_traced(packing.lower) or bool(np.any(np.asarray(packing.lower)))
    packing = checked(_bounded(packing, shifted and packing.b.size > 0))
    if is_traced(packing):
        valid = is_valid(packing)
        margin = (jnp.where(valid, each, jnp.nan) for each in packing.margin)
        return packing.replace(margin=Margin(*margin))
    return packing


@functools.partial(jax.jit, static_argnums=1)
def _bounded(packing: _P, shifted: bool) -> _P:
    ceiling = packing._tightened().upper
    if shifted:
        # Rounding in `b - A @ lower` must not cut a point of the set off.
        wider = packing._widened()._tightened().upper
        ceiling = jnp.where(_is_exact(packing, ceiling), ceiling, wider)
    packing = packing.replace(upper=jnp.where(packing.upper == jnp.inf, ceiling, packing.upper))
    none = Margin(jnp.zeros_like(ceiling, shape=()), jnp.zeros_like(ceiling))
    return packing.replace(margin=packing._margin() if shifted else none)


def _is_exact(packing: Packing, ceiling: Array) -> Array:
    """Return which entries of `ceiling` are whole, and come from small whole numbers alone."""
    b = jnp.where(packing.b < jnp.inf, packing.b, 0)
    small = (rounding(ceiling) * (abs(b) + packing.A.dot(abs(packing.lower))) < 1).all()
    whole = [(each == each.round()).all() for each in (packing.A.values, b, packing.lower)]
    return small & jnp.stack(whole).all() & (ceiling == ceiling.round())
