"""Projected gradient ascent with any optax optimiser: the paper's ProjGrad baseline."""

import inspect
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial

from jaxsub._inputs.checks import as_array, float_type, require, require_count
from jaxsub._inputs.functions import as_pytree
from jaxsub._jax.snapshots import take_snapshot
from jaxsub._jax.types import PyTree
from jaxsub.constraints import Constraint, OracleState
from jaxsub.numerics.arrays import ratio
from jaxsub.numerics.rounding import eps
from jaxsub.objectives import Objective, ScalarFunction
from jaxsub.solvers.core.driver import Outcome, run_steps, solve
from jaxsub.solvers.core.preparation import prepare, public_step
from jaxsub.solvers.core.result import Result, status_from

__all__ = ["Info", "State", "init", "projected_ascent", "step"]

Optimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps | optax.ScalarOrSchedule


class State(NamedTuple):
    """The point, the optimiser's state, and the projection's."""

    x: Array
    optimizer: optax.OptState
    projection: OracleState


class Info(NamedTuple):
    """The value at the point that a step left, and a `Status` code."""

    value: Array
    status: Array


def init(f: ScalarFunction, constraint: Constraint, optimizer: Optimizer) -> State:
    """Start at the set's feasible point, which is `lower` if it is down-closed."""
    _, constraint = prepare(f, constraint)
    x = constraint.feasible_point()
    return State(x, _as_optax(optimizer).init(x), constraint.projection_state())


@public_step
def step(
    f: Objective, constraint: Constraint, state: State, optimizer: Optimizer
) -> tuple[State, Info]:
    """Let the optimiser take a step down `-f`, and project."""
    return _ascend(f, constraint, state, optimizer, *jax.value_and_grad(f)(state.x))


def _ascend(
    f: Objective,
    constraint: Constraint,
    state: State,
    optimizer: Optimizer,
    value: Array,
    gradient: Array,
) -> tuple[State, Info]:
    try:
        updates, inner = _as_optax(optimizer).update(
            -gradient,
            state.optimizer,
            state.x,
            value=-value,
            grad=-gradient,
            value_fn=lambda x: -f(_project(constraint, x, state.projection)),
        )
    except (AttributeError, TypeError) as error:
        raise ValueError(
            "`optimizer` must work on one vector, given only `value`, `grad` and `value_fn`. That "
            "rules out `optax.lookahead`, which keeps two sets of parameters, and those that need "
            f"more, such as `optax.contrib.sophia` and opaque `sam`. This one failed with: {error}"
        ) from error
    target = optax.apply_updates(state.x, updates)
    (x, converged), projection = constraint.warm_project(target, state.projection)
    inner = jax.tree.map(
        lambda new, old: jnp.asarray(new, jnp.result_type(old)), inner, state.optimizer
    )
    status = status_from(converged=converged, finite=jnp.isfinite(target))
    return State(x, inner, projection), Info(value, status)


@jax.custom_vjp
def _project(constraint: Constraint, x: Array, state: OracleState) -> Array:
    """Project, in a way that line searches can differentiate."""
    return constraint.warm_project(x, state)[0].point


def _project_forward(constraint: Constraint, x: Array, state: OracleState) -> tuple[Array, PyTree]:
    (point, _), state = constraint.warm_project(x, state)
    return point, (constraint, x, state, point)


def _project_backward(saved: PyTree, cotangent: Array) -> tuple[None, Array, None]:
    # A projection's Jacobian is symmetric, so a forward difference gives this product too.
    constraint, x, state, point = saved
    nudge = eps(x) ** (1 / 3) * (constraint.upper - constraint.lower).max()
    size = ratio(nudge, abs(cotangent).max())
    return None, -ratio(_project(constraint, x - size * cotangent, state) - point, size), None


_project.defvjp(_project_forward, _project_backward)


def _is_optimizer(candidate: object) -> bool:
    """Some of optax's optimisers, such as `MultiSteps`, are no `GradientTransformation`."""
    return all(callable(getattr(candidate, name, None)) for name in ("init", "update"))


def _as_optax(optimizer: Optimizer) -> optax.GradientTransformationExtraArgs:
    if not _is_optimizer(optimizer):
        return optax.with_extra_args_support(optax.sgd(optimizer))
    return optax.with_extra_args_support(_as_transformation(optimizer))


def _as_transformation(optimizer: Optimizer) -> optax.GradientTransformation:
    if isinstance(optimizer, optax.GradientTransformation):
        return optimizer
    parameters = inspect.signature(optimizer.update).parameters.values()
    takes_more = any(each.kind is each.VAR_KEYWORD for each in parameters)
    kind = optax.GradientTransformationExtraArgs if takes_more else optax.GradientTransformation
    return kind(optimizer.init, optimizer.update)


def _as_argument(optimizer: Optimizer) -> Optimizer:
    """Check an optimiser, schedule or step size, and make it fit to pass through `jit`."""
    if _is_optimizer(optimizer):
        optimizer = _as_transformation(optimizer)
        return type(optimizer)(*map(Partial, optimizer))
    if callable(optimizer):
        require(
            not _is_optimizer(optimizer(np.int32(1))),
            "`optimizer` has not been given its step size. Call it, as in `optax.adam(0.1)`.",
        )
        count = jax.ShapeDtypeStruct((), jnp.int32)
        return take_snapshot(as_pytree(optimizer), count)
    size = as_array("optimizer", optimizer, float_type(), ())
    require(size >= 0, "`optimizer` is a negative step size. The solver goes uphill by itself.")
    return size


def projected_ascent(
    f: ScalarFunction, constraint: Constraint, optimizer: Optimizer, *, num_steps: int = 50
) -> Result:
    """From `lower`, follow an optax optimiser uphill, projecting on the set after each step.

    There is no guarantee, and the result is the last point, even if an earlier one was better.

    Args:
        f: The objective.
        constraint: The set.
        optimizer: An optax optimiser, as you would pass it for minimising. A line search sees `f`
            after projection. Each new optimiser object compiles anew. A schedule or a number
            stands for plain gradient steps of that size, and new numbers do not compile.
        num_steps: The number of steps.

    Examples:
        >>> f = js.objectives.quadratic(-jnp.eye(2), [1.0, 1.0])
        >>> result = js.projected_ascent(f, js.constraints.budget(1, jnp.ones(2)), optax.sgd(0.5))
        >>> round(float(result.value), 4)
        0.75
    """
    num_steps = require_count("num_steps", num_steps)
    return solve(_run, f, constraint, _as_argument(optimizer), num_steps=num_steps)


def _run(f: Objective, constraint: Constraint, optimizer: Optimizer, num_steps: int) -> Outcome:
    start = init(f, constraint, optimizer)
    end, infos = run_steps(step, f, constraint, start, length=num_steps, optimizer=optimizer)
    history = jnp.append(infos.value, f(end.x))
    return Outcome("projected ascent", end.x, history, status=status_from(infos.status))
