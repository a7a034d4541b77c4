"""The domains of a check: boxes, integer lattices and the subsets of a ground set."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxsub._inputs.checks import as_array, common_length, float_type, require, require_count
from jaxsub._inputs.shapes import PointShape, flatten_arguments
from jaxsub._jax.types import PyTree
from jaxsub.constraints import Constraint


@dataclasses.dataclass(frozen=True, eq=False)
class Domain:
    """The points between two corners, as `lattice` and `subsets` return them.

    The corners' dtype is a float for a box, `int32` for a lattice and `bool` for subsets.
    """

    lower: np.ndarray
    upper: np.ndarray
    point_shape: PointShape | None = None

    @property
    def discrete(self) -> bool:
        return self.lower.dtype.kind in "bi"

    @functools.cached_property
    def width(self) -> np.ndarray:
        return self.upper.astype(float) - self.lower.astype(float)

    @property
    def num_points(self) -> float:
        return math.prod((self.width + 1).tolist()) if self.discrete else math.inf

    @functools.cached_property
    def resolution(self) -> np.ndarray:
        """The smallest step that rounding cannot cancel, as a fraction of each side."""
        reach = np.maximum(abs(self.lower), abs(self.upper))
        gap = 1.0 if self.discrete else float(jnp.finfo(reach.dtype).eps) * reach.astype(float)
        return np.minimum(gap / np.where(self.width > 0, self.width, np.inf), 1.0)

    def special_points(self) -> np.ndarray:
        """`lower`, `upper` and the point nearest the origin, where `f` is most often not finite."""
        origin = np.clip(np.zeros_like(self.lower), self.lower, self.upper)
        return np.stack([self.lower, self.upper, origin])

    def grids(self) -> list[np.ndarray | float]:
        """Spacings in the unit cube, coarse to fine, on which equal steps stay equal."""
        if self.discrete:
            return [1 / np.maximum(self.width, 1)]
        return [2.0**-k for k in range(16)]

    def place(self, unit: np.ndarray) -> np.ndarray:
        """Map the unit cube onto the domain, keeping the order and hitting the faces exactly."""
        x = self.lower + unit * self.width
        x = np.floor(x + 0.5) if self.discrete else x
        x = np.where(unit > 1 - 1e-15, self.upper, np.clip(x, self.lower, self.upper))
        return x.astype(self.lower.dtype)

    def place_chords(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Map chords of the unit cube into a box, each as its start, its midpoint and its end.

        The midpoint must be exact: were it rounded off the chord, even a linear function would
        seem to curve. So in each coordinate the ends move inwards, by a rounding or two, to
        multiples of the floating-point spacing at the larger end, an even number of them apart.
        """
        a, b = self.place(starts).astype(float), self.place(ends).astype(float)
        info = jnp.finfo(self.lower.dtype)
        exponents = np.frexp(np.maximum(abs(a), abs(b)))[1]
        # XLA reads subnormal numbers as 0, so none may arise.
        spacing = np.maximum(np.ldexp(float(info.eps), exponents - 1), float(info.tiny))
        low = np.ceil(np.minimum(a, b) / spacing).astype(np.int64)
        high = np.floor(np.maximum(a, b) / spacing).astype(np.int64)
        half = (high - low) // 2
        start, step = np.where(a <= b, low, high), np.where(a <= b, half, -half)
        points = [np.where(half > 0, (start + k * step) * spacing, a) for k in range(3)]
        return np.stack(points, axis=1).astype(self.lower.dtype)


def lattice(lower: PyTree, upper: PyTree) -> Domain:
    """The integer points with `lower <= x <= upper`, as the domain of a check.

    Args:
        lower: The least whole numbers. A scalar broadcasts against a vector. Matrices and pytrees
            shape the points. The function under test receives `int32` arrays.
        upper: The largest ones, which are included.

    Examples:
        >>> import jaxsub as js
        >>> js.check.dr_submodular(lambda x: x.max(), js.check.lattice(0, [3, 3])).passed
        False
    """
    shape, (lower, upper) = flatten_arguments(float_type(), lower=lower, upper=upper)
    for name, corner in (("lower", np.asarray(lower, float)), ("upper", np.asarray(upper, float))):
        whole = (corner == np.round(corner)) & (abs(corner) < 2**31)
        require(whole, f"`{name}` must hold whole numbers that fit in int32.")
    return _between(lower, upper, np.dtype(np.int32), shape)


def subsets(n: int) -> Domain:
    """The subsets of `n` elements, as the domain of a check.

    Args:
        n: The size of the ground set. The function under test receives boolean masks.

    Examples:
        >>> import jaxsub as js
        >>> js.check.submodular(lambda chosen: chosen.any(), js.check.subsets(4)).exhaustive
        True
    """
    n = require_count("n", n)
    return Domain(np.zeros(n, bool), np.ones(n, bool))


def as_domain(box: Constraint | Domain) -> Domain:
    """Read the corners of a box; pass a lattice through."""
    if isinstance(box, Domain):
        return box
    require(
        hasattr(box, "lower") and hasattr(box, "upper"),
        "`box` must come from `jaxsub.constraints.box`, `jaxsub.check.lattice` or "
        f"`jaxsub.check.subsets`, but is a {type(box).__name__}.",
    )
    shape = getattr(box, "point_shape", None)
    return _between(box.lower, box.upper, float_type(box.lower, box.upper), shape)


def _between(
    lower: ArrayLike, upper: ArrayLike, dtype: np.dtype, shape: PointShape | None
) -> Domain:
    n = common_length(lower=lower, upper=upper)
    require(n > 0, "`lower` or `upper` must be a vector, with at least one entry.")
    lower = np.asarray(as_array("lower", lower, dtype, (n,)))
    upper = np.asarray(as_array("upper", upper, dtype, (n,)))
    require(lower <= upper, f"`lower` exceeds `upper` at coordinate {np.argmax(lower > upper)}.")
    return Domain(lower, upper, shape)
