"""Objectives of points that are matrices or pytrees, as objectives of the flat vector."""

from jax import Array

from jaxsub._inputs.shapes import PointShape, Unflattening
from jaxsub._jax.pytree import static
from jaxsub._jax.types import Flag
from jaxsub.objectives.protocol import Objective, Plain, Sum, properties_from_facts
from jaxsub.properties import Facts


class Shaped(Objective):
    """A user's own objective, which receives shaped points and corners."""

    inner: Objective
    shape: PointShape = static()

    properties = properties_from_facts

    def __call__(self, x: Array) -> Array:
        return self.inner(self.shape.unflatten(x))

    @property
    def smooth(self) -> bool:
        return self.inner.smooth

    @property
    def sampled(self) -> bool:
        return self.inner.sampled

    @property
    def exact_gradients(self) -> bool:
        return self.inner.exact_gradients

    def requirements(self) -> dict[str, Flag]:
        return self.inner.requirements()

    def facts(self, lower: Array, upper: Array) -> Facts:
        return self.inner.facts(*map(self.shape.unflatten, (lower, upper)))

    def magnitude(self, lower: Array, upper: Array) -> Array:
        if type(self.inner).magnitude is Objective.magnitude:
            return super().magnitude(lower, upper)
        return self.inner.magnitude(*map(self.shape.unflatten, (lower, upper)))


def on_flat_points(f: Objective, shape: PointShape) -> Objective:
    """Return `f` as a function of the flat vector that stands for a point of this shape."""
    if isinstance(f, Sum):
        return f.replace(terms=tuple(on_flat_points(term, shape) for term in f.terms))
    if isinstance(f, Plain):
        return f.replace(function=Unflattening(f.function, shape))
    return f if f.takes_flat_points else Shaped(f, shape)
