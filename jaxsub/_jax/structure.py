"""Cache keys for jaxprs and arrays. Equal keys imply equal results, but not the reverse."""

import hashlib
import os
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsub._jax.interpreter import Equation, Program, bind
from jaxsub._jax.types import PyTree, is_traced

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_OWN_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
# The solvers take at most second derivatives.
_MAX_ORDER = 2
# The keys of JAX's own jitted functions, whose jaxprs recur from call to call.
_KEYS: "weakref.WeakKeyDictionary[Program, dict[int, Hashable]]" = weakref.WeakKeyDictionary()


def equation_key(equation: Equation, order: int = _MAX_ORDER) -> Hashable:
    """Return a key for what an equation computes, with its derivatives up to `order`."""
    params = dict(equation.params)
    if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
        # The rules are Python functions that may read anything, so their traces stand for them.
        params = {"call": params["call_jaxpr"], "derivative": _derivative_key(equation, order)}
        params["names"] = tuple(map(_name_in_jax, equation.params.values()))
    types = tuple(variable.aval for variable in equation.outvars)
    return equation.primitive, _value_key(tuple(params.items()), order), types, equation.ctx


def content_key(tree: PyTree) -> Hashable:
    """Return a key for the structure and the numbers of a concrete pytree."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(_digest, leaves))


def is_users(program: Program) -> bool:
    """Return whether a jaxpr comes from a function outside JAX and this library."""
    return not _source(program)[1].startswith((_JAX_FOLDER, _OWN_FOLDER))


class Identity:
    """Compares by the identity of an object, which it keeps alive."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def _value_key(value: Any, order: int) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _program_key(value, order)
    if isinstance(value, tuple | list):
        return type(value), tuple(_value_key(each, order) for each in value)
    if isinstance(value, float | complex | np.ndarray | np.generic | jax.Array):
        return _digest(value)
    return (type(value), value) if is_hashable(value) else object()


def _program_key(closed: Program, order: int) -> Hashable:
    jaxpr: Program = getattr(closed, "jaxpr", closed)
    place = _source(closed)[1]
    if place.startswith(_OWN_FOLDER) and len(jaxpr.eqns) > 100:
        return Identity(jaxpr)  # A solver, whose trace is cached and is slow to walk through.
    known = _KEYS.setdefault(jaxpr, {}) if place.startswith(_JAX_FOLDER) else {}
    if order not in known:
        known[order] = _name_in_jax(jaxpr), _body_key(jaxpr, order)
    # A nested constant is not copied. Its identity counts too, because a cached trace that holds
    # an equal array would go stale if that other array were changed in place.
    constants = tuple((Identity(_memory(each)), _digest(each)) for each in _constants(closed))
    return known[order], constants


def _body_key(jaxpr: Program, order: int) -> Hashable:
    numbers = {variable: k for k, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operand(atom: Any) -> Hashable:
        return (atom.aval, _digest(atom.val)) if isinstance(atom, core.Literal) else numbers[atom]

    inputs, steps = tuple(variable.aval for variable in numbers), []
    for equation in jaxpr.eqns:
        steps.append((equation_key(equation, order), *map(operand, equation.invars)))
        numbers.update((variable, len(numbers)) for variable in equation.outvars)
    return inputs, tuple(steps), tuple(map(operand, jaxpr.outvars))


def _derivative_key(equation: Equation, order: int) -> Hashable:
    if order == 0:
        return None
    first = equation.params["num_consts"]

    def derivative(*operands: jax.Array) -> PyTree:
        def call(*inputs: jax.Array) -> list[jax.Array]:
            return bind(equation, [*operands[:first], *inputs])

        outputs, pull_back = jax.vjp(call, *operands[first:])
        return outputs, pull_back([_as_tangent(each) for each in outputs])

    try:
        with equation.ctx.manager:
            traced = jax.make_jaxpr(derivative)(*(atom.aval for atom in equation.invars))
    except Exception:  # A rule may raise anything, and a solver may never need it.
        return object()
    constants = tuple((Identity(_memory(each)), _digest(each)) for each in traced.consts)
    return _body_key(traced.jaxpr, order - 1), constants


def _as_tangent(value: jax.Array) -> Any:
    is_inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return value if is_inexact else np.zeros(value.shape, jax.dtypes.float0)


def _constants(program: Program) -> list[Any]:
    return list(getattr(program, "consts", ()))


def _memory(array: Any) -> object:
    """Return the array that owns the memory of a NumPy view. JAX makes a new view each time."""
    while isinstance(getattr(array, "base", None), np.ndarray):
        array = array.base
    return getattr(array, "val", array)


def _digest(value: Any) -> Hashable:
    if is_traced(value) or not getattr(value, "is_fully_addressable", True):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _digest(jax.random.key_data(value))
    array = np.asarray(value)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 64 else hashlib.blake2b(data).digest()


def _source(value: Any) -> tuple[str, str]:
    """Return the name and the place of the function behind a jaxpr or a derivative rule."""
    info = getattr(getattr(value, "jaxpr", value), "debug_info", None)
    name, _, place = getattr(info, "func_src_info", "").partition(" at ")
    return name, place


def _name_in_jax(value: Any) -> str | None:
    """The prover recognises some of JAX's functions by name, so their names are structure."""
    name, place = _source(value)
    return name if place.startswith(_JAX_FOLDER) else None


def is_hashable(value: object) -> bool:
    """Return whether a value can be part of a key."""
    try:
        hash(value)
    except TypeError:
        return False
    return True
