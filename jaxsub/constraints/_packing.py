"""What all the built-in sets share: each is `A x <= b` in a box, with `A >= 0`."""

import abc
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsub.constraints._protocol import Constraint, Projection, Vertex
from jaxsub.numerics import primal_dual, projection
from jaxsub.numerics.arrays import Flag, ratio, require, rounding
from jaxsub.numerics.operators import Operator
from jaxsub.numerics.packing_set import PackingSet, Solution, headroom
from jaxsub.numerics.pytree import checked, static


class Packing(Constraint):
    """A packing set. Subclasses solve its LP and its projection, shifted to start at 0.

    Attributes:
        A: The rows.
        b: Their limits.
        names: What the user called `A` and `b`, for messages.
    """

    A: Operator
    b: Array
    names: tuple[str, str] = static()

    @abc.abstractmethod
    def _solve(self, c: Array, state: Any) -> tuple[Solution, Any]:
        """Maximise `c'z` over the shifted set, for `0 <= c <= 1`."""

    def _project(self, p: Array, state: Any) -> tuple[Array, Flag, Any]:
        """Project on the shifted set."""
        return projection.project(self._region(), p, state)

    def linear_maximize(self, direction: Array, state: Any = None) -> tuple[Vertex, Any]:
        direction = self._as_point("direction", direction)
        finite = jnp.isfinite(direction)
        rising = jnp.where(finite, jnp.maximum(direction, 0), 0)
        scale = rising.max()
        solution, state = self._solve(
            ratio(rising, scale), self.oracle_state() if state is None else state
        )
        gain, offsets = scale * solution.bound, direction * self.lower
        bound = gain + offsets.sum() + rounding(direction) * (gain + abs(offsets).sum())
        # The solvers see no loss in a falling coordinate, so a warm start may have left one up.
        point = jnp.minimum(self.lower + jnp.where(rising > 0, solution.z, 0), self.upper)
        sound = finite.all()
        return Vertex(point, jnp.where(sound, bound, jnp.inf), sound & solution.converged), state

    def warm_project(self, x: Array, state: Any) -> tuple[Projection, Any]:
        x = self._as_point("x", x)
        finite = jnp.isfinite(x)
        z, converged, state = self._project(jnp.where(finite, x - self.lower, 0), state)
        point = jnp.minimum(self.lower + z, self.upper)
        return Projection(point, finite.all() & converged), state

    def projection_state(self) -> Any:
        return jnp.zeros_like(self.b)

    def contains(self, x: Array) -> Array:
        x = self._as_point("x", x)
        slack = rounding(x) * self.A.dot(abs(x) + abs(self.lower))
        return super().contains(x) & (self.A.dot(x) <= self.b + slack).all()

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
        return {
            f"`{A}` has a negative entry.": (self.A.values >= 0) & (self.A.values < jnp.inf),
            f"{below}, so the set is empty.": negative | (self.b >= self.A.dot(self.lower) - slack),
        } | {message: negative | holds for message, holds in super().requirements().items()}

    def _room(self, x: Array) -> Array:
        return jnp.maximum(self.b - self.A.dot(x), 0)

    def _region(self) -> PackingSet:
        return PackingSet.tightened(self.A, self._room(self.lower), self.upper - self.lower)

    def _headroom(self, x: Array) -> Array:
        """Return how far the rows let each coordinate rise from `x`, while the others stay."""
        return headroom(self.A, self._room(x))

    def _tightened(self) -> Self:
        return self.replace(upper=jnp.minimum(self.upper, self.lower + self._headroom(self.lower)))

    def _as_point(self, name: str, x: Array) -> Array:
        x = jnp.asarray(x, self.lower.dtype)
        require(
            x.shape == self.lower.shape,
            f"`{name}` has shape {x.shape}, but the set has {self.lower.size} coordinates.",
        )
        return x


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
    return checked(_bounded(packing))


@jax.jit
def _bounded(packing: _P) -> _P:
    ceiling = packing._tightened().upper
    return packing.replace(upper=jnp.where(packing.upper == jnp.inf, ceiling, packing.upper))
