"""A general down-closed polytope."""

import jax.numpy as jnp
from jax import Array

from jaxsub._inputs.checks import Numbers, as_array, float_type
from jaxsub._inputs.shapes import flatten_arguments
from jaxsub._jax.types import PyTree
from jaxsub.constraints._packing import FirstOrder, Packing, validated
from jaxsub.numerics.lp import simplex
from jaxsub.numerics.lp.packing_set import Solution
from jaxsub.numerics.matrices.convert import MatrixLike, as_matrix
from jaxsub.numerics.matrices.matrix import Dense

# Up to this many entries, a tableau is small, and exact pivots beat first-order steps.
_SMALL = 2**16


class DensePolytope(Packing):
    """A packing set whose LP is solved exactly, by the simplex method."""

    def _start(self) -> simplex.State:
        return simplex.init(self._region())

    def _solve(self, c: Array, state: simplex.State) -> tuple[Solution, simplex.State]:
        return simplex.solve(state, c)


def polytope(
    A: MatrixLike, b: Numbers, upper: PyTree, lower: PyTree = 0.0, *, tolerance: Numbers = 1e-3
) -> Packing:
    """Return the set `A x <= b`, `lower <= x <= upper`.

    A dense `A`, or a sparse one of at most 65,536 positions, gets an exact simplex method. A
    larger sparse one stays sparse and gets a first-order method. Both start from their last answer.

    Args:
        A: A non-negative matrix, dense or sparse.
        b: The right-hand side, at least `A @ lower`. A row for which it is infinite is ignored.
        upper: The upper bounds. An infinite one is replaced by what the rows allow.
        lower: The lower bounds. Either may be an array or pytree that shapes the points. The
            columns of `A` then follow `jax.flatten_util.ravel_pytree`.
        tolerance: The first-order method stops once it has proved that its point is within this
            fraction of the optimum.

    Examples:
        >>> triangle = polytope([[1, 2]], b=2, upper=jnp.inf)
        >>> triangle.upper.tolist()
        [2.0, 1.0]
    """
    dtype = float_type(A, b, upper, lower)
    shape, (upper, lower) = flatten_arguments(dtype, upper=upper, lower=lower)
    rows = as_matrix("A", A, dtype)
    m, n = rows.shape
    b = as_array("b", b, dtype, (m,), infinite=True)
    lower = as_array("lower", lower, dtype, (n,))
    upper = as_array("upper", upper, dtype, (n,), infinite=True)
    tolerance = as_array("tolerance", tolerance, dtype, ())
    if m == 0:  # The simplex method needs a row, so it gets one that restricts nothing.
        rows, b = Dense(jnp.zeros((1, n), dtype)), jnp.zeros(1, dtype)
    if isinstance(rows, Dense) or m * n <= _SMALL:
        return validated(DensePolytope(lower, upper, Dense(rows.to_dense()), b, point_shape=shape))
    return validated(FirstOrder(lower, upper, rows, b, tolerance, point_shape=shape))
