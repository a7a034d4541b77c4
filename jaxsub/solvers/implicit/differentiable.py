"""Derivatives of a local maximum in the problem's data, by the implicit function theorem.

With free coordinates F and tight rows A, the conditions for a maximum change as
`(H - damping I) dx - A'dy = -dg + dA'y` on F, and `A dx = db - dA x`, while the other coordinates
follow their limits (Wilder, Dilkina and Tambe 2019). The right sides are the derivatives of
expressions whose value is made 0. So adding the solution to `x` changes only its derivative.
"""

import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsub._inputs.checks import Numbers, as_array, float_type, require
from jaxsub._jax import loops
from jaxsub._jax.compiling import compiled
from jaxsub.constraints import Constraint, rows_of
from jaxsub.constraints.active_set import ActiveSet, active_set
from jaxsub.numerics.arrays import ratio, scrambled
from jaxsub.numerics.matrices.conjugate_gradients import solve_semidefinite
from jaxsub.numerics.rounding import eps
from jaxsub.objectives import Objective
from jaxsub.objectives.protocol import ScalarFunction
from jaxsub.solvers.core.ascent import gradient_ascent
from jaxsub.solvers.core.driver import Outcome, as_outcome, solve
from jaxsub.solvers.core.preparation import prepare
from jaxsub.solvers.core.result import Result

_P = ParamSpec("_P")
_Solver = Callable[Concatenate[ScalarFunction, Constraint, _P], Result]


def differentiable(solver: _Solver[_P], *, damping: Numbers = 0.0) -> _Solver[_P]:
    """Return a solver whose `x` and `value` have derivatives in the data of objective and set.

    It calls `solver`, climbs from its point to a local maximum, and differentiates the conditions
    for that maximum. First derivatives work in forward and reverse mode, under `jit` and `vmap`.

    Where the maximum is a vertex, `x` truly does not move with the objective, and that derivative
    is 0. Add a small multiple of `objectives.entropy()`, or use `optax.perturbations`. Where the
    maximum is not isolated, `x` may have no derivative, which then is NaN: use `damping`.

    Args:
        solver: A function of an objective, a set of linear constraints and any further arguments,
            such as `maximize`. The objective must have second derivatives.
        damping: This much is taken off the Hessian's diagonal, which shrinks the derivative of `x`
            towards 0. That of `value` stays exact.

    Examples:
        >>> solve = js.differentiable(js.local_frank_wolfe)
        >>> limit = js.constraints.budget(1.0, jnp.ones(2))
        >>> first = lambda w: solve(lambda x: w * jnp.log1p(x[0]) + jnp.log1p(x[1]), limit).x[0]
        >>> round(float(jax.grad(first)(1.0)), 3)
        0.75
    """
    require(callable(solver), f"`solver` must be a function, not {type(solver).__name__}.")
    damping = as_array("damping", damping, float_type(damping), ())
    require(damping >= 0, "`damping` must not be negative.")

    @functools.wraps(solver)
    def solved(
        f: ScalarFunction, constraint: Constraint, *arguments: _P.args, **options: _P.kwargs
    ) -> Result:
        objective, flat = prepare(f, constraint)
        require(
            flat.linear_rows() is not None,
            f"`differentiable` needs a built-in set, but got {flat.display_name}. "
            "A set of your own works if it implements `linear_rows`.",
        )
        require(
            objective.smooth and not objective.sampled,
            "`differentiable` needs a smooth objective, but this one has steps, kinks or samples.",
        )
        # A solver of the user's may need `f` as it is. The library's own can reuse the snapshot.
        given = objective if _is_built_in(solver) else f
        result = solver(given, lax.stop_gradient(constraint), *arguments, **options)
        found = as_outcome(lax.stop_gradient(result))
        require(
            not found.integer,
            "A whole-number point has no derivative. Use `optax.perturbations` around the solver.",
        )
        result = solve(_polish, objective, flat, found.replace(x=constraint.flatten(found.x)))
        move, gain = _zeros(objective, flat, result.x, damping)
        return result.replace(x=constraint.unflatten(result.x + move), value=result.value + gain)

    return solved


def _is_built_in(solver: Callable[..., Result]) -> bool:
    function = solver.func if isinstance(solver, functools.partial) else solver
    return getattr(function, "__globals__", {}).get("__name__", "").startswith("jaxsub.")


def _polish(f: Objective, constraint: Constraint, found: Outcome) -> Outcome:
    names = tuple(name if "polished" in name else f"{name}, polished" for name in found.method)
    x = gradient_ascent(f, constraint, found.x.astype(constraint.lower.dtype), 1).x
    return found.replace(method=names, x=x)


@compiled(differentiable=True, hot=True)
def _zeros(f: Objective, constraint: Constraint, x: Array, damping: Array) -> tuple[Array, Array]:
    """Return two zeros: with the derivative of `x`, and with that of the value in the set."""
    active = lax.stop_gradient(active_set(f, constraint, x))
    free = ~(active.at_lower | active.at_upper)

    def gradient(f: Objective, x: Array) -> Array:
        return jnp.where(free, jax.grad(lambda x: f(x))(x), 0)

    # A slope at a limit may be infinite, so the derivatives are taken a little way inside.
    inner = x + eps(x) ** 2 * active.sizes * jnp.where(active.at_lower, 1, 0).astype(x.dtype)
    pull = gradient(f, inner) - jnp.where(free, rows_of(constraint).A.transposed_dot(active.y), 0)
    changes = (
        pull,
        active.limits_met(constraint),
        active.room(constraint, x),
        active.lagrangian(constraint, x),
    )
    pull, held, room, gain = (each - lax.stop_gradient(each) for each in changes)

    def curve(move: Array) -> Array:
        fixed = functools.partial(gradient, lax.stop_gradient(f))
        return jax.jvp(fixed, (inner,), (move,))[1] - damping.astype(x.dtype) * move

    move = _solve_conditions(curve, lax.stop_gradient(constraint), active, pull, held, room)
    return move, gain


def _solve_conditions(
    curve: Callable[[Array], Array],
    constraint: Constraint,
    active: ActiveSet,
    pull: Array,
    held: Array,
    room: Array,
) -> Array:
    """Restore the tight rows by the least move, then maximise in the directions that keep them."""
    A, free = rows_of(constraint).A, ~(active.at_lower | active.at_upper)
    units = _balanced_units(lambda u: lax.stop_gradient(curve(u)), jnp.where(free, active.sizes, 0))
    squares = A.scaled(units).map(jnp.square).dot(jnp.ones_like(units))
    weights = jnp.where(active.tight, ratio(1, jnp.sqrt(squares)), 0)

    def rows(u: Array) -> Array:
        return weights * A.dot(units * u)

    def least_move(excess: Array) -> Array:
        def columns(y: Array) -> Array:
            return units * A.transposed_dot(weights * y)

        return columns(solve_semidefinite(lambda y: rows(columns(y)), excess, strict=False))

    def along_rows(u: Array) -> Array:
        return u - least_move(rows(u)) if A.shape[0] else u

    def stiffness(u: Array) -> Array:
        """Return minus the Hessian along the rows, and the identity across them."""
        along = along_rows(u)
        return along_rows(-units * curve(units * along)) + (u - along)

    move = held + units * least_move(weights * (room - A.dot(held))) if A.shape[0] else held
    force = units * (pull + curve(move))
    return move + units * along_rows(solve_semidefinite(stiffness, along_rows(force), strict=True))


def _balanced_units(curve: Callable[[Array], Array], sizes: Array) -> Array:
    """Return units in which the absolute values in each row of the Hessian add up to about 1."""
    signs = jnp.sign(scrambled(jnp.arange(sizes.size, dtype=jnp.int32), 0, sizes.dtype) - 0.5)

    def balance(units: Array, _: None) -> tuple[Array, None]:
        # Two products, in case the entries of a row cancel in one.
        sums = units * abs(jax.vmap(curve)(jnp.stack([units, signs * units]))).max(axis=0)
        typical = jnp.where(sums.max() > 0, sums.max(), 1)
        return units / jnp.sqrt(jnp.where(sums > 0, sums, typical)), None

    return loops.scan(balance, sizes, length=4)[0]
