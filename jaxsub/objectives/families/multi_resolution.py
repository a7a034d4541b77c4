"""Scores for items, from which a threshold cuts a summary of any length."""

import jax.numpy as jnp
from jax import Array

from jaxsub._inputs.checks import Numbers, as_array, float_type, require
from jaxsub.numerics.matrices.convert import MatrixLike, as_matrix, as_symmetric
from jaxsub.objectives.families._curve import as_curve
from jaxsub.objectives.families.blocks import Separable
from jaxsub.objectives.families.quadratic import Quadratic
from jaxsub.objectives.protocol import Objective, ScalarFunction
from jaxsub.properties import Properties


def multi_resolution(similarity: MatrixLike, phi: ScalarFunction = jnp.log1p) -> Objective:
    """Return how well the scores `x` represent the items, less their redundancy.

    `f(x) = sum_ij s_ij phi(x_j) - sum_ij s_ij x_i x_j`

    It is DR-submodular when no similarity is negative, and monotone only on a small box. A step
    along a coordinate costs one row. `summaries` turns scores into sets. Use a budget: with a
    symmetric, positive semidefinite similarity, equal scores are optimal on a cube.

    Args:
        similarity: A square matrix, dense or sparse. It need not be symmetric.
        phi: A concave function of one number. If concavity cannot be proved, it is assumed.

    Examples:
        >>> f = multi_resolution([[1, 0.5], [0.5, 1]], phi=jnp.sqrt)
        >>> float(f(jnp.array([1.0, 0.0])))
        0.5
    """
    dtype = float_type(similarity, phi)
    coupling, diagonal = as_symmetric("similarity", similarity, dtype)
    zeros = jnp.zeros(diagonal.shape, dtype)
    redundancy = Quadratic(coupling.map(lambda s: -2 * s), -2 * diagonal, zeros, zeros.sum())
    represented = as_matrix("similarity", similarity, dtype).transposed_dot(zeros + 1)
    shape = Properties(monotone=False, concave=True)
    return Separable(as_curve("phi", phi, dtype), represented, shape) + redundancy


def summaries(scores: Numbers, thresholds: Numbers) -> Array:
    """Return, for each threshold, the mask of the items whose score is at least that.

    The summaries are nested: a higher threshold keeps part of what a lower one keeps.

    Args:
        scores: A vector, such as the `x` that maximises `multi_resolution`.
        thresholds: A number or an array. The result has its shape, and then an axis of items.

    Examples:
        >>> summaries([0.2, 0.9, 0.5], [0.8, 0.5]).tolist()
        [[False, True, False], [False, True, True]]
    """
    dtype = float_type(scores, thresholds)
    scores = as_array("scores", scores, dtype)
    require(scores.ndim == 1, f"`scores` must be a vector, but has shape {scores.shape}.")
    thresholds = as_array("thresholds", thresholds, dtype, infinite=True)
    return (scores[None] >= thresholds.reshape(-1, 1)).reshape(*thresholds.shape, scores.size)
