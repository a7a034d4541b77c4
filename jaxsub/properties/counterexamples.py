"""A cheap search for evidence against each property, which can be traced.

Only values decide, and only by more than their rounding. So a true property is never refuted.
`jaxsub.check` searches far harder, on the host.
"""

from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsub._jax import loops
from jaxsub._jax.compiling import compiled
from jaxsub._jax.flags import both, choose, either
from jaxsub._jax.types import PyTree
from jaxsub.numerics.arrays import ratio, scrambled
from jaxsub.numerics.intervals.interval import Enclosure, Interval, as_interval
from jaxsub.numerics.line_search import between, inward
from jaxsub.numerics.rounding import eps
from jaxsub.properties._facts import Facts, Trust, trust_in
from jaxsub.properties._names import Properties

_MOST_TRIALS, _LEAST_TRIALS = 128, 32
# Large problems get fewer trials, so that all of them together move about this many coordinates.
_WORK = 2**22
# The step sizes span so many decades of the box's width.
_DECADES = 6
_NUM_LEADS = 4


class _Function(Protocol):
    """The part of an objective that the tests use."""

    @property
    def smooth(self) -> bool: ...

    def __call__(self, x: Array) -> Array: ...

    def enclose(self, x: Enclosure) -> Interval: ...


def without_refuted(
    f: _Function, facts: Facts, lower: Array, upper: Array, effort: int, integer: bool = False
) -> tuple[Facts, Trust]:
    """Search a box, or only its integer points, for evidence against the assumed facts.

    Returns:
        The facts without all that rests on a failed assumption, and the properties that failed.
    """
    if not any(fact.needs_testing for fact in facts):
        return facts, 0

    def search() -> Properties:
        if integer:
            return _integer_counterexamples(f, lower, upper, effort)
        curved = either(facts.concave.assumed, facts.dr_submodular.assumed) is not False
        return counterexamples(f, lower, upper, effort, curved and f.smooth)

    any_assumed = either(*(fact.assumed for fact in facts))
    failures: PyTree = loops.when(any_assumed, search, Properties(*[False] * 4))
    failed: Trust = 0
    withdrawn: Trust = 0
    for name, fact, fails in zip(facts._fields, facts, failures, strict=True):
        failed |= choose(both(fact.assumed, fails), trust_in(name), 0)
        withdrawn |= choose(both(fact.assumed, fails), fact.trust, 0)
    # Name the user's own assumptions if they failed, and otherwise their consequences that did.
    return facts.without(withdrawn), choose((failed & withdrawn) != 0, failed & withdrawn, failed)


@compiled("effort", "with_gradients")
def counterexamples(
    f: _Function, lower: Array, upper: Array, effort: int, with_gradients: bool
) -> Properties:
    """Return which properties `f` was seen to lack on the box.

    A trial takes a point `a`, raises some coordinates to reach `b`, others to reach `c`, and both
    to reach `d`. Half the trials raise just one coordinate to `b`, since the curvature along it
    can hide among that of others.
    """
    n, dtype = lower.size, lower.dtype
    count = effort * int(np.clip(_WORK // n, _LEAST_TRIALS, _MOST_TRIALS))
    places, trials = jnp.arange(n, dtype=jnp.int32), jnp.arange(count, dtype=jnp.int32)
    # Each coordinate gets its turn, as far as the trials go.
    chosen = (trials // 2 * max(2 * n // count, 1) + trials // (2 * n)) % n
    sizes = 10 ** (-_DECADES * scrambled(trials, 0, dtype) ** 3)
    if with_gradients and n > count // 16:
        leads, reaches = _leads(f, lower, upper)
        rows = slice(0, 4 * leads.size, 4)
        chosen, sizes = chosen.at[rows].set(leads.astype(jnp.int32)), sizes.at[rows].set(reaches)

    def trial(item: tuple[Array, Array, Array]) -> Properties:
        k, i, size = item
        height, length, side = (scrambled(places, 4 * k + j, dtype) for j in (1, 2, 3))
        single, from_lower = k % 2 == 0, k % 4 < 2
        step = size * jnp.where(single & (places == i), 1, length)
        # At `lower` the value is small as a rule, so that rounding hides least.
        share = jnp.where(from_lower, 0, height * jnp.where(k % 8 < 4, 1 - step, size * (1 - step)))
        a, d = between(lower, upper, share), between(lower, upper, share + step)
        first = jnp.where(single, places == i, side < 0.5)
        b, c = jnp.where(first, d, a), jnp.where(first, a, d)
        return _failures(f, a, b, c, d)

    return Properties(*(each.any() for each in lax.map(trial, (trials, chosen, sizes))))


@compiled("effort")
def _integer_counterexamples(f: _Function, lower: Array, upper: Array, effort: int) -> Properties:
    """Return which properties `f` was seen to lack on the integer points of the box."""
    n, dtype, width = lower.size, lower.dtype, upper - lower
    count = effort * int(np.clip(_WORK // n, _LEAST_TRIALS, _MOST_TRIALS))
    places = jnp.arange(n, dtype=jnp.int32)

    def trial(k: Array) -> Properties:
        height, length, side, used = (scrambled(places, 5 * k + j, dtype) for j in range(4))
        # Points of all densities take their turns, since few items are chosen as a rule.
        density = jnp.asarray(min(2 / n, 1), dtype) ** scrambled(k, 4, dtype)
        own = places == (k // 2 * max(2 * n // count, 1)) % n
        a = lower + jnp.where((used < density) & ~own, jnp.floor(height * (width + 1)), 0)
        a = jnp.minimum(a, upper)
        rise = jnp.where(own | (side < density), jnp.ceil(length * (upper - a)), 0)
        first = own | (k % 2 == 1) & (side < density / 2)
        b, c, d = a + jnp.where(first, rise, 0), a + jnp.where(first, 0, rise), a + rise
        # Three evenly spaced points along one coordinate show its curvature.
        half = jnp.where(own, jnp.floor(rise / 2), 0)
        points = jnp.stack([a, b, c, d, a + half, a + 2 * half])
        low, high = lax.map(lambda x: f.enclose(x), points)
        complements, sags = low[0] + low[3] > high[1] + high[2], low[0] + low[5] > 2 * high[4]
        falls = (low[0] > high).any() | (low[:3] > high[3]).any()
        return Properties(complements, complements | sags, falls, sags)

    found = lax.map(trial, jnp.arange(count, dtype=jnp.int32))
    return Properties(*(each.any() for each in found))


def _failures(f: _Function, a: Array, b: Array, c: Array, d: Array) -> Properties:
    points = [*map(as_interval, (a, b, c, d)), _midpoint(a, b), _midpoint(b, c)]
    stack = Interval(*map(jnp.stack, zip(*points, strict=True)))
    low, high = lax.map(lambda x: f.enclose(x), stack)
    _, B, C, D, AB, BC = high
    complements, sags = low[0] + low[3] > B + C, low[0] + low[1] > 2 * AB
    return Properties(
        submodular=complements,
        dr_submodular=complements | sags,
        monotone=(low[0] > high).any() | (low > D).any() | (low[4] > B),
        concave=sags | (low[1] + low[2] > 2 * BC),
    )


def _midpoint(a: Array, b: Array) -> Interval:
    near = Interval.around(a / 2 + b / 2, eps(a) * (abs(a) + abs(b)))
    least, most = jnp.minimum(a, b), jnp.maximum(a, b)
    return Interval(*(jnp.clip(end, least, most) for end in near))


def _leads(f: _Function, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the coordinates whose slopes grow most along the diagonal, and how far they grow."""
    shares = jnp.asarray(np.geomspace(10.0**-_DECADES, 1, 2 * _DECADES + 1), lower.dtype)

    def slopes(share: Array) -> Array:
        return jax.grad(f)(inward(between(lower, upper, share), lower, upper))

    gradients = lax.map(slopes, shares)
    growth = ratio(jnp.diff(gradients, axis=0), abs(gradients).max(axis=0)[None])
    growth = jnp.where(upper > lower, 1, 0).astype(lower.dtype)[None] * jnp.nan_to_num(growth)
    leads = lax.top_k(growth.max(axis=0), min(_NUM_LEADS, lower.size))[1]
    steepest = growth[:, leads].argmax(axis=0)
    return jnp.tile(leads, 2), jnp.concatenate([shares[steepest], shares[steepest + 1]])
