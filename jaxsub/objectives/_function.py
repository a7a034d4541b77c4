"""Any pure function as an objective."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsub.numerics.arrays import require, require_count
from jaxsub.numerics.pytree import static
from jaxsub.numerics.search import Best, grid_search
from jaxsub.objectives._protocol import Coordinate, Objective, Properties

Assumptions = Properties | str | Iterable[str] | None


class Function(Objective):
    """A callable pytree, with what its author vouches for."""

    function: Callable[[Array], Any]
    assumed: Properties = static()
    search_error: float | None = static()
    search_points: int | None = static()
    has_gradients: bool = static()

    def __call__(self, x: Array) -> Array:
        value = self.function(x)
        require(
            isinstance(value, Array | np.ndarray | np.number | float | int) and np.ndim(value) == 0,
            f"`f` must return a scalar, but returned {jax.tree.map(np.shape, value)} as the shape "
            "of a vector or other array. Sum it, or vmap the solver over a batch.",
        )
        return jnp.asarray(value, jnp.result_type(value, x, float))

    @property
    def smooth(self) -> bool:
        return self.has_gradients

    def properties(self, lower: Array, upper: Array) -> Properties:
        return self.assumed

    def best(self, cache: Any, at: Coordinate) -> Best:
        if self.search_points is None:
            best = super().best(cache, at)
        else:
            best = grid_search(
                lambda z: self.gain(cache, at, z), at.lower, at.upper, at.concave,
                size=self.search_points, num_rounds=1,
            )  # fmt: skip
        if self.search_error is None:
            return best
        return best._replace(error=jnp.minimum(best.error, self.search_error))


def as_objective(
    f: Callable[[Array], Any],
    *,
    assume: Assumptions = None,
    search_error: float | None = None,
    search_points: int | None = None,
    smooth: bool = True,
) -> Objective:
    """Wrap a pure function `x -> scalar`. Solvers do so themselves, with the defaults.

    As with `jax.jit`, the function itself is the key to the compiled program, and arrays that
    it closes over are constants in it. To vary data without compiling again, pass
    `jax.tree_util.Partial(function, data)`.

    Args:
        f: The function. An `Objective` is returned as it is.
        assume: The properties that you vouch for, among `"submodular"`, `"dr_submodular"`,
            `"monotone"` and `"concave"`: as names, or as `Properties`.
        search_error: By how much, at most, a search along one coordinate misses the best value.
            This is the paper's delta. Without it, or concavity, DoubleGreedy proves no bound.
        search_points: Search just this many evenly spaced values of a coordinate. The default
            searches 33 and then refines around the best.
        smooth: Whether gradients are a useful guide. If not, `maximize` takes none.

    Example:
        >>> f = as_objective(lambda x: jnp.sqrt(1 + x.sum()), assume=["monotone", "dr_submodular"])
        >>> f.properties(jnp.zeros(2), jnp.ones(2)).submodular
        True
    """
    if isinstance(f, Objective):
        require(
            (assume, search_error, search_points, smooth) == (None, None, None, True),
            "These options are for plain functions, but `f` is an `Objective` already.",
        )
        return f
    if search_points is not None:
        require_count("search_points", search_points, 3)
    if search_error is not None:
        search_error = float(search_error)
        require(search_error >= 0, f"`search_error` must be at least 0, not {search_error}.")
    return Function(as_pytree(f), as_properties(assume), search_error, search_points, smooth)


def as_pytree(f: Callable[..., Any], name: str = "f") -> Callable[..., Any]:
    """Return a callable that can be an argument of a jitted function."""
    require(callable(f), f"`{name}` must be a function, not {type(f).__name__}.")
    numbers = Array | np.ndarray | np.generic | float | int
    if all(isinstance(leaf, numbers) for leaf in jax.tree.leaves(f)):
        return f
    # A bound method compares by the identity of its object, whatever that object holds.
    opaque = jax.tree.leaves(f)[0] is f and isinstance(f, Hashable)
    return Partial(f if opaque else f.__call__)  # type: ignore[operator]


def require_scalar(name: str, f: Callable[..., Any], like: jax.ShapeDtypeStruct) -> Any:
    """Return the type of the number that the pytree `f` gives for an argument such as `like`."""
    output = jax.eval_shape(_call, f, like)
    require(
        getattr(output, "shape", None) == (),
        f"`{name}` must return a scalar for an input of shape {like.shape}, not {output}.",
    )
    return output


def _call(f: Callable[[Array], Any], argument: Array) -> Any:
    return f(argument)


def as_properties(assume: Assumptions) -> Properties:
    """Read `assume`, and add what it implies."""
    if isinstance(assume, Mapping):
        assume = [name for name, holds in assume.items() if holds]
    if not isinstance(assume, Properties):
        text = assume if isinstance(assume, str) else " ".join(assume or ())
        words = set(re.findall("[a-z]+", text.lower()))
        require(
            words <= {"submodular", "dr", "monotone", "concave"},
            f"`assume` must name properties among {Properties._fields}, not {assume!r}.",
        )
        names = {"dr_submodular" if word == "dr" else word for word in words}
        assume = Properties(**dict.fromkeys(names, True))
    assume = Properties(*(None if flag is None else bool(flag) for flag in assume))
    if assume.dr_submodular or (assume.submodular and assume.concave):
        return assume._replace(submodular=True, dr_submodular=True)
    return assume
