"""The core of an objective's protocol, and its groups for properties and for rounding error."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsub._inputs.checks import float_type
from jaxsub._inputs.requirements import Checked
from jaxsub._inputs.snapshots import with_snapshots
from jaxsub._jax.types import Flag
from jaxsub.numerics import rounding
from jaxsub.numerics.intervals import enclosure
from jaxsub.numerics.intervals.interval import Enclosure, Interval, as_interval
from jaxsub.properties import Facts, Properties, compiled_without_proofs


class Core(Checked, abc.ABC):
    """The function itself, and what kind of function it is."""

    @abc.abstractmethod
    def __call__(self, x: Array) -> Array:
        """Return the value at the point `x`."""

    @property
    def size(self) -> int | None:
        """The number of variables, or `None` if any number will do."""
        return None

    @property
    def takes_flat_points(self) -> bool:
        """Whether it receives vectors even from a set of shaped points. One with a `size` does."""
        return self.size is not None

    @property
    def smooth(self) -> bool:
        """Whether gradients are a useful guide. They are not for a function of steps or jumps."""
        return True

    @property
    def sampled(self) -> bool:
        """Whether values are only estimates, from which no bound can be proved."""
        return False

    @property
    def exact_gradients(self) -> bool:
        """Whether the gradient is right everywhere, with no kink, on the faces of the box too."""
        return False


class KnownProperties(Core):
    """What solvers may rely on. By default nothing is known."""

    def properties(self, lower: Array, upper: Array) -> Properties:
        """Return the properties that the data establish on the box from `lower` to `upper`."""
        return Properties()

    def facts(self, lower: Array, upper: Array) -> Facts:
        """Return the properties with their assumptions. By default, `properties` is a proof."""
        return Facts.proved_by(self.properties(lower, upper))

    def with_proofs(self, lower: Array, upper: Array) -> Any:
        """Return a copy that knows what can be proved on the box, from the code that it holds."""
        return self

    def has_whole_values(self) -> Flag:
        """Return whether integer points have integer values, so that bounds may be rounded down."""
        return False


class RoundingError(Core):
    """How far computed values can be from exact ones. The defaults use interval arithmetic."""

    def enclose(self, x: Enclosure) -> Interval:
        """Return an interval that holds the exact value at `x`, or at any point of an interval."""
        return _enclose(_current(self, x), x)

    def enclose_gradient(self, x: Enclosure) -> tuple[Interval, Interval]:
        """Return such intervals for the value and the gradient. At a kink, both sides count."""
        return _enclose_gradient(_current(self, x), x)

    def magnitude(self, lower: Array, upper: Array) -> Array:
        """Return the size of any terms that cancel within `properties`, or where JAX cannot see.

        Bounds allow for rounding error at this scale, in addition to what `enclose` finds.
        """
        return jnp.zeros((), lower.dtype)

    def property_error(self, name: str, lower: Array, upper: Array) -> Array:
        """Return what the optimum may gain if the named property holds only within rounding."""
        return 4 * rounding.allowance(lower) * self.magnitude(lower, upper)

    def gain_error(self, lower: Array, upper: Array, x: Array) -> Array:
        """Return the sum, over the coordinates, of the rounding error in a `gain` along each.

        By default a gain has the error of a full evaluation, at worst at `x` or on the diagonal.
        """

        def error(point: Array) -> Array:
            return self.enclose(point).hull(as_interval(self(point))).width

        errors = lax.map(error, jnp.stack([lower, lower / 2 + upper / 2, upper, x]))
        return (self._coordinates_per_term or x.size) * errors.max()

    @property
    def _coordinates_per_term(self) -> int | None:
        """If the value is a sum of terms: the most coordinates on which any of them depends."""
        return None


def _current(f: Core, x: Enclosure) -> Core:
    point = x.low if isinstance(x, Interval) else x
    return with_snapshots(f, jax.typeof(point), float_type(f, point), x)


@compiled_without_proofs(differentiable=True, hot=True)
def _enclose(f: Callable[[Array], Array], x: Enclosure) -> Interval:
    value = enclosure.enclose(lambda x: f(x), x)
    return Interval(*(end.astype(as_interval(x).low.dtype) for end in value))


@compiled_without_proofs(differentiable=True, hot=True)
def _enclose_gradient(f: Callable[[Array], Array], x: Enclosure) -> tuple[Interval, Interval]:
    return enclosure.enclose(jax.value_and_grad(f), x)
