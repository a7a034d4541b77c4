"""Logic on truth values that may be traced.

A result stays a Python boolean where it can, so that a method which cannot apply is not compiled.
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsub._jax.types import Flag, is_traced


def both(*flags: Flag) -> Flag:
    """Return whether all the flags hold."""
    if not all(flag for flag in flags if not is_traced(flag)):
        return False
    traced = [flag for flag in flags if is_traced(flag)]
    return functools.reduce(operator.and_, traced) if traced else True


def either(*flags: Flag) -> Flag:
    """Return whether any of the flags holds."""
    return negated(both(*map(negated, flags)))


def negated(flag: Flag) -> Flag:
    """Return whether a flag does not hold."""
    return ~flag if is_traced(flag) else not flag  # type: ignore[return-value]


def choose(flag: Flag, chosen: int | Array, otherwise: int | Array) -> int | Array:
    """Choose between two small integers."""
    if not is_traced(flag):
        return chosen if flag else otherwise
    if not is_traced((chosen, otherwise)) and chosen == otherwise:
        return chosen
    return jnp.where(flag, jnp.asarray(chosen, jnp.int32), otherwise)


def as_code(number: int | Array) -> Array:
    """Give a small integer the type int32, so that no program is compiled for another type."""
    return number.astype(np.int32) if is_traced(number) else np.int32(number)  # type: ignore[union-attr, return-value]
