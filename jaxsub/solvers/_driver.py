"""What all solvers share: preparing the problem, the scan, and judging the answer."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsub.constraints import Constraint
from jaxsub.numerics import loops
from jaxsub.numerics.arrays import Flag, float_type, is_float, require, rounding
from jaxsub.numerics.pytree import is_valid
from jaxsub.objectives import Objective, as_objective
from jaxsub.solvers._arguments import require_constraint
from jaxsub.solvers._result import Result, Status

Function = Callable[[Array], Any]
_State = TypeVar("_State")


class Outcome(NamedTuple):
    """A solver's own account of its run, before the driver evaluates and checks the point."""

    method: str | tuple[str, ...]
    x: Array
    history: Array
    upper_bound: Array | float = jnp.inf
    status: Array | int = 0
    oracle_accuracy: Array | None = None
    order: Array | None = None
    which_method: Array | int = 0


def solve(
    run: Callable[..., Outcome], f: Function, constraint: Constraint, *data: Any, **settings: Any
) -> Result:
    """Call `run(f, constraint, *data, **settings)`, compiled once for each shape and setting."""
    require_constraint(constraint)
    return _solve(run, tuple(settings.items()), as_objective(f), constraint, data)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(
    run: Callable[..., Outcome], settings: Any, f: Objective, constraint: Constraint, data: Any
) -> Result:
    f, constraint = prepare(f, constraint, data)
    fixed, constraint, data = lax.stop_gradient((f, constraint, data))
    outcome = run(fixed, constraint, *data, **dict(settings))
    x, history = lax.stop_gradient((outcome.x, outcome.history))
    bound: Any = outcome.upper_bound
    value = f(x)

    # A value near 0 may be the difference of large terms, of which the start shows the scale.
    start = jnp.nan_to_num(abs(fixed(constraint.lower)), posinf=0)
    sizes = fixed.magnitude(constraint.lower, constraint.upper) + abs(bound) + start
    bound = lax.stop_gradient(bound + rounding(x) * sizes)
    overshoot = lax.stop_gradient(value - bound > rounding(x) ** 0.5 * sizes)
    status = worst(
        outcome.status,
        fault(Status.ORACLE_LIMIT, constraint.contains(x)),
        fault(Status.VIOLATED_ASSUMPTION, ~overshoot | f.sampled),
        fault(Status.NON_FINITE, jnp.isfinite(value) & jnp.isfinite(x).all()),
        fault(Status.INVALID_PROBLEM, is_valid(fixed) & is_valid(constraint)),
    )
    proved = (status <= Status.ORACLE_LIMIT) & jnp.isfinite(bound) & (not f.sampled)
    return Result(
        x=x,
        value=value,
        upper_bound=jnp.where(proved, jnp.maximum(bound, lax.stop_gradient(value)), jnp.inf),
        status=status,
        history=history,
        oracle_accuracy=lax.stop_gradient(outcome.oracle_accuracy),
        order=outcome.order,
        _method=jnp.asarray(outcome.which_method, jnp.int32),
        _methods=(outcome.method,) if isinstance(outcome.method, str) else outcome.method,
    )


def prepare(f: Function, constraint: Constraint, data: Any = ()) -> tuple[Objective, Any]:
    """Make `f` an objective, check that it fits the set, and give both one float type."""
    require_constraint(constraint)
    objective, shape = as_objective(f), jnp.shape(constraint.lower)
    require(
        len(shape) == 1,
        f"The constraint's `lower` has shape {shape}. Use `vmap` or `solve_batch` for a stack.",
    )
    require(
        objective.size in (None, shape[0]),
        f"`f` has {objective.size} variables, but the constraint has {shape[0]}.",
    )
    point = jax.ShapeDtypeStruct(shape, float_type(objective, constraint))
    value = jax.eval_shape(lambda x: objective(x), point)
    require(value.shape == (), f"`f` must return a scalar, but returned shape {value.shape}.")
    dtype = float_type(point, value)
    objective, constraint = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype) if is_float(leaf) else leaf, (objective, constraint)
    )
    # Inside `shard_map`, the gradient at a point that is alike on all devices is summed over them.
    vary = loops.varying_with(lambda: (objective(constraint.lower), constraint, data))
    return objective, vary(constraint)


def run_steps(
    step: Callable[..., tuple[_State, Any]],
    f: Objective,
    constraint: Constraint,
    state: _State,
    *inputs: Any,
    length: int | None = None,
) -> tuple[_State, Any]:
    """Scan `step(f, constraint, state, *input)`. Return the last state and the stacked infos."""
    return loops.scan(lambda now, each: step(f, constraint, now, *each), state, inputs, length)


def fault(status: Status, fine: Flag | None) -> Array:
    """Return `status` unless all is `fine`. `None`, which nobody has decided, counts as fine."""
    return jnp.where(jnp.all(True if fine is None else fine), 0, jnp.int32(status))


def worst(*statuses: Array | int) -> Array:
    """Return the gravest of some statuses, or arrays of them."""
    return jnp.stack([jnp.asarray(each, jnp.int32).max(initial=0) for each in statuses]).max()
