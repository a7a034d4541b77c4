"""Which of the guaranteed methods `maximize` runs, for each class of problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsub.constraints import Constraint
from jaxsub.constraints._box import Box
from jaxsub.constraints._packing import Packing
from jaxsub.constraints._partition import Partition
from jaxsub.numerics import loops
from jaxsub.numerics.arrays import Flag
from jaxsub.objectives import Objective
from jaxsub.solvers._knowledge import both, either, negated
from jaxsub.solvers._result import Result, Status
from jaxsub.solvers.bi_greedy import bi_greedy
from jaxsub.solvers.budget_greedy import budget_greedy
from jaxsub.solvers.double_greedy import double_greedy
from jaxsub.solvers.dr_double_greedy import dr_double_greedy
from jaxsub.solvers.frank_wolfe import frank_wolfe
from jaxsub.solvers.shrunken_frank_wolfe import shrunken_frank_wolfe

# Budget greedy's time grows as the square of the size. Up to here it is always worth a try.
_SMALL = 100


class Attempt(NamedTuple):
    """A method's part in `maximize`.

    Attributes:
        name: What the result calls it.
        guaranteed: Whether its assumptions hold.
        ran: Whether it was run. If not, its point is `lower`.
        x: Its point.
        bound: What it proved, or `inf`.
        status: Its fault, if its assumptions were meant to hold.
    """

    name: str
    guaranteed: Flag
    ran: Flag
    x: Array
    bound: Array
    status: Array | int = 0


def plan(f: Objective, constraint: Constraint, known: Any, key: Array) -> list[Attempt]:
    """Run the methods that suit the `known` properties. The best guarantee comes first."""
    lower, unknown = constraint.lower, jnp.full((), jnp.inf, constraint.lower.dtype)

    def attempt(
        name: str, holds: Flag, solver: Callable[[], Result], anyway: Flag = False
    ) -> Attempt:
        def run() -> tuple[Array, Array, Array]:
            result = solver()
            return result.x, result.upper_bound, result.status

        ran = either(holds, anyway)
        x, bound, status = loops.when(ran, run, (lower, unknown, jnp.int32(0)))
        bound = jnp.where(holds, bound, unknown)
        # An inexact oracle costs this one start some value, but harms neither point nor bound.
        counts = both(holds, status != Status.ORACLE_LIMIT)
        return Attempt(name, holds, ran, x, bound, jnp.where(counts, status, 0))

    dr, concave = both(known.dr_submodular, f.smooth), both(known.concave, f.smooth)
    if isinstance(constraint, Box):
        box, falls = constraint, negated(known.monotone)
        merely = both(known.submodular, negated(dr), falls)
        return [
            Attempt("the top corner, as f is monotone", known.monotone, False, box.upper, unknown),
            Attempt("local search, as f is concave", concave, concave, lower, unknown),
            attempt("DR-DoubleGreedy, polished", both(dr, falls), lambda: dr_double_greedy(f, box)),
            attempt("bi-greedy, polished", merely, lambda: bi_greedy(f, box, key=key)),
            attempt(
                "DoubleGreedy, polished",
                both(known.submodular, falls),
                lambda: double_greedy(f, box),
                anyway=falls,
            ),
        ]

    rising = both(dr, known.monotone)
    attempts = [
        attempt("Frank-Wolfe, polished", rising, lambda: frank_wolfe(f, constraint)),
        Attempt(
            "local search, as f is concave", concave, both(concave, negated(rising)), lower, unknown
        ),
        attempt(
            "shrunken Frank-Wolfe, polished",
            both(dr, negated(known.monotone)),
            lambda: shrunken_frank_wolfe(f, constraint),
        ),
    ]
    if not isinstance(constraint, Packing):
        return attempts
    needed = negated(either(dr, concave))
    proved = f.smooth and isinstance(constraint, Partition) and constraint.b.size == 1
    greedy = attempt(
        "budget greedy, polished" if proved else "budget greedy, with no guaranteed ratio",
        both(needed, known.monotone, known.submodular),
        lambda: budget_greedy(f, constraint),
        anyway=both(needed, not f.smooth or lower.size <= _SMALL),
    )
    return [*attempts, greedy]
