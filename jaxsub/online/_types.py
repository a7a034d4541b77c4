"""What the learners keep, and what they return."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsub.constraints import OracleState
from jaxsub.solvers.core.result import describe_failure


class State(NamedTuple):
    """A learner between two rounds. Use `play` to get its point.

    It runs one or more projected ascents, which lie along the first axis of the first three fields.

    Attributes:
        positions: Where each ascent stands, as a flat point of the set.
        norms: The root of the sum of the squared lengths of its directions so far.
        projections: What its projection keeps, to start from its last answer.
        diameter: A bound on the set's diameter, in the units in which the steps are taken.
        num_rounds: The number of rounds so far.
        key: The source of the next round's random numbers.
    """

    positions: Array
    norms: Array
    projections: OracleState
    diameter: Array
    num_rounds: Array
    key: Array


class Info(NamedTuple):
    """The value that a round's point earned, and a `Status` code."""

    value: Array
    status: Array


class Run(NamedTuple):
    """A learner's course over a stack of objectives. Under `vmap` each array gains a leading axis.

    The gradient of `values` in the objectives' data holds the points fixed.

    Attributes:
        points: The point of each round, which depends only on the rounds before it.
        values: The value of each round's objective at its point.
        statuses: Each round's `Status` code. A learner does not move in a round whose data are
            invalid, or whose value or gradient is not finite.
        state: The learner after the last round, from which `play` and `update` can go on.
    """

    points: Array
    values: Array
    statuses: Array
    state: State

    @property
    def status(self) -> Array:
        """The gravest status of any round."""
        return self.statuses.max(axis=-1)

    def raise_on_failure(self) -> "Run":
        """Return the run if every round succeeded, else raise `RuntimeError`. Not for `jit`."""
        if np.asarray(self.statuses).any():
            raise RuntimeError(describe_failure(self.statuses, "rounds failed"))
        return self
