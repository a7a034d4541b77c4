"""Online projected gradient ascent."""

from jax import Array

from jaxsub.constraints import Constraint
from jaxsub.objectives import Objective, ScalarFunction
from jaxsub.online._ascent import gradient
from jaxsub.online._driver import Rule, learner
from jaxsub.online._types import Run, State


class _Plain(Rule):
    def directions(self, f: Objective, constraint: Constraint, state: State, key: Array) -> Array:
        return gradient(f, constraint, state, state.positions[0])[None]


_RULE = _Plain()


@learner(_RULE)
def gradient_ascent(
    objectives: ScalarFunction, constraint: Constraint, *, key: Array | None = None
) -> Run:
    """After each round, step along its gradient at the point played, and project.

    On monotone, non-negative DR-submodular functions, T rounds earn half of what the best fixed
    point does, less `O(sqrt(T))` (Chen, Hassani and Karbasi 2018). On concave ones they earn all of
    it, less the same.

    Args:
        objectives: A stack of objectives: a pytree whose arrays have a row for each round.
        constraint: A set with a projection.
        key: Not used, as this learner draws nothing.

    Examples:
        >>> rounds = jax.tree_util.Partial(jnp.dot, jnp.tile(jnp.array([0.0, 2.0]), (3, 1)))
        >>> run = js.online.gradient_ascent(rounds, js.constraints.budget(1, jnp.ones(2)))
        >>> [round(value, 3) for value in run.values.tolist()]
        [0.0, 2.0, 2.0]
    """
    return _RULE.run(objectives, constraint, _RULE.init(constraint, key=key))
