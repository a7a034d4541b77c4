"""How the library compiles: at full precision, on any mesh, and for the least wait."""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import get_opaque_trace_state

from jaxsub._jax import xla_options
from jaxsub._jax.meshes import with_auto_axes
from jaxsub._jax.rehearsal import Program
from jaxsub._jax.types import PyTree, is_traced

_F = TypeVar("_F", bound=Callable[..., PyTree])
MANY_RUNS = 10_000
"""How often a program is taken to run, unless `expecting_runs` says otherwise."""
FEW_RUNS = 4
"""How often a stage runs for a problem that is solved once."""
_NUM_RUNS = contextvars.ContextVar("num_runs", default=MANY_RUNS)
_MOST_PROGRAMS = 256
_UNUSUAL_MODES = "jax_disable_jit", "eager_constant_folding"


def compiled(*static: str, differentiable: bool = False) -> Callable[[_F], _F]:
    """Return a decorator like `jax.jit`, under which all products run at full precision.

    Args:
        *static: The names of the static arguments.
        differentiable: Whether derivatives flow through the result.
    """

    def decorate(function: _F) -> _F:
        @with_auto_axes
        @functools.wraps(function)
        def precise(*arguments: PyTree, **keywords: PyTree) -> PyTree:
            with full_precision():
                result = function(*arguments, **keywords)
            return result if differentiable else lax.stop_gradient(result)

        return jit(precise, static)  # type: ignore[return-value]

    return decorate


def set_up(*static: str) -> Callable[[_F], _F]:
    """Return a decorator for a factory's arithmetic, which would else compile step by step."""
    return lambda function: expecting_runs(FEW_RUNS)(jit(function, static))


def jit(function: _F, static: tuple[str, ...]) -> _F:
    """Return `jax.jit(function)`, with options that only the outermost `jit` may pass to XLA."""
    names = list(inspect.signature(function).parameters)
    programs: dict[Hashable, Program] = {}

    @functools.cache
    def with_options(options: xla_options.Options) -> Any:
        return jax.jit(function, static_argnames=static, compiler_options=dict(options) or None)

    @functools.wraps(function)
    def call(*arguments: PyTree, **keywords: PyTree) -> PyTree:
        if not is_eager():
            options = () if _is_staging() else xla_options.always()
            return with_options(options)(*arguments, **keywords)
        given = dict(zip(names, arguments, strict=False)) | keywords
        settings = tuple(given.pop(name, None) for name in static)
        leaves, structure = jax.tree.flatten(given)
        types = tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves)
        key = settings, structure, types, _NUM_RUNS.get()
        if (program := programs.get(key)) is None:
            traced = with_options(()).trace(*arguments, **keywords)
            options = xla_options.tuned(traced.jaxpr, _NUM_RUNS.get())
            if len(programs) >= _MOST_PROGRAMS:
                programs.clear()
            program = programs[key] = Program(with_options(options), traced.out_info)
        return program(*arguments, **keywords)

    return call  # type: ignore[return-value]


@contextlib.contextmanager
def expecting_runs(count: int) -> Iterator[None]:
    """Compile for so many runs. For a few, optimising the machine code often does not pay."""
    token = _NUM_RUNS.set(count)
    try:
        yield
    finally:
        _NUM_RUNS.reset(token)


def is_eager() -> bool:
    """Return whether a call compiles and runs at once, under no JAX transformation."""
    with jax.core.eval_context():
        untransformed = get_opaque_trace_state()
    unusual = any(getattr(jax.config, name, False) for name in _UNUSUAL_MODES)
    return get_opaque_trace_state() == untransformed and not unusual


def _is_staging() -> bool:
    """While JAX stages a program, even an operation on a constant gives a tracer."""
    return is_traced(lax.stop_gradient(0.0))


def full_precision() -> contextlib.AbstractContextManager[None]:
    """Return a context whose products run at full precision, on accelerators too."""
    return jax.default_matmul_precision("highest")
