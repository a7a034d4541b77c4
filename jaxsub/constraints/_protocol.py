"""What a solver may ask of a feasible set."""

import abc
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsub._inputs.checks import Numbers, as_array, float_type, is_float, require
from jaxsub._inputs.foreign import require_complete
from jaxsub._inputs.requirements import Checked
from jaxsub._inputs.shapes import PointShape
from jaxsub._jax.pytree import static
from jaxsub._jax.types import Flag, PyTree
from jaxsub.constraints._rows import Rows
from jaxsub.numerics.rounding import tolerance

OracleState: TypeAlias = PyTree
"""What a linear maximiser or a projection keeps, to start from its last answer."""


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
    """A convex set inside a box.

    A subclass declares further data as annotated fields, as a dataclass does, and defines
    `linear_maximize`. That is all that the Frank-Wolfe methods and `maximize` need.

    Solvers ask a set what else it can do: `is_down_closed`, `has_projection` and `linear_rows`.

    Attributes:
        lower: The least corner of a box around the set.
        upper: Its far corner. Both are flat vectors, whatever shape the points have.
        point_shape: The shape of the points, if they are not vectors.

    Examples:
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
    point_shape: PointShape | None = static(default=None, kw_only=True)

    @abc.abstractmethod
    def linear_maximize(
        self, direction: Array, state: OracleState = None
    ) -> tuple[Vertex, OracleState]:
        """Maximise `direction @ v` over the set.

        Args:
            direction: A vector.
            state: What the last call on this set returned, to start from its answer, or `None`.

        Returns:
            The answer, and the state for the next call.
        """

    def oracle_state(self) -> OracleState:
        """Return the state for the first call of `linear_maximize` in a loop."""
        return None

    @property
    def is_down_closed(self) -> bool:
        """Whether, with any `x`, the set holds all points between `lower` and `x`."""
        return True

    @property
    def has_projection(self) -> bool:
        """Whether `warm_project` is defined."""
        return type(self).warm_project is not Constraint.warm_project

    def linear_rows(self) -> Rows | None:
        """Return the linear constraints, if they and the box define the set. A box has no rows."""
        return None

    @property
    def is_box(self) -> bool:
        """Whether the set is all of its box."""
        rows = self.linear_rows()
        return rows is not None and rows.A.shape[0] == 0

    @property
    def display_name(self) -> str:
        """What messages call the set."""
        return type(self).__name__

    def feasible_point(self) -> Array:
        """Return a point of the set. One that is not down-closed must define this."""
        if not self.is_down_closed:
            raise NotImplementedError(f"{self.display_name} must define `feasible_point`.")
        return self.unflatten(self.lower)

    def lowest_point(self) -> Array:
        """Return a point of the set whose fullest coordinate uses the least share of its range."""
        return self.feasible_point()

    def down_closure(self) -> "Constraint | None":
        """Return the points that lie below one of the set, if that set is known."""
        return self if self.is_down_closed else None

    def flatten(self, x: PyTree) -> Array:
        """Return a point as a vector, in the order of `jax.flatten_util.ravel_pytree`."""
        return self._as_point("x", x)

    def unflatten(self, x: Array) -> PyTree:
        """Give a vector, or the last axis of an array, the shape of the set's points."""
        return x if self.point_shape is None else self.point_shape.unflatten(x)

    def astype(self, dtype: DTypeLike) -> Self:
        """Return the set with its data in another float type."""
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if is_float(leaf) else leaf, self)

    def project(self, x: Array) -> Array:
        """Return the point of the set that is nearest to `x`."""
        return self.warm_project(x, self.projection_state())[0].point

    def warm_project(self, x: Array, state: OracleState) -> tuple[Projection, OracleState]:
        """Project `x`, starting from the state that the last call returned."""
        raise NotImplementedError(f"{type(self).__name__} must define `warm_project` for this.")

    def projection_state(self) -> OracleState:
        """Return the state for the first call of `warm_project`."""
        return None

    def contains(self, x: Array) -> Array:
        """Return whether `x` is in the set, within rounding. The default tests only the box."""
        x = self._as_point("x", x)
        slack = tolerance(x) * jnp.maximum(abs(self.lower), abs(self.upper))
        return ((x >= self.lower - slack) & (x <= self.upper + slack)).all()

    def pull_inside(self, x: Array) -> Array:
        """Remove the excess that rounding has left in a point of the set."""
        return jnp.clip(x, self.lower, self.upper)

    def with_upper(self, upper: Numbers) -> Self:
        """Return the part of the set that lies below `upper`, a vector or a scalar.

        An entry below `lower` counts as `lower`. The result needs an oracle state of its own.
        """
        return self.replace(upper=self._as_corner("upper", upper))

    def restricted_to(self, lower: Numbers, upper: Numbers) -> Self:
        """Return the part of the set in a smaller box, which must hold a point of it.

        The default only replaces the corners, so `linear_maximize` must respect them.
        """
        return self.replace(lower=self._as_corner("lower", lower)).with_upper(upper)

    def tightened(self) -> Self:
        """Return the same set in the least box that is known to hold it."""
        return self

    def outer_set(self) -> Self:
        """Return the set on which bounds are proved, with the most accurate linear maximiser.

        It holds whatever `contains` lets pass as rounding, since a function may jump within that.
        """
        return self.tightened()

    def requirements(self) -> dict[str, Flag]:
        return {
            "`lower` must be finite.": jnp.isfinite(self.lower),
            "`lower` must not exceed `upper`.": self.lower <= self.upper,
            "`upper` is infinite for a coordinate that nothing else bounds.": self.upper < jnp.inf,
        }

    def _as_corner(self, name: str, x: PyTree) -> Array:
        x = x if self.point_shape is None else self.point_shape.as_vector(name, x)
        x = as_array(name, x, float_type(self.lower), self.lower.shape, infinite=True)
        return jnp.clip(x, self.lower, self.upper)

    def _as_point(self, name: str, x: PyTree) -> Array:
        x = x if self.point_shape is None else self.point_shape.as_vector(name, x)
        require_complete(name, x)
        x = jnp.asarray(x, float_type(self.lower))
        require(
            x.shape == self.lower.shape,
            f"`{name}` has shape {x.shape}, but the set has {self.lower.size} coordinates.",
        )
        return x
