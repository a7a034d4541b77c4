"""What a solver may ask of a feasible set."""

import abc
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxsub.numerics.arrays import Flag, as_array, float_type, require, rounding
from jaxsub.numerics.pytree import Checked


class Vertex(NamedTuple):
    """The answer of a linear maximiser.

    Attributes:
        point: A point of the set.
        bound: A number that `direction @ v` exceeds at no point `v` of the set, or `inf`.
        converged: Whether the maximiser reached the accuracy that it aims for.
    """

    point: Array
    bound: Array
    converged: Flag = True


class Projection(NamedTuple):
    """A point of the set, and whether it is the nearest one within rounding."""

    point: Array
    converged: Flag = True


class Constraint(Checked, abc.ABC):
    """A convex set in a box that is down-closed: with `x`, it holds all points down to `lower`.

    A subclass declares further data as annotated fields, as a dataclass does, and defines
    `linear_maximize`. That is all that the Frank-Wolfe methods and `maximize` need.

    Attributes:
        lower: The least point of the set.
        upper: The far corner of a box around the set.

    Example:
        >>> class Ball(Constraint):
        ...     def linear_maximize(self, direction, state=None):
        ...         rising = jnp.maximum(direction, 0)
        ...         length = jnp.linalg.norm(rising)
        ...         return Vertex(rising / jnp.maximum(length, 1e-30), length), state
        >>> vertex, _ = Ball(jnp.zeros(2), jnp.ones(2)).linear_maximize(jnp.array([3.0, 4.0]))
        >>> float(vertex.bound)
        5.0
    """

    lower: Array
    upper: Array

    @abc.abstractmethod
    def linear_maximize(self, direction: Array, state: Any = None) -> tuple[Vertex, Any]:
        """Maximise `direction @ v` over the set.

        Args:
            direction: A vector.
            state: What the last call on this set returned, to start from its answer, or `None`.

        Returns:
            The answer, and the state for the next call.
        """

    def oracle_state(self) -> Any:
        """Return the state for the first call of `linear_maximize` in a loop."""
        return None

    def project(self, x: Array) -> Array:
        """Return the point of the set that is nearest to `x`."""
        return self.warm_project(x, self.projection_state())[0].point

    def warm_project(self, x: Array, state: Any) -> tuple[Projection, Any]:
        """Project `x`, starting from the state that the last call returned."""
        raise NotImplementedError(f"{type(self).__name__} must define `warm_project` for this.")

    def projection_state(self) -> Any:
        """Return the state for the first call of `warm_project`."""
        return None

    def contains(self, x: Array) -> Array:
        """Return whether `x` is in the set, within rounding. The default tests only the box."""
        x = self._as_point("x", x)
        slack = rounding(x) * jnp.maximum(abs(self.lower), abs(self.upper))
        return ((x >= self.lower - slack) & (x <= self.upper + slack)).all()

    def pull_inside(self, x: Array) -> Array:
        """Remove the excess that rounding has left in a point of the set."""
        return jnp.clip(x, self.lower, self.upper)

    def with_upper(self, upper: Array) -> Self:
        """Return the part of the set that lies below `upper`, a vector or a scalar.

        An entry below `lower` counts as `lower`. The result needs an oracle state of its own.
        """
        upper = as_array("upper", upper, float_type(self.upper), self.upper.shape, infinite=True)
        return self.replace(upper=jnp.clip(upper, self.lower, self.upper))

    def requirements(self) -> dict[str, Flag]:
        return {
            "`lower` must be finite.": jnp.isfinite(self.lower),
            "`lower` must not exceed `upper`.": self.lower <= self.upper,
            "`upper` is infinite for a coordinate that nothing else bounds.": self.upper < jnp.inf,
        }

    def _as_point(self, name: str, x: Array) -> Array:
        x = jnp.asarray(x, float_type(self.lower))
        require(
            x.shape == self.lower.shape,
            f"`{name}` has shape {x.shape}, but the set has {self.lower.size} coordinates.",
        )
        return x

    def _tightened(self) -> Self:
        """Return the same set in the least box that is known to hold it."""
        return self

    def _widened(self) -> Self:
        """Return a set that also holds whatever `contains` lets pass as rounding in the rows.

        A bound must be proved on this one, since a function may jump within that rounding.
        """
        return self

    def _sharpened(self) -> Self:
        """Return the set with a more accurate linear maximiser, for the last call of a solve."""
        return self

    @property
    def _projects(self) -> bool:
        return type(self).warm_project is not Constraint.warm_project
