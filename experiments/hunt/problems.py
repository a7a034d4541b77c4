"""The parts of a generated problem, and the families that combine them.

A problem is a dict of arrays. Problems are drawn and judged in batches, where each array has a
leading axis, and points have the shape (..., problems, coordinates). The functions that call jaxsub
receive one problem, without that axis. A number is stored as a vector of length 1, so that it
broadcasts against points in both cases.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jax import Array
from numpy.random import Generator

from jaxsub.constraints import Constraint

Batch = dict[str, np.ndarray]
Problem = dict[str, Array]
Domain = Literal["anywhere", "from zero", "unit cube"]
Mode = Literal["eager", "map", "vmap"]
Function = Callable[[Array], Array]
Solution = tuple[Array, ...]  # The fields of `Answers`, for one problem.

EPS = float(np.finfo(np.float32).eps)


class Answers(NamedTuple):
    """What a solver returned for a batch, in float64."""

    x: np.ndarray
    value: np.ndarray
    bound: np.ndarray
    status: np.ndarray
    derivatives: np.ndarray | None = None


class Truth(NamedTuple):
    """What the judge found for a batch.

    Attributes:
        best_point: The best point that it knows in the set.
        best: The value there, which the optimum is at least.
        size: The sum of the absolute terms of `best`. Quality is measured as a share of this.
        error: How far the judge's own rounding can have moved `best`.
        value: The value at the solver's point.
    """

    best_point: np.ndarray
    best: np.ndarray
    size: np.ndarray
    error: np.ndarray
    value: np.ndarray


@dataclass(frozen=True)
class Model:
    """A kind of objective.

    Attributes:
        name: Its part of a family's name.
        draw: Draws its data, given the box (`lower`, `upper`, `width`) and a `scale` for values.
        build: Makes what is passed to jaxsub.
        terms: Its definition in NumPy: the terms that add up to the value, on the last axis.
        assume: The properties that are claimed for a plain function.
        domain: Where the box may lie: anywhere, with `lower` at 0, or on the unit cube.
        candidates: Points among which an optimum lies, if they are known.
        eps: The precision in which it computes.
    """

    name: str
    draw: Callable[[Generator, Batch], Batch]
    build: Callable[[Problem], Function]
    terms: Callable[[Batch, np.ndarray], np.ndarray]
    assume: tuple[str, ...] = ()
    domain: Domain = "anywhere"
    candidates: Callable[[Batch], np.ndarray] | None = None
    eps: float = EPS


@dataclass(frozen=True)
class Region:
    """A kind of set.

    Attributes:
        name: Its part of a family's name.
        draw: Draws `rows` and `limits` for a box, and anything else that `build` needs. To the
            judge, the set is `rows @ x <= limits`, and `norm(x / radii) <= 1` if there are `radii`.
            An entry `exact` makes the rows equalities, and `whole` admits only whole numbers.
        build: Makes the constraint.
        shifts: Whether `lower` may differ from 0.
    """

    name: str
    draw: Callable[[Generator, Batch], Batch]
    build: Callable[[Problem], Constraint]
    shifts: bool = False


@dataclass(frozen=True)
class Solver:
    """A call of jaxsub.

    Attributes:
        name: Its part of a family's name.
        call: Takes the objective, the set, the claimed properties and the problem.
        point: For a call that takes a `point`, draws it, given the best one that the judge knows.
    """

    name: str
    call: Callable[[Function, Constraint, tuple[str, ...], Problem], Solution]
    point: Callable[[Generator, Batch, np.ndarray], np.ndarray] | None = None


@dataclass(frozen=True)
class Family:
    """Problems that share their compiled programs, and what is expected of their answers.

    Attributes:
        weight: Its number of problems in a hunt of about 200,000.
        batch_size: How many problems are drawn and solved together.
        n: The number of coordinates.
        modes: How the batches are solved. They take these modes in turn. "eager" makes one call
            for each problem, with concrete data. "map" and "vmap" trace a whole batch under `jit`.
        draw: Draws whole problems, for a family whose box, objective and set depend on each other.
        good_enough: Says which answers have the quality that is promised.
        right_derivatives: Says which answers have the right `derivatives`.
        successes: The least share of successes.
        bounds: The least share of finite bounds.
        caught: The least share reported as a violated assumption. `None` says that all the
            assumptions are true, so that any such report is a fault.
        trusted: Whether a false claim may be taken on trust, so that a bound may be false.
    """

    solver: Solver
    model: Model
    region: Region
    weight: int
    batch_size: int
    n: int = 4
    modes: tuple[Mode, ...] = ("map",)
    draw: Callable[[Generator, int, int], Batch] | None = None
    good_enough: Callable[[Batch, Answers, Truth], np.ndarray] | None = None
    right_derivatives: Callable[[Batch, Answers], np.ndarray] | None = None
    successes: float = 0.95
    bounds: float = 0.95
    caught: float | None = None
    trusted: bool = False

    @property
    def name(self) -> str:
        return f"{self.solver.name}/{self.model.name}/{self.region.name}"

    def mode(self, number: int) -> Mode:
        """Return how the batch with this number is solved."""
        return self.modes[number % len(self.modes)]
