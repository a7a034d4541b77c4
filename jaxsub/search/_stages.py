"""Running the same stages one by one on concrete data, and as one program on traced data.

Each stage is a compiled function. The code between them branches with `loops.when` and repeats with
`each`, which Python decides if it can. So concrete data compile only the stages that they run.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsub._jax import loops
from jaxsub._jax.compiling import FEW_RUNS, compiled, expecting_runs
from jaxsub._jax.host import namespace, on_host
from jaxsub._jax.types import PyTree, is_traced
from jaxsub.constraints import Constraint
from jaxsub.objectives import Objective
from jaxsub.properties import Facts, Trust
from jaxsub.solvers.core.driver import Outcome, solve_in_stages
from jaxsub.solvers.core.result import Result

_T = TypeVar("_T")


def run_stages(
    run: Callable[..., Outcome],
    f: Objective,
    constraint: Constraint,
    *data: PyTree,
    **settings: Hashable,
) -> Result:
    """Solve by the stages that `run` calls, and compile them for a short wait."""
    with expecting_runs(FEW_RUNS):
        return solve_in_stages(run, f, constraint, *data, **settings)


class Problem(NamedTuple):
    """A prepared problem, and what is known about it.

    Attributes:
        f: The objective.
        constraint: The set.
        outer: The slightly larger set, in the least box, on which bounds are proved.
        facts: What may be counted on, in the set's box.
        refuted: The assumptions that were seen to fail.
    """

    f: Objective
    constraint: Constraint
    outer: Constraint
    facts: Facts
    refuted: Trust


@compiled()
def value_at(f: Objective, x: Array) -> Array:
    """Evaluate `f`, by one program that all the stages share."""
    return f(x)


def each(body: Callable[[_T, PyTree], _T], start: _T, inputs: PyTree, problem: PyTree) -> _T:
    """Chain `body(carry, item)` over the rows of `inputs`: by a scan if traced, else in Python."""
    if is_traced((start, inputs, problem)):
        return loops.scan(lambda carry, item: (body(carry, item), None), start, inputs)[0]
    for item in zip(*jax.device_get(inputs), strict=True):
        start = body(start, item)
    return start


def values_at(f: Objective, points: list[Array]) -> Array:
    """Evaluate `f` at several points, with one copy of its code."""
    if is_traced((f, points)):
        return lax.map(lambda x: f(x), jnp.stack(points))
    values = on_host([value_at(f, x) for x in points])
    return namespace(values).stack(values)
