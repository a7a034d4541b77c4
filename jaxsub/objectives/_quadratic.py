"""Quadratic objectives, and the cut of a graph, which is one."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsub.numerics import loops
from jaxsub.numerics.arrays import Flag, as_array, dot, float_type, rounding, take
from jaxsub.numerics.convert import as_symmetric
from jaxsub.numerics.matrix import Matrix
from jaxsub.numerics.pytree import checked
from jaxsub.objectives._protocol import Coordinate, Objective, Properties, as_point

# Eigenvalues take cubic time and a dense copy, so larger matrices make do with row sums.
_LARGEST_EIGENPROBLEM = 1024


class Quadratic(Objective):
    """`x'Hx/2 + h'x + c`, with `H` split into `coupling` and `diagonal`."""

    coupling: Matrix
    diagonal: Array
    h: Array
    c: Array

    _exact_slopes = True

    def __call__(self, x: Array) -> Array:
        x = as_point(x, self.size, self.h)
        return _half_form(self.coupling, x) + dot(self.h + self.diagonal * x / 2, x) + self.c

    @property
    def size(self) -> int:
        return self.h.size

    def requirements(self) -> dict[str, Flag]:
        return {"The linear and constant terms must be finite.": jnp.isfinite(self.h + self.c)}

    def properties(self, lower: Array, upper: Array) -> Properties:
        submodular = self._submodular()
        middle, radius = (lower + upper) / 2, (upper - lower) / 2
        spread = self.coupling.map(abs).dot(radius) + abs(self.diagonal) * radius
        least_slope = self.cache(middle) + self.diagonal * middle - spread
        tolerance = rounding(lower) * self._slope_magnitude(lower, upper)
        return Properties(
            submodular=submodular,
            dr_submodular=submodular & (self.diagonal <= 0).all(),
            monotone=(least_slope >= -tolerance).all(),
            concave=(self._excess_curvature() <= 0).all(),
        )

    def magnitude(self, lower: Array, upper: Array) -> Array:
        reach = jnp.maximum(abs(lower), abs(upper))
        return dot(self._slope_magnitude(lower, upper), reach) + abs(self.c)

    def majorant(self, lower: Array, upper: Array) -> "Quadratic":
        """Add `sum(s * (x - lower) * (upper - x)) / 2`, with `s >= 0` just enough to be concave."""
        s = jnp.maximum(self._excess_curvature(), 0)
        return self.replace(
            diagonal=self.diagonal - s,
            h=self.h + s * (lower + upper) / 2,
            c=self.c - dot(s, lower * upper) / 2,
        )

    def cache(self, x: Array) -> Array:
        """Return the gradient without the diagonal's part, so that an update is just a row."""
        return self.coupling.dot(x) + self.h

    def parabola(self, cache: Array, at: Coordinate) -> tuple[Array, Array]:
        curvature = take(self.diagonal, at.i)
        return take(cache, at.i) + curvature * at.current, curvature

    def update(self, cache: Array, at: Coordinate, z: Array) -> Array:
        return self.coupling.add_row(cache, at.i, z - at.current)

    def _submodular(self) -> Array:
        return self.coupling.values.max(initial=0) <= 0

    def _slope_magnitude(self, lower: Array, upper: Array) -> Array:
        reach = jnp.maximum(abs(lower), abs(upper))
        # As a rule this is a product that the solver has anyway, which spares a copy of the matrix.
        coupled = loops.when(
            ~self._submodular() | (reach > upper).any(),
            lambda: self.coupling.map(abs).dot(reach),
            otherwise=-self.coupling.dot(upper),
        )
        return coupled + abs(self.diagonal) * reach + abs(self.h)

    def _excess_curvature(self) -> Array:
        """Return an `s` for which `H - diag(s)` has no positive eigenvalue. It errs upwards."""
        row_sums = self.coupling.map(abs).dot(jnp.ones_like(self.h))
        margin = rounding(self.h) * (row_sums + abs(self.diagonal))
        dominant = self.diagonal + row_sums + margin
        if self.size > _LARGEST_EIGENPROBLEM:
            return dominant
        H = jnp.nan_to_num(self.coupling.to_dense() + jnp.diag(self.diagonal))
        largest = jnp.linalg.eigvalsh(H)[-1] + margin.max()
        return jnp.where(jnp.maximum(dominant, 0).mean() <= largest, dominant, largest)


@jax.custom_jvp
def _half_form(symmetric: Matrix, x: Array) -> Array:
    """Return `x'Sx/2`. Its gradient reuses the product, where autodiff would take a second."""
    return dot(x, symmetric.dot(x)) / 2


@_half_form.defjvp
def _half_form_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (symmetric, x), (change, move) = primals, tangents
    product = symmetric.dot(x)
    through_data = dot(x, symmetric.replace(values=change.values).dot(x)) / 2
    return dot(x, product) / 2, dot(move, product) + through_data


def quadratic(H: Any, h: Any, c: Any = 0.0) -> Objective:
    """Return `f(x) = x'Hx/2 + h'x + c`.

    It is submodular when no off-diagonal entry of `H` is positive, and DR-submodular when no
    entry is. A step along a coordinate is exact, and costs one row.

    Args:
        H: A square matrix, dense or sparse. If it is asymmetric, its symmetric part counts.
        h: The linear coefficients.
        c: The constant.

    Example:
        >>> f = quadratic([[0, -2], [-2, 0]], [3, 1])
        >>> float(f(jnp.ones(2)))
        2.0
    """
    dtype = float_type(H, h, c)
    coupling, diagonal = as_symmetric("H", H, dtype)
    h, c = as_array("h", h, dtype, diagonal.shape), as_array("c", c, dtype, ())
    return checked(Quadratic(coupling, diagonal, h, c))


def graph_cut(weights: Any) -> Objective:
    """Return the expected weight of a cut that puts node `i` on one side with probability `x_i`.

    This is the multilinear extension of the cut function: the sum over edges of
    `w_ij (x_i (1 - x_j) + x_j (1 - x_i))`. It is DR-submodular when no weight is negative.

    Args:
        weights: A symmetric adjacency matrix, dense or sparse. Its diagonal is ignored.

    Example:
        >>> triangle = graph_cut([[0, 1, 1], [1, 0, 1], [1, 1, 0]])
        >>> float(triangle(jnp.array([1.0, 0.0, 0.0])))
        2.0
    """
    edges, loops = as_symmetric("weights", weights, float_type(weights), strict=True)
    degrees, zero = edges.dot(jnp.ones_like(loops)), jnp.zeros((), loops.dtype)
    return checked(Quadratic(edges.map(lambda w: -2 * w), jnp.zeros_like(loops), degrees, zero))
