"""Keeping matrix products fast on a CPU, and at full precision on accelerators.

The library asks for the highest precision in every product, because accelerators otherwise round
the factors. At `Precision.DEFAULT`, a CPU does not round them. But since jax 0.12.2 the highest
precision makes a CPU add the terms of a matrix-vector product one at a time, which is up to 15
times slower and is no more accurate.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend import core

from jaxsub._jax.interpreter import Equation, Program, equations
from jaxsub._jax.types import is_staging

_T = TypeVar("_T")
_F = TypeVar("_F", bound=Callable[..., Any])
_PRECISION_IS_SLOW = jax.__version_info__ >= (0, 12, 2)
_HIGHEST = lax.Precision.HIGHEST, lax.Precision.HIGHEST
# With `None`, a later `vmap` would apply the user's default precision, which may round the factors.
_DEFAULT = lax.Precision.DEFAULT, lax.Precision.DEFAULT
# A fast product takes longer to compile, and gains nothing unless a factor has this many entries.
_LEAST_ENTRIES = 2**10


def has_slow_products(program: Program) -> bool:
    """Return whether `with_fast_products` would change a jaxpr.

    A program with side effects is left as it is, because `vmap` rejects those in a conditional.
    """
    return _PRECISION_IS_SLOW and not program.effects and any(map(_is_slow, equations(program)))


def with_fast_products(function: Callable[[], _T]) -> _T:
    """Return `function()`, with the default precision if the program is compiled for a CPU.

    The enclosing trace gets two versions of `function`, and lowering selects one. So apply this to
    whole programs, after any analysis of their operations. Outside a trace, it does nothing.
    """
    if not (_PRECISION_IS_SLOW and is_staging()):
        return function()
    program, types = jax.make_jaxpr(function, return_shape=True)()
    precise = core.jaxpr_as_fun(program)
    if has_slow_products(program):
        fast = core.jaxpr_as_fun(_at_default_precision(program, {}))
        outputs = lax.platform_dependent(cpu=fast, default=precise)
    else:
        outputs = precise()
    return jax.tree.unflatten(jax.tree.structure(types), outputs)


def fast_products(function: _F) -> _F:
    """Decorate a function so that each call runs under `with_fast_products`."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return with_fast_products(lambda: function(*arguments, **keywords))

    return call  # type: ignore[return-value]


def _is_slow(equation: Equation) -> bool:
    return (
        equation.primitive is lax.dot_general_p
        and equation.params["precision"] == _HIGHEST
        and any(factor.aval.size >= _LEAST_ENTRIES for factor in equation.invars)
    )


def _at_default_precision(program: Program, done: dict[int, Program]) -> Program:
    """Rewrite a jaxpr. `done` keeps shared inner jaxprs shared, so that JAX lowers each once."""

    def parameter(value: Any) -> Any:
        if type(value) is tuple:  # The branches of a conditional are a tuple of jaxprs.
            return tuple(map(parameter, value))
        return _at_default_precision(value, done) if isinstance(value, core.Jaxpr) else value

    def rewritten(equation: Equation) -> Equation:
        if _is_slow(equation):
            return equation.replace(params=equation.params | {"precision": _DEFAULT})
        if not any(core.jaxprs_in_params(equation.params)):
            return equation
        return equation.replace(params={k: parameter(v) for k, v in equation.params.items()})

    if id(program) not in done:
        done[id(program)] = program.replace(eqns=list(map(rewritten, program.eqns)))
    return done[id(program)]
