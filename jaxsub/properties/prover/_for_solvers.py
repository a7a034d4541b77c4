"""What the solvers take from the prover: facts that bounds may rest on, and ranges."""

import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsub._jax.flags import both
from jaxsub._jax.types import PyTree, is_traced
from jaxsub.numerics.intervals.interval import Interval
from jaxsub.properties._facts import Fact, Facts
from jaxsub.properties.prover._prove import derive

NOTHING_PROVED = Facts(*[Fact()] * 4)


class _TracedError(Exception):
    """Carries facts that must not be cached, as the function closes over traced data."""


def proved_facts(f: Callable[[Array], PyTree], lower: Array, upper: Array) -> Facts:
    """Return what can be proved of a callable pytree on a box.

    As with `jax.jit`, a function that holds no arrays is its own key to a cache.
    """
    leaves, function = jax.tree.flatten(f)
    if leaves or is_traced((lower, upper)):
        return _facts(f, lower, upper)[0]
    box = np.stack([np.asarray(lower), np.asarray(upper)])
    try:
        return _cached(function, box.tobytes(), box.dtype, jax.dtypes.canonicalize_dtype(float))
    except _TracedError as error:
        return error.args[0]


@functools.lru_cache(maxsize=64)
def _cached(function: PyTree, box: bytes, dtype: np.dtype, default_dtype: Hashable) -> Facts:
    facts, traced = _facts(function.unflatten([]), *np.frombuffer(box, dtype).reshape(2, -1))
    if traced:
        raise _TracedError(facts)
    return facts


def _facts(f: Callable[[Array], PyTree], lower: Array, upper: Array) -> tuple[Facts, bool]:
    derivation = derive(f, lower, upper)
    proved = derivation.proved
    if not derivation.true_gradients:  # The bounds that need these two are made of tangents.
        proved = proved._replace(dr_submodular=False, concave=False)
    return Facts(*(Fact(holds=both(flag)) for flag in proved)), derivation.traced  # type: ignore[arg-type]


def value_range(f: Callable[[Array], PyTree], lower: Array, upper: Array) -> Interval:
    """Enclose `f` on a traced box of any size. An operation without a rule gives all numbers."""
    derivation = derive(f, lower, upper)
    known = derivation.known[derivation.output]
    low, high = (jnp.asarray(end, lower.dtype) for end in (known.range.low, known.range.high))
    return Interval(
        jnp.where(known.finite, low, -jnp.inf), jnp.where(known.finite, high, jnp.inf)
    ).widened(0)
