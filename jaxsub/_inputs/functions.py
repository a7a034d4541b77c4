"""Taking in a user's functions: as arguments of `jit`, at full precision, with clear errors."""

import contextlib
import importlib
import sys
from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsub._inputs.checks import require
from jaxsub._jax.interpreter import equations
from jaxsub._jax.types import PyTree

_F = TypeVar("_F", bound=Callable[..., PyTree])
_FACTORISATIONS = "cholesky", "eigh", "lu", "qr", "svd"

_TRACER_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class UntraceableError(ValueError, TypeError):
    """A function that JAX cannot trace. JAX's own errors for that are `TypeError`s."""


def as_pytree(f: _F, name: str = "f") -> _F:
    """Return a callable that can be an argument of a jitted function."""
    require(callable(f), f"`{name}` must be a function, not {type(f).__name__}.")
    numbers = Array | np.ndarray | np.generic | float | int
    if all(isinstance(leaf, numbers) for leaf in jax.tree.leaves(f)):
        return f
    # A bound method compares by the identity of its object, whatever that object holds.
    opaque = jax.tree.leaves(f)[0] is f and isinstance(f, Hashable)
    return _Static(f if opaque else f.__call__)  # type: ignore[operator, return-value]


@jax.tree_util.register_pytree_node_class
class _Static(Partial):
    """A function as a pytree with no leaves, which can be pickled even if it is jitted."""

    def tree_flatten(self) -> tuple[tuple[()], Callable[..., PyTree]]:
        return (), self.func

    @classmethod
    def tree_unflatten(cls, function: Callable[..., PyTree], _: tuple[()]) -> "_Static":
        return cls(function)

    def __reduce__(self) -> tuple[Callable[..., "_Static"], tuple[object, ...]]:
        # A jitted function, such as `jnp.log1p`, can be pickled only by its name.
        module, name = (getattr(self.func, key, "") for key in ("__module__", "__name__"))
        if getattr(sys.modules.get(module), name, None) is self.func:
            return _by_name, (module, name)
        return _Static, (self.func,)


def _by_name(module: str, name: str) -> _Static:
    return _Static(getattr(importlib.import_module(module), name))


@contextlib.contextmanager
def tracing(name: str) -> Iterator[None]:
    """Explain a failure to trace the function called `name`."""
    try:
        yield
    except _TRACER_ERRORS as error:
        raise UntraceableError(
            f"`{name}` must be traceable by JAX, but it needs the actual numbers in its argument "
            f"({type(error).__name__}). Use `jax.numpy` in place of NumPy, `math` and `float`, and "
            "`jnp.where` in place of `if`, `max`, `min` and boolean masks."
        ) from error


def require_scalar(
    name: str, f: Callable[[Array], PyTree], like: jax.ShapeDtypeStruct
) -> jax.ShapeDtypeStruct:
    """Return the type of the number that the pytree `f` gives for an argument such as `like`."""
    with tracing(name):
        output = jax.eval_shape(_call, f, like)
    require(
        getattr(output, "shape", None) == (),
        f"`{name}` must return a scalar for an input of shape {like.shape}, not {output}.",
    )
    return output


def factoring_work(f: Callable[[Array], PyTree], like: jax.ShapeDtypeStruct) -> int:
    """Return the sum of the cubed sizes of the matrices that a call of the pytree `f` factors."""
    steps = equations(_jitted_call.trace(f, like).jaxpr)
    matrices = (step.invars[0].aval for step in steps if step.primitive.name in _FACTORISATIONS)
    return sum(each.size * min(each.shape[-2:]) for each in matrices)


def _call(f: Callable[[Array], PyTree], argument: Array) -> PyTree:
    return f(argument)


_jitted_call = jax.jit(_call)  # It keeps its traces.
