"""What a solver may ask of an objective."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsub.numerics.arrays import Flag, float_type, require
from jaxsub.numerics.pytree import Checked
from jaxsub.numerics.rows import Pack
from jaxsub.numerics.search import Best, grid_search, inward, parabola_gain, parabola_search


class Properties(NamedTuple):
    """What is known about an objective on a box.

    Each entry is true if the property is established, and false if it fails or cannot be
    established; either may be traced. `None` leaves it to the caller: a solver that needs the
    property takes it on trust, and `maximize` does not.

    Attributes:
        submodular: `f(x) + f(y) >= f(max(x, y)) + f(min(x, y))`.
        dr_submodular: Submodular, and concave along each coordinate.
        monotone: Non-decreasing in each coordinate.
        concave: Concave in all directions.
    """

    submodular: Flag | None = None
    dr_submodular: Flag | None = None
    monotone: Flag | None = None
    concave: Flag | None = None


class Coordinate(NamedTuple):
    """The coordinate that an oracle is asked about.

    Attributes:
        i: Its index.
        current: Its value at the point for which the cache stands.
        lower: The least value that `best` may return.
        upper: The largest value that `best` may return.
        concave: Whether the objective is known to be concave along it.
        pack: `None`, unless the objective offers packs. The other fields are then vectors.
    """

    i: Array
    current: Array
    lower: Array
    upper: Array
    concave: Flag = False
    pack: Pack | None = None


class Objective(Checked, abc.ABC):
    """A function to maximise, as a callable pytree.

    A subclass declares its data as annotated fields, as a dataclass does, and defines `__call__`.
    All else is optional. `properties` lets solvers prove bounds. `cache`, `gain`, `best` and
    `update` are the coordinate oracle, whose defaults evaluate the whole function.

    Objectives add, and multiply by non-negative numbers.

    Example:
        >>> import jax
        >>> class Log(Objective):
        ...     weights: jax.Array
        ...     def __call__(self, x):
        ...         return jnp.log1p(self.weights @ x)
        >>> float((2 * Log(jnp.ones(3)) + 1)(jnp.zeros(3)))
        1.0
    """

    # Keeps NumPy from treating an objective as an element in `scalar * objective`.
    __array_ufunc__ = None

    @abc.abstractmethod
    def __call__(self, x: Array) -> Array:
        """Return the value at the flat vector `x`."""

    @property
    def size(self) -> int | None:
        """The number of variables, or `None` if any number will do."""
        return None

    @property
    def smooth(self) -> bool:
        """Whether gradients are a useful guide. They are not for a function of steps or jumps."""
        return True

    @property
    def sampled(self) -> bool:
        """Whether values are only estimates, from which no bound can be proved."""
        return False

    def properties(self, lower: Array, upper: Array) -> Properties:
        """Return what the data establish on the box from `lower` to `upper`."""
        return Properties()

    def magnitude(self, lower: Array, upper: Array) -> Array:
        """Return the size of any terms that cancel within a value on the box.

        Bounds allow for rounding at this scale, beside that of the values themselves.
        """
        return jnp.zeros((), lower.dtype)

    def majorant(self, lower: Array, upper: Array) -> "Objective | None":
        """Return a concave objective that is nowhere below this one on the box, if one is known."""
        return None

    def cache(self, x: Array) -> Any:
        """Return a pytree of whatever makes the other oracle methods cheap at `x`."""
        return x, self(x)

    def gain(self, cache: Any, at: Coordinate, z: Array) -> Array:
        """Return how much the value rises when the coordinate moves from `at.current` to `z`."""
        if (derivatives := self.parabola(cache, at)) is not None:
            return parabola_gain(*derivatives, z - at.current)
        x, value = cache
        return self(x.at[at.i].set(z)) - value

    def best(self, cache: Any, at: Coordinate) -> Best:
        """Maximise the gain from `at.lower` to `at.upper`.

        The default search assumes neither concavity nor continuity, and tries both ends.
        """
        if (derivatives := self.parabola(cache, at)) is not None:
            return parabola_search(*derivatives, at.current, at.lower, at.upper)
        return grid_search(lambda z: self.gain(cache, at, z), at.lower, at.upper, at.concave)

    def update(self, cache: Any, at: Coordinate, z: Array) -> Any:
        """Return the cache after the coordinate has moved from `at.current` to `z`."""
        return self.cache(cache[0].at[at.i].set(z))

    def parabola(self, cache: Any, at: Coordinate) -> tuple[Array, Array] | None:
        """Return the first and second derivative along the coordinate, if the second is constant.

        This gives exact `gain` and `best` methods, also to sums of such objectives.
        """
        return None

    @property
    def _exact_slopes(self) -> bool:
        """Whether the gradient is known to be right on the faces of the box too."""
        return False

    def _least_slopes(self, lower: Array, upper: Array) -> Array:
        """Return the gradient at `upper`, which is the least on the box for a DR function."""
        at_corner = jax.grad(self)(upper)
        if self._exact_slopes:
            return at_corner
        return jnp.fmin(at_corner, jax.grad(self)(inward(upper, lower, upper, upper - lower)))

    def _packs(self) -> Pack | None:
        """Return groups of coordinates that the oracle can serve at once, since they commute."""
        return None

    def __add__(self, other: Any) -> "Objective":
        from jaxsub.objectives._sum import add  # A sum is an objective too.

        return add(self, other)

    def __sub__(self, constant: Any) -> "Objective":
        return NotImplemented if callable(constant) else self + -constant

    def __truediv__(self, divisor: Any) -> "Objective":
        return NotImplemented if callable(divisor) else self * (1 / divisor)

    def __mul__(self, factor: Any) -> "Objective":
        from jaxsub.objectives._sum import scale

        return scale(self, factor)

    __radd__ = __add__
    __rmul__ = __mul__


def as_point(x: Any, size: int | None, data: Any) -> Array:
    """Return `x` as a vector of `size` floats, at least as precise as `data`."""
    point = jnp.asarray(x, float_type(x, data))
    require(
        point.ndim == 1 and size in (None, point.size),
        f"`x` must be a vector of {size or 'any number of'} entries, but has shape {point.shape}.",
    )
    return point


def is_non_negative(data: Array) -> Array:
    """Return which entries are finite and at least 0."""
    return (data >= 0) & (data < jnp.inf)


def in_unit_cube(lower: Array, upper: Array) -> Array:
    """Return whether a box lies where coordinates can be probabilities."""
    return ((lower >= 0) & (upper <= 1)).all()
