"""Evaluating a caller's set function, and testing what they promise about it."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsub._jax.compiling import compiled
from jaxsub.numerics.arrays import take
from jaxsub.numerics.rounding import eps
from jaxsub.properties import Fact

SetFunction = Callable[[Array], Array | float]

_BATCH = 1024
_LARGEST_EXAMINED = 12


def evaluate(F: SetFunction, mask: Callable[[Array], Array], count: int, dtype: DTypeLike) -> Array:
    """Return `F(mask(k))` for each `k` below `count`, in batches of bounded memory."""
    values = lax.map(lambda k: F(mask(k)), jnp.arange(count), batch_size=min(count, _BATCH))
    return values.astype(dtype)


@compiled("n", "dtype", differentiable=True, hot=True)
def tabulate(F: SetFunction, n: int, dtype: DTypeLike) -> Array:
    """Return the values of all sets. Bit `i` of a set's index tells whether it holds item `i`."""
    return evaluate(F, lambda k: (k >> jnp.arange(n)) & 1 == 1, 2**n, dtype)


def tolerance(values: Array) -> Array:
    """Return the rounding to allow in a difference of differences of these values."""
    return 16 * eps(values) * abs(values).max()


@compiled()
def is_submodular(table: Array) -> Array:
    """Test every set and every pair of items."""
    n = table.size.bit_length() - 1
    sets = jnp.arange(table.size, dtype=jnp.int32)

    def worst_with(i: Array) -> Array:
        # With item `i` set aside, the table of its marginal values is half as long.
        rest = sets[: table.size // 2]
        without = (rest >> i << (i + 1)) | (rest & ((1 << i) - 1))
        marginals = take(table, without | (1 << i)) - take(table, without)
        rises = [jnp.diff(marginals.reshape(-1, 2, 2**j), axis=1).max() for j in range(n - 1)]
        return jnp.array(rises, table.dtype).max(initial=0)

    worst = lax.map(worst_with, jnp.arange(n, dtype=jnp.int32))
    return worst.max(initial=0) <= tolerance(table)


def examine(F: SetFunction, n: int, dtype: DTypeLike) -> tuple[Fact, Fact, Array]:
    """Return whether `F` seems submodular, whether it is then monotone, and the size of its values.

    Beyond a few items the first is a spot test: an item must add no more to the items before it
    than to none, and no less than to all the others.
    """
    items = jnp.arange(n)

    def mask(k: Array) -> Array:
        kind, i = jnp.divmod(k, n + 1)
        return jnp.select([kind == 0, kind == 1], [items == i, items < i], items != i)

    values = evaluate(F, mask, 3 * (n + 1), dtype)
    singles, chain, others = values.reshape(3, n + 1)
    first, middle, last = singles[:n] - chain[0], jnp.diff(chain), chain[n] - others[:n]
    slack = tolerance(values)
    if n <= _LARGEST_EXAMINED:
        submodular = Fact.decided(is_submodular(tabulate(F, n, dtype)))
    else:
        passes = ((middle <= first + slack) & (last <= middle + slack)).all()
        submodular = Fact.decided(passes, "submodular")
    return submodular, submodular & Fact.decided((last >= -slack).all()), abs(values).max()
