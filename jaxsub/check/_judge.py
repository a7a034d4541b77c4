"""Decide trials. Function values alone decide; all else only suggests where to look."""

from typing import NamedTuple

import numpy as np

from jaxsub.check._domain import Domain
from jaxsub.check._function import Function
from jaxsub.check._report import Witness, excess
from jaxsub.check._trials import suspects

# Samples of the rounding error, and the share of it to exceed. Two dismiss most noise cheaply.
_HEARINGS = ((2, 0.5), (32, 1.0))


class Failure(NamedTuple):
    """A trial that fails by more than rounding."""

    trial: np.ndarray
    witness: Witness


class Judge(NamedTuple):
    """Compares the two gains of each trial or, for monotonicity, its one gain with 0."""

    function: Function
    domain: Domain
    monotone: bool

    def __call__(self, trials: np.ndarray, least: float = 0.0) -> tuple[Failure | None, np.ndarray]:
        """A failure by over `least` among the worst few trials, and how near each is to failing."""
        points, weights = self._inequalities(trials)
        values = self.function.values(points)
        excesses = excess(weights, values)
        errors = np.sum(abs(weights) * self.function.least_error(values), axis=1)
        lengths = trials[:, 1:].sum(axis=2)
        rates = (excesses - errors) / np.where(lengths > 0, lengths, 1.0).prod(axis=1)
        # Where f is flat to within rounding, nothing points the way to a violation.
        promise = np.where(abs(excesses) > errors, rates, -np.inf)
        for k in suspects(excesses, np.maximum(errors, least)):
            if witness := self._confirm(points[k], weights[k]):
                return Failure(trials[k], witness), promise
        return None, promise

    def _inequalities(self, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points of each trial, and the weights of their values."""
        a, s, t = trials.swapaxes(0, 1)
        if self.monotone:
            points = self.domain.place(np.stack([a, a + s], axis=1))
            return points, np.tile([1.0, -1.0], (len(a), 1))
        points = self.domain.place(np.stack([a, a + s, a + t, a + t + s], axis=1))
        # Two steps along one axis can round to different lengths, so compare their slopes.
        lengths = np.subtract(points[:, 1::2], points[:, ::2], dtype=float).sum(axis=2)
        shares = lengths.min(axis=1, keepdims=True) / np.where(lengths > 0, lengths, 1.0)
        return points, np.repeat(shares, 2, axis=1) * np.array([1, -1, -1, 1])

    def _confirm(self, points: np.ndarray, weights: np.ndarray) -> Witness | None:
        for num_samples, share in _HEARINGS:
            values, errors = self.function.measure(points, num_samples)
            witness = Witness(points, values, weights, float(abs(weights) @ errors))
            if not witness.violation > share * witness.tolerance:
                return None
        return witness
