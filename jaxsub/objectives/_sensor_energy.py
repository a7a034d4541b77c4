"""The time that sensors save in detecting events, given their energy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsub.numerics import loops
from jaxsub.numerics.arrays import Flag, as_array, dot, float_type, require, set_at, take
from jaxsub.numerics.pytree import checked, static
from jaxsub.numerics.search import Best
from jaxsub.numerics.tables import by_columns
from jaxsub.objectives._budget_allocation import as_rate
from jaxsub.objectives._oracles import best_if_rising
from jaxsub.objectives._protocol import Coordinate, Objective, Properties, as_point, is_non_negative


class SensorEnergy(Objective):
    """The gap from each detection time to the next is saved if any sensor so far has fired.

    The entries are the pairs of a sensor and an event, sorted by event and then by time. The
    oracle's cache is `x`.

    Attributes:
        gaps: The time from each entry to the next or to the horizon, over the number of events.
        sensors: The sensor of each entry.
        ranks: How many entries of its event come before it.
        rates: Each sensor fails with chance `exp(-rate * energy)`.
        depth: The base-2 logarithm of the most entries in any event, rounded up.
    """

    gaps: Array
    sensors: Array
    ranks: Array
    rates: Array
    depth: int = static()

    def __call__(self, x: Array) -> Array:
        exposure = self._so_far(self.rates * as_point(x, self.size, self.rates))
        return dot(self.gaps, -jnp.expm1(-exposure))

    @property
    def size(self) -> int:
        return self.rates.size

    def requirements(self) -> dict[str, Flag]:
        return {
            "`detection_times` must not be -inf or NaN.": is_non_negative(self.gaps),
            "`success_probability` must lie between 0 and 1.": self.rates >= 0,
        }

    def properties(self, lower: Array, upper: Array) -> Properties:
        return Properties(True, True, True, True)

    def cache(self, x: Array) -> Array:
        return x

    def gain(self, cache: Array, at: Coordinate, z: Array) -> Array:
        own = jnp.arange(self.size) == at.i
        others_miss = jnp.exp(-self._so_far(jnp.where(own, 0, self.rates * cache)))
        at_stake = dot(self.gaps, self._so_far(own.astype(z.dtype)) * others_miss)
        rate = take(self.rates, at.i)
        return at_stake * (jnp.expm1(-rate * at.current) - jnp.expm1(-rate * z))

    def best(self, cache: Array, at: Coordinate) -> Best:
        return best_if_rising(self, cache, at)

    def update(self, cache: Array, at: Coordinate, z: Array) -> Array:
        return set_at(cache, at.i, z)

    def _so_far(self, amounts: Array) -> Array:
        """Return the running total, within each event, of an amount for each sensor.

        Differences of one long running total would lose small amounts after large ones.
        """

        def double(totals: Array, shift: Array) -> tuple[Array, None]:
            return totals + jnp.where(self.ranks >= shift, jnp.roll(totals, shift), 0), None

        return loops.scan(double, take(amounts, self.sensors), 2 ** np.arange(self.depth))[0]


def sensor_energy(
    detection_times: Any, success_probability: Any, *, horizon: Any = None
) -> Objective:
    """Return the expected time saved in detecting an event, when sensor `e` has energy `x_e`.

    A sensor fires with chance `1 - (1 - p)^x_e`, and the first to fire saves the time from its
    detection to the horizon. The value is the exact mean over events. It is monotone, DR-submodular
    and concave. A step along a coordinate is exact, and costs about two evaluations.

    Args:
        detection_times: Sensors x events, with `inf` for never. In a sparse matrix an entry that is
            not stored means never, and a stored 0 is a time of 0.
        success_probability: The chance `p` for a unit of energy: one number, or one for each sensor.
        horizon: The time that an undetected event costs: one number, or one for each event. By
            default it is the largest finite time. A later detection saves nothing.

    Example:
        >>> f = sensor_energy([[2.0], [6.0]], 0.5, horizon=10)
        >>> round(float(f(jnp.ones(2))), 4)  # 8 with chance 1/2, and 4 with chance 1/4
        5.0
    """
    dtype = float_type(detection_times, success_probability, horizon)
    (sensors, events, times, shape), ranks = by_columns("detection_times", detection_times, dtype)
    require(shape[1] > 0, "`detection_times` must have at least one event.")
    if horizon is None:
        latest = jnp.where(times < jnp.inf, times, -jnp.inf).max(initial=-jnp.inf)
        horizon = jnp.where(jnp.isfinite(latest), latest, 0)
    horizon = as_array("horizon", horizon, dtype, shape[1:])
    rates = as_rate(as_array("success_probability", success_probability, dtype, shape[:1]))
    sensors, events, places = (jnp.asarray(a, np.int32) for a in (sensors, events, ranks))
    gaps, sensors = _in_order(times, horizon, sensors, events)
    depth = max(1, int(ranks.max(initial=0)).bit_length())
    return checked(SensorEnergy(gaps, sensors, places, rates, depth))


@jax.jit
def _in_order(times: Array, horizon: Array, sensors: Array, events: Array) -> tuple[Array, Array]:
    """Sort each event's entries by time. Return their gaps and their sensors."""
    order = jnp.lexsort((times, events))
    saved = take(horizon, events) - take(times, order)
    saved = jnp.where(saved < 0, 0, saved)
    same_event = jnp.arange(events.size) + 1 < jnp.searchsorted(events, events, side="right")
    gaps = saved - jnp.where(same_event, jnp.roll(saved, -1), 0)
    return gaps / horizon.size, take(sensors, order)
