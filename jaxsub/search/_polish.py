"""The stage that improves each start as far as local moves can, and keeps the best point."""

import numpy as np
from jax import Array

from jaxsub._jax import loops
from jaxsub._jax.flags import both, negated
from jaxsub._jax.host import bookkeeping, namespace, on_host
from jaxsub._jax.types import Flag, PyTree
from jaxsub.objectives import Objective
from jaxsub.search._stages import Problem, each, value_at
from jaxsub.search.local.exchange import exchange
from jaxsub.search.local.secants import secant_ascent
from jaxsub.solvers.coordinate_ascent import coordinate_ascent
from jaxsub.solvers.core.ascent import Summit, climb

_SWEEPS = 20
# Under linear constraints: a climb, and then so many rounds of exchanges that each end in another.
_EXCHANGE_ROUNDS = 3


def polish(problem: Problem, starts: Array, wanted: Array, leaping: Array, effort: int) -> Summit:
    """Polish the `wanted` starts. Only those that are `leaping` get exchanges, which are dear."""
    f, constraint = problem.f, problem.constraint

    def visit(best: Summit, item: tuple[Array, Array, Array]) -> Summit:
        x, wanted, leaps = item
        return loops.when(wanted, lambda: _better(best, _polish(problem, x, leaps, effort)), best)

    # Any polished start beats this, even one that rounding has put below the feasible point.
    x = constraint.feasible_point()
    nothing = Summit(x, np.full((), -np.inf, x.dtype), x, np.bool_(not f.smooth))  # type: ignore[arg-type]
    return each(visit, nothing, (starts, wanted, leaping), problem)


def _polish(problem: Problem, x: Array, leaps: Flag, effort: int) -> Summit:
    """Make moves that leap over dips, and follow the gradient to the top."""
    f, constraint = problem.f, problem.constraint

    def finish(x: Array) -> Summit:
        return climb(f, constraint, x, effort) if f.smooth else _as_it_is(f, x)

    if constraint.is_box:
        return finish(coordinate_ascent(f, constraint, start=x, num_sweeps=_SWEEPS * effort).x)
    if constraint.linear_rows() is None or constraint.down_closure() is None:
        return finish(x if f.smooth else secant_ascent(f, constraint, x, effort))

    def one_round(carry: tuple[Summit, Flag], item: PyTree) -> tuple[Summit, Flag]:
        (summit, moved), (first,) = carry, item
        x, moved = loops.when(
            both(leaps, moved, negated(first)),
            lambda: exchange(f, constraint, summit.x, effort),
            (summit.x, first),
        )
        return loops.when(moved, lambda: finish(x), summit), moved

    firsts = np.arange(1 + (_EXCHANGE_ROUNDS if f.smooth else 1)) == 0
    start: tuple[Summit, Flag] = _as_it_is(f, x), np.True_
    return each(one_round, start, (firsts,), problem)[0]


def _as_it_is(f: Objective, x: Array) -> Summit:
    value = on_host(value_at(f, x))
    value = namespace(value).where(value == value, value, -np.inf)
    return Summit(x, value, x, np.bool_(not f.smooth))  # type: ignore[arg-type]


@bookkeeping
def _better(old: Summit, new: Summit) -> Summit:
    return loops.select(
        (new.value > old.value) | ~old.has_slopes & (new.value == old.value), new, old
    )
