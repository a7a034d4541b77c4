"""A first-order method for large packing LPs, which needs only products with `A` and `A'`.

This is the primal-dual hybrid gradient method with diagonal step sizes, in its reflected and
anchored (Halpern) form, with restarts. Any iterate scales down to a feasible point, and any
multipliers give an upper bound, so the method stops on an accuracy that it has proved.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsub.numerics import loops
from jaxsub.numerics.arrays import dot, ratio, rounding
from jaxsub.numerics.packing_set import PackingSet, Solution

_ROUND = 16
_MAX_ROUNDS = 2000


class Iterate(NamedTuple):
    """A point, and the multipliers of the rows."""

    z: Array
    y: Array


class State(NamedTuple):
    """The set, and where the last solve ended.

    Attributes:
        region: The set.
        iterate: The last iterate, with multipliers for an objective whose largest term is 1.
        balance: How much longer the dual steps are than the primal ones.
    """

    region: PackingSet
    iterate: Iterate
    balance: Array


class _Progress(NamedTuple):
    iterate: Iterate
    anchor: Iterate
    balance: Array
    age: Array
    anchor_residual: Array
    num_rounds: Array
    z: Array
    value: Array
    bound: Array


def init(region: PackingSet) -> State:
    """Start at the origin."""
    origin = Iterate(jnp.zeros_like(region.width), jnp.zeros_like(region.room))
    return State(region, origin, jnp.ones((), region.width.dtype))


def solve(state: State, c: Array, tolerance: Array) -> tuple[Solution, State]:
    """Maximise `c'z` for `c >= 0`, to within the share `tolerance` of the bound."""
    scale = (c * state.region.width).max()
    c = ratio(c, scale)
    A, room, width = region = state.region._replace(width=jnp.where(c > 0, state.region.width, 0))
    # Pock and Chambolle's steps, for coordinates scaled by their width and rows by their room.
    # They apply to residuals scaled likewise, so that no square of the data's scale can overflow.
    primal_step = ratio(1, A.transposed_dot(ratio(1, room)), ratio(1, c))
    dual_step, per_room = ratio(1, A.dot(width)), ratio(1, room)
    tolerance = jnp.maximum(tolerance, 8 * rounding(c))

    def step(iterate: Iterate, balance: Array) -> Iterate:
        z, y = iterate
        profit = (c - A.transposed_dot(y)) * width
        new_z = jnp.clip(z + primal_step / balance * profit, 0, width)
        overload = A.dot(2 * new_z - z) * per_room - 1
        new_y = jnp.maximum(y + dual_step * balance * overload, 0)
        return Iterate(new_z, jnp.where(dual_step > 0, new_y, 0))

    def distances(a: Iterate, b: Iterate) -> tuple[Array, Array]:
        primal = ratio(a.z - b.z, width) * ratio(a.z - b.z, primal_step)
        dual = (a.y - b.y) * room * ratio(a.y - b.y, dual_step)
        return jnp.sqrt(primal.sum()), jnp.sqrt(dual.sum())

    def run_round(now: _Progress) -> _Progress:
        def anchored(iterate: Iterate, age: Array) -> tuple[Iterate, None]:
            pull = 1 / (age + 2)
            parts = zip(step(iterate, now.balance), iterate, now.anchor, strict=True)
            return Iterate(*((1 - pull) * (2 * a - b) + pull * o for a, b, o in parts)), None

        ages = now.age + jnp.arange(_ROUND, dtype=c.dtype)
        iterate = loops.scan(anchored, now.iterate, ages)[0]
        ahead = step(iterate, now.balance)
        z = region.pull_inside(ahead.z)
        value = dot(c, z)

        primal, dual = distances(ahead, iterate)
        residual = jnp.sqrt(primal**2 * now.balance + dual**2 / now.balance)
        age, num_rounds = now.age + _ROUND, now.num_rounds + 1
        restarts = (residual <= 0.2 * now.anchor_residual) | (age >= 0.36 * _ROUND * num_rounds)
        primal, dual = distances(ahead, now.anchor)
        wanted = jnp.clip(ratio(dual, primal, jnp.inf), now.balance / 16, now.balance * 16)
        wanted = jnp.where(primal + dual > 0, jnp.clip(wanted, 1e-6, 1e6), now.balance)
        restarted = ahead, ahead, jnp.sqrt(now.balance * wanted), jnp.zeros_like(age), residual
        continued = iterate, now.anchor, now.balance, age, now.anchor_residual
        return _Progress(
            *loops.select(restarts, restarted, continued),
            num_rounds=num_rounds,
            z=jnp.where(value > now.value, z, now.z),
            value=jnp.fmax(value, now.value),
            bound=jnp.fmin(now.bound, region.dual_bound(c, ahead.y)),
        )

    def unproved(now: _Progress) -> Array:
        return now.bound - now.value > tolerance * now.bound

    zero, last = jnp.zeros_like(scale), state.iterate
    start = _Progress(
        last, last, state.balance, zero, zero, zero, jnp.zeros_like(c), zero, dot(c, width)
    )
    end = loops.while_loop(lambda p: unproved(p) & (p.num_rounds < _MAX_ROUNDS), run_round, start)
    solution = Solution(end.z, end.bound * scale, ~unproved(end))
    return solution, state._replace(iterate=end.iterate, balance=end.balance)
