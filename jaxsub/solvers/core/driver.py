"""What all solvers share: preparing the problem, the scan, and judging the answer."""

import functools
import inspect
from collections.abc import Callable, Hashable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh

from jaxsub._inputs.checks import float_type, is_float, require
from jaxsub._inputs.functions import require_scalar
from jaxsub._inputs.requirements import is_valid
from jaxsub._inputs.shapes import Unflattening
from jaxsub._jax import loops
from jaxsub._jax.compiling import FEW_RUNS, compiled, expecting_runs, full_precision, jit
from jaxsub._jax.flags import both, choose
from jaxsub._jax.meshes import explicit_mesh, with_auto_axes
from jaxsub._jax.pytree import Node, static
from jaxsub._jax.types import Flag, PyTree, is_traced
from jaxsub.constraints import Constraint
from jaxsub.numerics.intervals.interval import Interval
from jaxsub.numerics.rounding import eps, rounded_up, underflow
from jaxsub.objectives import Objective, as_objective
from jaxsub.objectives.protocol import ScalarFunction
from jaxsub.objectives.shaped import on_flat_points
from jaxsub.properties import Facts, Trust, trust_in
from jaxsub.solvers.core.arguments import require_constraint
from jaxsub.solvers.core.noisy import Noisy
from jaxsub.solvers.core.non_finite import explained
from jaxsub.solvers.core.result import Result, Status, status_unless, worst

_State = TypeVar("_State")
_Step = TypeVar("_Step", bound=Callable[..., PyTree])
Settings: TypeAlias = tuple[tuple[str, Hashable], ...]


class Outcome(Node):
    """A solver's own account of its run, before the driver evaluates and checks the point.

    Attributes:
        method: The method's name, or the names among which `which_method` chooses.
        upper_bound: A bound on the exact optimum, or `None` if the method never proves one.
        assumed: The properties that the bound takes on trust.
        refuted: The assumptions that were seen to fail.
        whole: Whether only whole-number points count.
        stopped: A `Stop`, if the solver went on for a smaller gap.
    """

    method: str | tuple[str, ...] = static()
    x: Array
    history: Array
    upper_bound: Array | None = None
    status: Array | int = 0
    oracle_accuracy: Array | None = None
    order: Array | None = None
    which_method: Array | int = 0
    assumed: Trust = 0
    refuted: Trust = 0
    whole: bool = static(default=False)
    stopped: Array | int | None = None

    def resting_on(self, facts: Facts, **seen: Flag) -> "Outcome":
        """Note the properties that the method needs, and whether each seemed to hold."""
        assumed, refuted = self.assumed, self.refuted
        for name, holds in seen.items():
            fact = getattr(facts, name)
            assumed |= choose(fact.holds, fact.trust, trust_in(name))
            refuted |= choose(both(fact.usable, holds), 0, trust_in(name))
        return self.replace(assumed=assumed, refuted=refuted)


def solve(
    run: Callable[..., Outcome],
    f: ScalarFunction,
    constraint: Constraint,
    *data: PyTree,
    **settings: Hashable,
) -> Result:
    """Call `run(f, constraint, *data, **settings)`, compiled once for each shape and setting."""
    return _on_flat_points(_solve, run, f, constraint, data, settings)


def _on_flat_points(
    runner: Callable[..., Result],
    run: Callable[..., Outcome],
    f: ScalarFunction,
    constraint: Constraint,
    data: PyTree,
    settings: dict[str, Hashable],
) -> Result:
    f, flat = flattened(f, constraint)
    result = runner(run, tuple(settings.items()), f, flat, data)
    shaped = result.replace(x=constraint.unflatten(result.x))
    return explained(shaped, result.x, f, flat)


def flattened(f: ScalarFunction, constraint: Constraint) -> tuple[Objective, Constraint]:
    """Return the problem in terms of flat vectors, whatever shape its points have."""
    require_constraint(constraint)
    objective, shape = as_objective(f), constraint.point_shape
    if shape is None:
        return objective, constraint
    if isinstance(objective, Noisy):
        objective = objective.replace(function=Unflattening(objective.function, shape))
    else:
        objective = on_flat_points(objective, shape)
    return objective, constraint.replace(point_shape=None)


def _prepared_run(
    run: Callable[..., Outcome],
    settings: Settings,
    f: Objective,
    constraint: Constraint,
    data: PyTree,
) -> Result:
    f, constraint = prepare(f, constraint, data)
    problem = f, constraint, data
    fixed, constraint, data = lax.stop_gradient(problem) if is_traced(problem) else problem
    return conclude(f, constraint, run(fixed, constraint, *data, **dict(settings)))


def solve_in_stages(
    run: Callable[..., Outcome],
    f: Objective,
    constraint: Constraint,
    *data: PyTree,
    **settings: Hashable,
) -> Result:
    """Do as `solve`, but on concrete data leave it to `run` to compile its own stages."""
    whole = is_traced((f, constraint, data))
    whole = whole or _mesh_of(*flattened(f, constraint), data) is not None
    if whole:
        return _on_flat_points(_solve, run, f, constraint, data, settings)
    return _on_flat_points(_prepared_run, run, f, constraint, data, settings)


@functools.partial(jit, static=("run", "settings"))
def _solve(
    run: Callable[..., Outcome],
    settings: Settings,
    f: Objective,
    constraint: Constraint,
    data: PyTree,
) -> Result:
    whole = functools.partial(_prepared_run, run, settings)
    with full_precision():
        return with_auto_axes(whole, _mesh_of(f, constraint, data))(f, constraint, data)


def _mesh_of(f: Objective, constraint: Constraint, data: PyTree) -> AbstractMesh | None:
    """Return the problem's explicit mesh. Only its value shows that of what `f` closes over."""
    return explicit_mesh((f, constraint, data)) or explicit_mesh(_types(f, constraint)[1])


@expecting_runs(FEW_RUNS)
@compiled(differentiable=True)
def conclude(f: Objective, constraint: Constraint, outcome: Outcome) -> Result:
    """Evaluate and test a solver's point, and withdraw its bound after any fault."""
    fixed, constraint, outcome = lax.stop_gradient((f, constraint, outcome))
    x, refuted = outcome.x, jnp.asarray(outcome.refuted, jnp.int32)
    value = f(x)
    bound, exceeded = jnp.full_like(x, jnp.inf, shape=()), jnp.bool_(False)
    if outcome.upper_bound is not None and not f.sampled:
        correction, bound, exceeded = _judge(fixed, constraint, x, value, outcome.upper_bound)
        value += correction
        if outcome.whole:
            bound = jnp.where(fixed.has_whole_values(), jnp.floor(bound), bound)
        refuted |= jnp.where(exceeded & (refuted == 0), outcome.assumed, refuted)
    status = worst(
        outcome.status,
        status_unless(Status.ORACLE_LIMIT, constraint.contains(x)),
        status_unless(Status.VIOLATED_ASSUMPTION, (refuted == 0) & ~exceeded),
        status_unless(Status.NON_FINITE, jnp.isfinite(value) & jnp.isfinite(x).all()),
        status_unless(Status.INVALID_PROBLEM, is_valid(fixed) & is_valid(constraint)),
    )
    proved = (status <= Status.ORACLE_LIMIT) & jnp.isfinite(bound)
    return Result(
        x=x,
        value=value,
        upper_bound=jnp.where(proved, bound, jnp.inf),
        status=status,
        history=outcome.history,
        oracle_accuracy=outcome.oracle_accuracy,
        order=outcome.order,
        _method=jnp.asarray(outcome.which_method, jnp.int32),
        _methods=(outcome.method,) if isinstance(outcome.method, str) else outcome.method,
        _assumed=jnp.where(proved, outcome.assumed, jnp.int32(0)),
        _refuted=jnp.where(status == Status.VIOLATED_ASSUMPTION, refuted, 0),
        _whole=outcome.whole,
        _stopped=outcome.stopped,
    )


@compiled()
def _judge(
    f: Objective, constraint: Constraint, x: Array, value: Array, bound: Array
) -> tuple[Array, Array, Array]:
    """Set a bound beside the exact value at `x`.

    Returns:
        What to add to `value` if a long sum in `f` has taken it out of its enclosure; the bound
        with room for the rounding of `f` itself; and whether the exact value exceeds the bound.
    """
    exact = f.enclose(x)
    exact = loops.select(jnp.isfinite(exact.width), exact, Interval(value, value))
    flushed = underflow(x) * (constraint.tightened().upper - constraint.lower).sum()
    bound = rounded_up(bound + flushed, 2 * eps(x))
    correction = jnp.where(jnp.isfinite(value), jnp.clip(value, *exact) - value, 0)
    return correction, rounded_up(bound + exact.width, 2 * eps(x)), exact.low > bound


def prepare(
    f: ScalarFunction, constraint: Constraint, data: PyTree = ()
) -> tuple[Objective, Constraint]:
    """Make `f` an objective, check that it fits the set, and give both flat points of one type."""
    objective, constraint = flattened(f, constraint)
    dtype = float_type(*_types(objective, constraint))
    objective = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype) if is_float(leaf) else leaf, objective
    )
    constraint = constraint.astype(dtype)
    # Inside `shard_map`, the gradient at a point that is alike on all devices is summed over them.
    vary = loops.varying_with(lambda: (objective(constraint.lower), constraint, data))
    return objective, vary(constraint)


def _types(
    f: Objective, constraint: Constraint
) -> tuple[jax.ShapeDtypeStruct, jax.ShapeDtypeStruct]:
    """Check that `f` fits the set, and return the types of a point and of its value."""
    shape = jnp.shape(constraint.lower)
    require(
        len(shape) == 1,
        f"The constraint's `lower` has shape {shape}. Use `vmap` or `solve_batch` for a stack.",
    )
    require(
        f.size in (None, shape[0]),
        f"`f` has {f.size} variables, but the constraint has {shape[0]}.",
    )
    point = jax.ShapeDtypeStruct(shape, float_type(f, constraint))
    return point, require_scalar("f", f, point)


def public_step(step: _Step) -> _Step:
    """Let a step take a problem as the user holds it. `run_steps` skips that preparation."""
    signature = inspect.signature(step)
    first, second = list(signature.parameters)[:2]

    @functools.wraps(step)
    def prepared(*arguments: PyTree, **keywords: PyTree) -> PyTree:
        given = signature.bind(*arguments, **keywords).arguments
        given[first], given[second] = prepare(given[first], given[second], given.get("key"))
        return step(**given)

    return prepared  # type: ignore[return-value]


def run_steps(
    step: Callable[..., tuple[_State, PyTree]],
    f: Objective,
    constraint: Constraint,
    state: _State,
    *inputs: PyTree,
    length: int | None = None,
    **options: PyTree,
) -> tuple[_State, PyTree]:
    """Scan `step(f, constraint, state, *input, **options)`, and return the state and the infos."""
    step = functools.partial(inspect.unwrap(step), f, constraint, **options)
    return loops.scan(lambda now, each: step(now, *each), state, inputs, length)
