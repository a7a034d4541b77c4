"""Estimating what a jaxpr costs to compile and to run."""

import math
from typing import NamedTuple

from jax.extend import core

from jaxsub._jax.interpreter import Program

_FACTORISATIONS = "cholesky", "eigh", "lu", "qr", "svd"
# A `while` loop is assumed to make this many iterations. A loop inside another loop usually starts
# near its answer or guards rare work, so it counts once.
_ITERATIONS = 32


class Cost(NamedTuple):
    """Sizes of a jaxpr, with its nested jaxprs included.

    Attributes:
        num_equations: The number of operations.
        work: An estimate of how many array entries one run computes.
        largest_array: The number of entries in the largest result, or factor of a product.
        longest_sum: The most terms that any reduction adds up.
        factoring: The sum of the cubed sizes of the matrices that are factored.
    """

    num_equations: int
    work: int
    largest_array: int
    longest_sum: int
    factoring: int


def cost(program: Program, iterations: int = _ITERATIONS) -> Cost:
    """Measure a jaxpr, in which each outermost `while` loop makes `iterations` iterations."""
    count = work = largest = longest = factoring = 0
    for equation in program.eqns:
        name, sizes = equation.primitive.name, list(map(_size, equation.outvars))
        is_loop = name in ("scan", "while")
        bodies = core.jaxprs_in_params(equation.params)
        inner = [cost(body, 1 if is_loop else iterations) for body in bodies]
        repeats = equation.params.get("length", iterations) if is_loop else 1
        count += 1 + sum(each.num_equations for each in inner)
        work += repeats * sum(each.work for each in inner) if inner else sum(sizes)
        factors = map(_size, equation.invars) if name == "dot_general" else ()
        largest = max([largest, *sizes, *factors, *(each.largest_array for each in inner)])
        longest = max([longest, *(each.longest_sum for each in inner)])
        factoring += sum(each.factoring for each in inner)
        if name == "reduce_sum":
            longest = max(longest, _size(equation.invars[0]) // max(sizes[0], 1))
        elif name in _FACTORISATIONS:
            factoring += _size(equation.invars[0]) * min(equation.invars[0].aval.shape[-2:])
    return Cost(count, work, largest, longest, factoring)


def _size(variable: core.Var) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))
