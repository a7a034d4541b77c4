"""Branch and bound: the stage that goes on until the gap is closed or the time is spent.

The queue lives on the host. The part with the highest bound is next. It gets another round of
tightening if its last one paid, and is otherwise split in two.
"""

import dataclasses
import heapq
import itertools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsub._inputs.checks import require
from jaxsub._jax.compiling import MANY_RUNS, compiled, expecting_runs
from jaxsub._jax.types import PyTree, is_traced
from jaxsub.bounds import relaxations
from jaxsub.constraints import Constraint
from jaxsub.numerics.rounding import eps
from jaxsub.objectives import Grid, Objective
from jaxsub.objectives.families.quadratic import Quadratic
from jaxsub.objectives.terms import terms_of
from jaxsub.properties import Facts
from jaxsub.search._stages import Problem
from jaxsub.search.branch.goal import NEEDS_CONCRETE_DATA, Goal, progress_bar
from jaxsub.search.branch.nodes import Finding, Part, Setting, bound_parts, first_part
from jaxsub.solvers.core.driver import Outcome
from jaxsub.solvers.core.result import Stop

_MOST_BYTES = 2**30
# What Python needs to hold a part, beside its arrays.
_OVERHEAD = 2000
_LARGEST_BATCH, _BATCH_BYTES, _BATCH_SECONDS = 64, 2**22, 0.2
_MOST_LEVELS = 64
# In machine epsilons: what the margins of the rows and the sums leave of any relative gap.
_LEAST_GAP = 128
# A round pays if it closes this share of a part's gap. The root may fail to a few times.
_WORTHWHILE, _WORTHWHILE_AT_ROOT, _PATIENCE_AT_ROOT = 0.15, 0.01, 4
# Local search from the parts' points gets this share of the time.
_POLISHING = 0.15

Improve = Callable[[Array], tuple[Array, Array]]
"""Turns a point of the box into a feasible one that is locally best, and gives its value."""


class _Entry(NamedTuple):
    """A part in the queue.

    Attributes:
        priority: Minus its bound.
        own_bound: The least that its own rounds proved, without what it inherited.
        patience: How many more rounds may fail to pay before it is split.
    """

    priority: float
    serial: int
    part: Part
    own_bound: float
    patience: int
    is_root: bool


def close_gap(
    problem: Problem, between: Facts, outcome: Outcome, improve: Improve, goal: Goal
) -> Outcome:
    """Improve an outcome's point and bound. The facts `between` hold at fractional points too."""
    require(not is_traced((problem, outcome)), NEEDS_CONCRETE_DATA)
    value, bound = float(outcome.history[-1]), float(np.asarray(outcome.upper_bound))
    f, constraint, outer, facts, _ = problem
    if outcome.refuted or outcome.status or f.sampled or not math.isfinite(value):
        return outcome.replace(stopped=int(Stop.NO_BOUND))
    limits, two_valued, noise, integral = _prepared(f, outer, outcome.x, outcome.whole)
    if goal.is_met(value, _reported(bound, float(noise), bool(integral))):
        return outcome.replace(stopped=int(Stop.GAP))
    if bound - value <= _LEAST_GAP * eps(outcome.x) * abs(value):
        return outcome.replace(stopped=int(Stop.PRECISION))
    corners = np.stack([outer.lower, outer.upper])
    box = Grid(corners, corners)  # type: ignore[arg-type]
    recipes = relaxations.for_branching(f, limits, box, facts, between, outcome.whole)
    if not recipes:
        return outcome.replace(stopped=int(Stop.NO_BOUND))

    widest = np.ptp(corners, axis=0).max() if outcome.whole else np.inf
    num_levels = int(np.clip(widest + 1, 2, _MOST_LEVELS))
    setting = Setting(f, constraint, limits, two_valued, recipes, num_levels, outcome.whole)
    search = _Search(
        setting, goal, improve, corners, outcome.x, value, bound, float(noise), bool(integral)
    )
    stop = search.run()
    trust = search.trust | int(outcome.assumed)
    for recipe in recipes:
        trust |= int(facts.trust_if_used(*recipe.needs))
    history = np.append(outcome.history[:-1], search.value).astype(corners.dtype)
    # Rounding to the problem's type must not lower the bound.
    bound = np.nextafter(corners.dtype.type(search.bound), np.inf, dtype=corners.dtype)
    outcome = outcome.replace(x=search.x, history=history, upper_bound=bound, stopped=int(stop))
    return outcome.replace(assumed=np.int32(trust))


def _reported(bound: float, noise: float, integral: bool) -> float:
    """Return at least what the driver will make of a bound."""
    return float(np.floor(bound + noise)) if integral else bound + noise


@compiled("whole")
def _prepared(f: Objective, outer: Constraint, x: Array, whole: bool) -> PyTree:
    """Return the rows, the two-valued coordinates, and `_Search`'s `noise` and `integral`."""
    two_valued, terms = outer.lower > outer.upper, [term for _, term in terms_of(f) if term]
    if outer.is_box and not whole and all(isinstance(term, Quadratic) for term in terms):
        # Along a coordinate in which f is convex, one of the ends is best.
        two_valued = jnp.stack([term.diagonal >= 0 for term in terms]).all(axis=0)  # type: ignore[attr-defined]
    noise = 1.5 * f.enclose(x).width + 8 * eps(x) * abs(f(x))
    return (
        relaxations.RowLimits.of(outer),
        two_valued,
        jnp.nan_to_num(noise, posinf=0),
        whole and f.has_whole_values(),
    )


@dataclasses.dataclass
class _Search:
    """The state of a search. `bound` is valid at all times, so it may be interrupted at any.

    Attributes:
        noise: What rounding will add to the final bound.
        integral: Whether all the values that count are whole, so that bounds are rounded down.
        floor: The least gap that the relaxations can prove in this float type.
        settled: The highest bound of all that has left the queue for good.
    """

    setting: Setting
    goal: Goal
    improve: Improve
    corners: np.ndarray
    x: Array
    value: float
    bound: float
    noise: float
    integral: bool
    trust: int = 0
    floor: float = 0.0
    settled: float = -math.inf
    num_rounds: int = 0
    polishing_seconds: float = 0.0
    queue: list[_Entry] = dataclasses.field(default_factory=list)
    serials: "itertools.count[int]" = dataclasses.field(default_factory=itertools.count)

    def run(self) -> Stop:
        try:
            with progress_bar(self.goal) as show:
                return self._loop(show)
        except KeyboardInterrupt:
            return Stop.INTERRUPTED

    def _loop(self, show: Callable[[float, float, int], None]) -> Stop:
        show(self.value, self.bound, 0)
        if self.goal.is_late():
            return Stop.TIME_LIMIT
        lower, upper = self.corners
        root, trust = jax.device_get(first_part(self.setting, lower, upper, self.x))
        self.trust, size = int(trust), sum(leaf.nbytes for leaf in jax.tree.leaves(root))
        capacity = int(np.clip(_BATCH_BYTES // size, 1, _LARGEST_BATCH))
        # A part that is a single point shows how much a relaxation allows for rounding.
        point = np.asarray(self.x)
        (alone,) = self._bounded([root._replace(lower=point, upper=point)], capacity, -math.inf)
        excess = float(alone.bound) - self.value
        precision = _LEAST_GAP * eps(self.x) * abs(self.value)
        self.floor = precision + self.noise + 2 * min(max(excess, 0), 64 * precision)

        self._push(self.bound, root, math.inf, _PATIENCE_AT_ROOT, is_root=True)
        started, count, milestone = time.monotonic(), 1, (self.bound, 256)
        while not self.goal.is_met(self.value, _reported(self.bound, self.noise, self.integral)):
            if self.goal.is_late():
                return Stop.TIME_LIMIT
            if len(self.queue) * (size + _OVERHEAD) > _MOST_BYTES:
                return Stop.MEMORY_LIMIT
            if self.bound <= self._cutoff() or not self.queue:
                return Stop.PRECISION if self.bound < math.inf else Stop.NO_BOUND
            if self.num_rounds >= milestone[1]:
                # Near the floor, four times the work must halve the gap. Far from it, only a bound
                # that is still infinite is hopeless.
                gap, before = self.bound - self.value, milestone[0] - self.value
                if gap == math.inf and not self.setting.whole:
                    return Stop.NO_BOUND
                if before / 2 < gap < 16 * self.floor:
                    return Stop.PRECISION
                milestone = self.bound, 4 * self.num_rounds
            before = time.monotonic()
            done = self._advance(count, capacity, before - started)
            if done is None:
                self.bound = -math.inf
                return Stop.NO_BOUND
            rate = done / max(time.monotonic() - before, 1e-6)
            count = int(np.clip(rate * _BATCH_SECONDS, 1, capacity))
            show(self.value, self.bound, self.num_rounds)
        return Stop.GAP

    def _cutoff(self) -> float:
        """Return the bound below which a part holds nothing worth finding."""
        wanted = 0.98 * self.goal.gap / (1 + self.goal.gap) * abs(self.value) - self.noise
        return self.value + max(wanted, 0.95 if self.integral and self.floor < 4 else self.floor)

    def _advance(self, count: int, capacity: int, elapsed: float) -> int | None:
        """Give the best parts a round each. Return how many, or `None` if a bound was refuted."""
        cutoff, entries = self._cutoff(), list[_Entry]()
        while self.queue and len(entries) < count and -self.queue[0].priority > cutoff:
            entries.append(heapq.heappop(self.queue))
        findings = (
            self._bounded([each.part for each in entries], capacity, cutoff) if entries else []
        )
        if any(each.refutes for each in findings):
            return None
        for entry, found in zip(entries, findings, strict=True):
            self._follow_up(entry, found, cutoff)
        if findings:
            self._take_points(findings, elapsed)
        self.num_rounds += len(entries)
        highest = -self.queue[0].priority if self.queue else -math.inf
        bound = max(highest, self.settled, self.value)
        self.bound = min(self.bound, float(np.floor(bound)) if self.integral else bound)
        return len(entries)

    def _bounded(self, parts: list[Part], capacity: int, cutoff: float) -> list[Finding]:
        padded = parts + parts[:1] * (capacity - len(parts))
        stack = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
        value, level = np.array([self.value, cutoff], self.corners.dtype)
        with expecting_runs(MANY_RUNS):
            found = bound_parts(self.setting, stack, jnp.int32(len(parts)), value, level)
        leaves, structure = jax.tree.flatten(jax.device_get(found))
        rows = ([leaf[k].copy() for leaf in leaves] for k in range(len(parts)))
        return [jax.tree.unflatten(structure, row) for row in rows]

    def _follow_up(self, entry: _Entry, found: Finding, cutoff: float) -> None:
        """Drop a part, or queue it for another round, or split it."""
        part, own = found.part, min(entry.own_bound, float(found.bound))
        bound = min(-entry.priority, own)
        if bound <= cutoff:
            self.settled = max(self.settled, bound)
            return
        if (part.lower != entry.part.lower).any() or (part.upper != entry.part.upper).any():
            self.settled = max(self.settled, cutoff + eps(self.x) * abs(cutoff))
            if (part.lower > part.upper).any():
                return
        if self.setting.whole and (part.lower == part.upper).all():
            self.settled = max(self.settled, min(bound, float(found.ceiling)))
            return
        share = _WORTHWHILE_AT_ROOT if entry.is_root else _WORTHWHILE
        iterates = jax.tree.leaves([state.multipliers for state in part.states])
        paid = bool(iterates) and entry.own_bound - own > share * (own - cutoff)
        patience = entry.patience - (not paid) if iterates else 0
        if patience > 0:
            self._push(bound, part, own, patience, entry.is_root)
            return
        halves = self._halves(found)
        if not halves:
            self.settled = max(self.settled, bound)
        for half in halves:
            self._push(bound, half, math.inf, 1, is_root=False)

    def _halves(self, found: Finding) -> list[Part]:
        """Split along the coordinate on which the relaxed solution is least decided."""
        (lower, upper), states = map(np.asarray, found.part[:2]), found.part.states
        whole = self.setting.whole
        width = upper - lower
        splits = width > (0 if whole else 16 * eps(self.x) * np.maximum(abs(lower), abs(upper)))
        if not splits.any():
            return []
        spread = np.clip(np.nan_to_num(found.spread), 0, width)
        ranges = np.where(splits, self.corners[1] - self.corners[0], 1)
        i = np.argmax(np.where(splits, (spread + width / 10) / ranges, -1))
        if whole:
            below = np.clip(np.floor(found.mean[i]), lower[i], upper[i] - 1)
            above = below + 1
        elif self.setting.two_valued[i]:
            below, above = lower[i], upper[i]
        else:
            below = above = np.clip(found.mean[i], lower[i] + width[i] / 5, upper[i] - width[i] / 5)
        top, bottom = upper.copy(), lower.copy()
        top[i], bottom[i] = below, above
        # The halves are new problems, so their steps start long again.
        states = tuple(
            each._replace(damping=np.ones_like(each.damping), number=each.number // 2)  # type: ignore[arg-type]
            for each in states
        )
        return [Part._make(half) for half in [(lower, top, states), (bottom, upper, states)]]

    def _push(self, bound: float, part: Part, own: float, patience: int, is_root: bool) -> None:
        # Among equal bounds the newest goes first, which reaches the small parts sooner.
        heapq.heappush(
            self.queue, _Entry(-bound, -next(self.serials), part, own, patience, is_root)
        )

    def _take_points(self, findings: list[Finding], elapsed: float) -> None:
        best = max(findings, key=lambda each: float(each.value))
        is_better = best.value > self.value
        if is_better:
            self.x, self.value = best.x, float(best.value)
        if self.polishing_seconds <= (1 + is_better) * _POLISHING * elapsed:
            started = time.monotonic()
            x, value = self.improve(best.x if is_better else best.mean)
            if value > self.value:
                self.x, self.value = x, float(value)
            self.polishing_seconds += time.monotonic() - started
