"""A sweep over the coordinates, in which one or two particles give each the same new value.

The greedy solvers differ only in their particles' starts and in the *rule* that picks the value.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsub.constraints import Constraint
from jaxsub.numerics import loops
from jaxsub.numerics.arrays import as_key, eps, is_traced, require, rounding, take
from jaxsub.numerics.rows import Pack
from jaxsub.objectives import Best, Coordinate, Objective
from jaxsub.solvers._arguments import require_box
from jaxsub.solvers._driver import Function, Outcome, fault, prepare, run_steps, worst
from jaxsub.solvers._knowledge import either
from jaxsub.solvers._result import Status


class State(NamedTuple):
    """The particles of a sweep, along the first axis of each field but the last two.

    Attributes:
        points: Where they are.
        values: The objective there.
        starts: Where they began. Reading old values here spares XLA a copy of `points`.
        caches: The coordinate oracle's cache for each.
        concave: Whether the objective is known to be concave along coordinates.
        extra: A number for each coordinate that the rule needs, or `None`.
    """

    points: Array
    values: Array
    starts: Array
    caches: Any
    concave: Array
    extra: Array | None

    @property
    def x(self) -> Array:
        """The first particle."""
        return self.points[0]

    @property
    def y(self) -> Array:
        """The last particle."""
        return self.points[-1]


class Info(NamedTuple):
    """What a step did.

    Attributes:
        gains: How much each particle's value rose.
        regret: The most by which either particle may have missed its best gain.
        crowding: The upper particle's rise over the coordinate's whole range, less the lower
            one's. It is never positive for a submodular function. `None` if the objective's
            properties settle that question.
    """

    gains: Array
    regret: Array
    crowding: Array | None


class Line(NamedTuple):
    """The coordinate in play, as each particle sees it. With a pack, arrays gain a last axis."""

    f: Objective
    caches: Any
    at: Coordinate
    extra: Any

    def best(self, lower: Array | None = None, upper: Array | None = None) -> Best:
        """Return each particle's best value, within its own limits if any are given."""
        shape = self.at.current.shape
        lower = jnp.broadcast_to(self.at.lower if lower is None else lower, shape)
        upper = jnp.broadcast_to(self.at.upper if upper is None else upper, shape)
        return self._each(
            lambda cache, at, low, high: self.f.best(cache, at._replace(lower=low, upper=high)),
            lower,
            upper,
        )

    def gains(self, z: Array) -> Array:
        """Return each particle's gain from moving to `z`."""
        return self._each(lambda cache, at: self.f.gain(cache, at, z))

    def updated(self, z: Array) -> Any:
        """Return the caches after all the particles have moved to `z`."""
        return self._each(lambda cache, at: self.f.update(cache, at, z))

    def _each(self, ask: Callable[..., Any], *own: Array) -> Any:
        def one(cache: Any, current: Array, *own: Array) -> Any:
            return ask(cache, self.at._replace(current=current), *own)

        return jax.vmap(one)(self.caches, self.at.current, *own)


Rule = Callable[[Line], tuple[Array, Best]]
"""Picks the coordinate's value, and returns it with the searches that it made."""


def init(f: Objective, box: Constraint, starts: list[Array], extra: Array | None = None) -> State:
    """Place a particle at each of `starts`."""
    require_box(box)
    points, known = jnp.stack(starts), f.properties(box.lower, box.upper)
    concave = jnp.asarray(either(known.dr_submodular, known.concave))
    # Not `vmap`: XLA shares a product with the solver's other ones only if it has the same shape.
    each = [(f(start), f.cache(start)) for start in starts]
    values, caches = jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)
    return State(points, values, points, caches, concave, extra)


def step(f: Function, box: Constraint, state: State, site: Any, rule: Rule) -> tuple[State, Info]:
    """Settle the coordinate `site`, or all those of a pack."""
    f, box = prepare(f, box)
    pack = site if isinstance(site, Pack) else None
    index = jnp.asarray(site if pack is None else pack.rows)
    i = index if pack is None else jnp.minimum(index, box.lower.size - 1)

    def read(vector: Array) -> Array:
        # A pack's unused slots become coordinates that are fixed at 0, and so change nothing.
        return take(vector, i) if pack is None else jnp.where(i == index, take(vector, i), 0)

    current = jax.vmap(read)(state.starts)
    at = Coordinate(i, current, read(box.lower), read(box.upper), state.concave, pack)
    line = Line(f, state.caches, at, None if state.extra is None else read(state.extra))
    z, best = rule(line)
    z = jnp.fmin(jnp.fmax(z, at.lower), at.upper)
    gains = line.gains(z)
    regret = jnp.maximum(best.gain + best.error - gains, 0).max(axis=0)
    crowding = None
    if jax.eval_shape(f.properties, box.lower, box.upper).submodular is None:
        crowding = -line.gains(at.upper)[0] - line.gains(at.lower)[-1]
    z, info = loops.computed_once((z, Info(gains, regret, crowding)), always=i.ravel()[0] >= 0)
    state = state._replace(
        points=jax.vmap(lambda x: x.at[index].set(z, mode="drop"))(state.points),
        values=state.values + info.gains.reshape(len(gains), -1).sum(axis=1),
        caches=line.updated(z),
    )
    return state, info


def run(
    method: str,
    solver_step: Callable[..., tuple[State, Info]],
    f: Objective,
    box: Constraint,
    start: State,
    order: Array | None,
    key: Array | None,
) -> Outcome:
    """Sweep in the given `order`, or else in one that `key` draws, or else in a fixed one.

    With particles at both corners, the regrets bound the optimum of a submodular function. Move
    the optimum to the result one coordinate at a time: it stays between the particles, so each
    move costs it no more than it would cost one of them.
    """
    n = box.lower.size
    valid = True if order is None else _is_permutation(order)
    sites = _sites(f, n, key) if order is None else jnp.where(valid, order, jnp.arange(n))
    end, infos = run_steps(solver_step, f, box, start, sites)
    gains, order = infos.gains, sites
    if isinstance(sites, Pack):
        used = jnp.flatnonzero(sites.rows < n, size=n)
        gains = take(gains.swapaxes(1, 2).reshape(sites.rows.size, -1), used)
        order = take(sites.rows.ravel(), used)
    history = jnp.cumsum(jnp.concatenate([start.values[None], gains]), axis=0)
    status = worst(
        fault(Status.NON_FINITE, jnp.isfinite(history[-1]) & ~jnp.isnan(infos.regret).any()),
        fault(Status.INVALID_PROBLEM, valid),
    )
    outcome = Outcome(method, end.x, history, status=status, order=order.astype(jnp.int32))
    if len(start.points) == 1:
        return outcome._replace(history=history[:, 0])

    scale = abs(start.values).sum() + abs(gains).sum()
    submodular = f.properties(box.lower, box.upper).submodular
    if submodular is None:
        submodular = ~(infos.crowding > eps(scale) ** 0.5 * scale)
    return outcome._replace(
        upper_bound=f(end.x) + infos.regret.sum() + rounding(end.x) * scale,
        status=worst(status, fault(Status.VIOLATED_ASSUMPTION, submodular)),
    )


def _sites(f: Objective, n: int, key: Array | None) -> Any:
    packs = f._packs()
    sites = jnp.arange(n, dtype=jnp.int32) if packs is None else packs
    if key is None:
        return sites
    shuffle = jax.random.permutation(key, len(jax.tree.leaves(sites)[0]))
    return jax.tree.map(lambda leaf: take(leaf, shuffle), sites)


def _is_permutation(order: Array) -> Array:
    places = jnp.where(order >= 0, order, order.size)
    return jnp.zeros(order.size, bool).at[places].set(True, mode="drop").all()


def ordering(box: Constraint, order: Any, key: Any) -> tuple[Array | None, Array | None]:
    """Check the arguments that choose a sweep's order."""
    require_box(box)
    key = None if key is None else as_key(key)
    if order is None:
        return None, key
    n = box.lower.shape[-1]
    order = jnp.asarray(order) if is_traced(order) else np.asarray(order)
    require(
        order.shape == (n,)
        and order.dtype.kind in "iu"
        and (is_traced(order) or (np.sort(order) == np.arange(n)).all()),
        f"`order` must be a permutation of the integers from 0 to {n - 1}.",
    )
    return order.astype(np.int32), key
