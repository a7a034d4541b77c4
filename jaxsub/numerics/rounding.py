"""Every allowance for rounding, and the sums that keep them small.

An *allowance* is a worst case, and proofs rest on it. A *tolerance* is a typical error, and only
decides when an iteration stops or a test passes. The manual's page on bounds has the derivations.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxsub.numerics.arrays import dot, segment_sum, take

# A sum is left to XLA, in any order, while its worst error is below this: 128 terms in float32.
_PLAIN_ERROR = 2.0**-16
_BLOCK = 32
# What the few operations around a sum may add to its error, in machine epsilons.
_FEW = 16
# A fixed-point total fills so many of an int32's bits, which leaves two to spare.
_FIXED_BITS = 29


def eps(like: Array) -> float:
    """Return the machine epsilon of an array's type."""
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    """Return the least positive normal number of an array's type. XLA flushes smaller ones to 0."""
    return float(jnp.finfo(like.dtype).tiny)


def tolerance(vector: Array) -> float:
    """Return the typical relative error of a sum with as many terms as `vector` has entries."""
    return eps(vector) * (_FEW + math.sqrt(vector.size))


def allowance(vector: Array) -> float:
    """Return the worst error of `total(vector)` and a few more operations, per `sum(|vector|)`."""
    return _FEW * eps(vector) + total_error(vector.size, vector)


def underflow(like: Array) -> float:
    """Return an absolute allowance for terms that were flushed to 0: `1 / eps` of them."""
    return tiny(like) / eps(like)


def chain_error(count: int, like: Array) -> float:
    """Return the worst relative error of `count` operations in a row, as in a sum in any order."""
    error = count * eps(like) / 2
    return error / (1 - error) if error < 1 else math.inf


def function_error(like: Array, epsilons: int) -> float:
    """Return the relative error of a function like `exp` that errs by `epsilons` in float32."""
    if like.dtype.itemsize < 4:  # Narrower types are computed in float32, and rounded once.
        return eps(like)
    # XLA's `log1p` is off by a hundred epsilons near -0.41 in float64.
    return eps(like) * (epsilons if like.dtype.itemsize == 4 else 256)


def rounded_up(value: Array, error: float | None = None) -> Array:
    """Raise `value` by a relative `error`, by default that of a few operations."""
    error = _FEW * eps(value) if error is None else error
    return value * jnp.where(value > 0, jnp.asarray(1 + error, value.dtype), 1 - error)


def least(*bounds: Array) -> Array:
    """Return the least of some bounds, or arrays of them. One that is not finite proves nothing."""
    together = jnp.concatenate([jnp.ravel(each) for each in bounds])
    return jnp.where(jnp.isfinite(together), together, jnp.inf).min()


def upper_sum(*terms: Array) -> Array:
    """Add a few numbers, or arrays of them, rounding upwards."""
    raised = [rounded_up(term, len(terms) * eps(term)) for term in terms]
    return sum(raised[1:], start=raised[0])


def is_short(count: int, like: Array) -> bool:
    """Return whether a sum of `count` terms is accurate enough in any order."""
    return count * eps(like) <= _PLAIN_ERROR


def total(terms: Array) -> Array:
    """Sum along the last axis, in a tree of blocks if the sum is long.

    Added one by one, a million equal terms all round the same way and lose 1% in float32.
    """
    while not is_short(count := terms.shape[-1], terms):
        # XLA would merge a chain of plain reductions back into one.
        lead, window = terms.ndim - 1, (*[1] * (terms.ndim - 1), _BLOCK)
        padding = (*[(0, 0)] * lead, (0, -count % _BLOCK))
        terms = lax.reduce_window(terms, 0.0, lax.add, window, window, padding)
    return terms.sum(axis=-1)


def total_error(count: int, like: Array) -> float:
    """Return the worst error of `total` on `count` terms, as a share of their absolute sum."""
    depth = 0
    while not is_short(count, like):
        count, depth = -(-count // _BLOCK), depth + _BLOCK
    return chain_error(depth + count, like)


def totals(*vectors: Array) -> Array:
    """Sum vectors of one length in one operation: on short ones, its launch is all the cost."""
    return total(jnp.stack(vectors))


def accurate_dot(a: Array, vector: Array) -> Array:
    """Multiply a vector or a matrix by a vector, with the error of `total`."""
    if is_short(vector.size, vector):
        return dot(a, vector)
    return total(a * jnp.broadcast_to(vector, a.shape))


def fixed_point_unit(size: Array) -> Array:
    """Return a power of 2 in whose multiples a sum of absolute size `size` fits an int32."""
    exponent = jnp.frexp(jnp.where(jnp.isfinite(size), size, 0))[1] - _FIXED_BITS
    return jnp.ldexp(jnp.ones_like(size), jnp.maximum(exponent, jnp.finfo(size.dtype).minexp + 1))


def in_fixed_point(
    add_up: Callable[[Array], Array], terms: Array, term_unit: Array, unit: Array
) -> Array:
    """Return `add_up(terms)` accurately, for sums like a scatter whose order we cannot choose.

    Whole multiples of the unit add up exactly, as integers. Only the remainders are rounded.
    """
    rest, parts = terms / term_unit, []
    for step in _fixed_point_steps(terms.size):
        whole = jnp.where(jnp.isfinite(rest), jnp.round(rest / step), 0)
        parts.append(add_up(whole.astype(jnp.int32)).astype(terms.dtype) * step)
        rest -= whole * step
    # Without this product, XLA would scatter the remainders onto the large total, one by one.
    return sum((part * unit for part in reversed(parts)), start=add_up(rest) * unit)


def remainder_size(num_terms: int) -> float:
    """Return the most, in units, that `in_fixed_point` leaves of a term to be added as a float."""
    return _fixed_point_steps(num_terms)[-1] / 2


def _fixed_point_steps(num_terms: int) -> list[float]:
    """Very many remainders are split again, as finely as their count leaves bits for."""
    bits = num_terms.bit_length()
    return [1.0] if bits <= 14 else [1.0, 2.0 ** min(bits - _FIXED_BITS, 0)]


def segment_total(amounts: Array, segments: Array, count: int, longest: int) -> Array:
    """Add up the `amounts` that share a segment, of which none has more than `longest`."""
    if is_short(longest, amounts):
        return segment_sum(amounts, segments, count)
    unit = lax.stop_gradient(fixed_point_unit(segment_sum(abs(amounts), segments, count)))
    return in_fixed_point(
        lambda terms: segment_sum(terms, segments, count), amounts, take(unit, segments), unit
    )


def segment_total_error(num_terms: int, longest: int, like: Array) -> float:
    """Return the worst error of `segment_total`, as a share of a segment's absolute sum."""
    if is_short(longest, like):
        return chain_error(longest, like)
    remainders = longest * remainder_size(num_terms) * 2.0 ** (1 - _FIXED_BITS)
    return eps(like) * (3 + longest * min(1, remainders))
