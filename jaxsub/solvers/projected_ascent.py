"""Projected gradient ascent with any optax optimiser: the paper's ProjGrad baseline."""

import inspect
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxsub._inputs.checks import as_key, require_count
from jaxsub._jax.products import fast_products
from jaxsub._jax.types import PyTree
from jaxsub.constraints import Constraint, OracleState
from jaxsub.constraints.membership import inside
from jaxsub.numerics.arrays import ratio
from jaxsub.numerics.rounding import eps
from jaxsub.objectives import Objective, ScalarFunction
from jaxsub.solvers.core.arguments import as_point, as_vector
from jaxsub.solvers.core.calls import UNKNOWN, OracleCalls
from jaxsub.solvers.core.drawn_point import redrawn, with_better_of
from jaxsub.solvers.core.driver import Outcome, solve
from jaxsub.solvers.core.noisy import Noisy, NoisyFunction, as_noisy, derived_key, prepare_sample
from jaxsub.solvers.core.optimizers import Optimizer, as_argument, as_optax, searches_lines
from jaxsub.solvers.core.preparation import prepare
from jaxsub.solvers.core.result import Result, status_from
from jaxsub.solvers.core.steps import Record, run_steps, scan_recording

__all__ = ["Info", "State", "init", "projected_ascent", "step"]


class State(NamedTuple):
    """The point, the optimiser's state, and the projection's state."""

    x: Array
    optimizer: optax.OptState
    projection: OracleState


class Info(NamedTuple):
    """The value at the point at which a step started, and a `Status` code."""

    value: Array
    status: Array


def init(
    f: ScalarFunction | NoisyFunction,
    constraint: Constraint,
    optimizer: Optimizer,
    start: PyTree = None,
    key: Array | None = None,
) -> State:
    """Start at `start`, pulled inside the set, or else at the set's feasible point.

    With a `key`, `f` is a noisy `f(x, key)`.
    """
    start = as_vector("start", start, constraint)
    constraint = _prepare(f, constraint, key)[1]
    x = inside(constraint, start)
    return State(x, as_optax(optimizer).init(x), constraint.projection_state())


@fast_products
def step(
    f: ScalarFunction | NoisyFunction,
    constraint: Constraint,
    state: State,
    optimizer: Optimizer,
    key: Array | None = None,
) -> tuple[State, Info]:
    """Take one optimiser step on the loss `-f(x)` or `-f(x, key)`, and project onto the set."""
    return _step(*_prepare(f, constraint, key), state, optimizer)


def _prepare(f: PyTree, constraint: Constraint, key: Array | None) -> tuple[Objective, Constraint]:
    return prepare(f, constraint) if key is None else prepare_sample(f, constraint, key)


def _step(
    f: Objective, constraint: Constraint, state: State, optimizer: Optimizer
) -> tuple[State, Info]:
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
        updates, inner = as_optax(optimizer).update(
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
            "rules out `optax.lookahead`, which keeps two sets of parameters, and optimisers that "
            "need more arguments, such as `optax.contrib.sophia` and `optax.contrib.sam` in opaque "
            f"mode. This optimiser failed with: {error}"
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


def projected_ascent(
    f: ScalarFunction | NoisyFunction,
    constraint: Constraint,
    optimizer: Optimizer,
    *,
    num_steps: int = 50,
    start: PyTree = None,
    key: Array | None = None,
    num_samples: int = 256,
    record: Record = None,
) -> Result:
    """Maximise with an optax optimiser, and project onto the set after each step.

    Without a `key`, the result is the last point, even if an earlier one was better.

    With a `key`, this is stochastic projected ascent on the mean of `f(x, key)`, with one sampled
    gradient at each step. Suppose that the mean is monotone, DR-submodular and non-negative, that
    the set has diameter `D`, and that the mean squared norm of a sampled gradient is at most `G^2`.
    After T plain gradient steps of size `D / (G sqrt(T))`, the expected value at a random point of
    the path is at least `OPT / 2 - D G / (2 sqrt(T))`. The method and its ratio are due to Hassani,
    Soltanolkotabi and Karbasi (2017).

    The result is therefore a random point of the path, or the last point if its estimated value is
    higher. A wrong choice between them can lose as much as the error of the estimates, which falls
    as `1 / sqrt(num_samples)`. The result's value is the higher estimate.

    Gradients are evaluated on the faces of the box too, where they must be the derivatives into the
    box. For example, JAX gives `relu` the derivative 0 at 0, so its argument would stay at 0.

    Args:
        f: The objective, or with a `key` an `f(x, key)` with unbiased values and gradients.
        constraint: The set.
        optimizer: An optax optimiser, as you would pass it for minimising. A line search evaluates
            `f` after projection. Each new optimiser object triggers a compilation. A schedule or a
            number gives plain gradient steps of that size, and a new number does not trigger a
            compilation.
        num_steps: The number of steps.
        start: The first point, which is pulled inside the set. By default `lower`, or any feasible
            point if the set is not down-closed.
        key: The random key for the noise.
        num_samples: With a `key`, the number of fresh samples used to estimate the final value.
        record: A function of the point. `result.records` stacks its outputs.

    Examples:
        >>> f = js.objectives.quadratic(-jnp.eye(2), [1.0, 1.0])
        >>> result = js.projected_ascent(f, js.constraints.budget(1, jnp.ones(2)), optax.sgd(0.5))
        >>> round(float(result.value), 4)
        0.75
    """
    num_steps, optimizer = require_count("num_steps", num_steps), as_argument(optimizer)
    start = None if start is None else as_point("start", start, constraint)
    if key is None:
        exact = cast(ScalarFunction, f)
        return solve(_run, exact, constraint, optimizer, start, record=record, num_steps=num_steps)
    keys = jax.random.split(as_key(key), num_steps)
    noisy = as_noisy(cast(NoisyFunction, f), key, num_samples)
    return solve(_run_noisy, noisy, constraint, optimizer, start, keys, record=record)


def _run(
    f: Objective,
    constraint: Constraint,
    optimizer: Optimizer,
    start: Array | None,
    num_steps: int,
    record: Record = None,
) -> Outcome:
    first = init(f, constraint, optimizer, start)
    end, infos, records = run_steps(
        _step, f, constraint, first, length=num_steps, record=record, optimizer=optimizer
    )
    outcome = _outcome("projected ascent", end, infos, records, optimizer, start)
    return outcome.replace(history=jnp.append(infos.value, f(end.x)))


def _run_noisy(
    f: Noisy,
    constraint: Constraint,
    optimizer: Optimizer,
    start: Array | None,
    keys: Array,
    record: Record = None,
) -> Outcome:
    def advance(carry: PyTree, item: PyTree) -> tuple[PyTree, Info]:
        (state, drawn), (key, count) = carry, item
        state, info = inspect.unwrap(step)(f, constraint, state, optimizer, key)
        draw = jax.random.uniform(derived_key(key), (), state.x.dtype)
        return (state, redrawn(drawn, state.x, count, draw)), info

    first, counts = init(f, constraint, optimizer, start), jnp.arange(1, len(keys) + 1)
    (end, drawn), infos, records = scan_recording(
        advance, (first, first.x), (keys, counts), None, record, lambda carry: carry[0].x
    )
    outcome = _outcome("stochastic projected ascent", end, infos, records, optimizer, start)
    return with_better_of(f, outcome, drawn)


def _outcome(
    method: str,
    end: State,
    infos: Info,
    records: PyTree,
    optimizer: Optimizer,
    start: Array | None = None,
) -> Outcome:
    """Return the outcome of some steps. Its history lacks the value at the last point."""
    count = len(infos.value)
    calls = OracleCalls(gradients=count, projections=count)
    return Outcome(
        method,
        end.x,
        infos.value,
        status=status_from(infos.status, valid=start is None or jnp.isfinite(start)),
        records=records,
        oracle_calls=UNKNOWN if searches_lines(optimizer, end.optimizer, end.x) else calls,
    )
