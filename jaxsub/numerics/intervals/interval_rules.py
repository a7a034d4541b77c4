"""Interval rules for operations that move entries or work entry by entry, and for unknown ones."""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxsub._inputs.checks import is_float
from jaxsub._jax.interpreter import Equation, bind, names
from jaxsub.numerics import rounding
from jaxsub.numerics.arrays import scrambled
from jaxsub.numerics.intervals.interval import Enclosure, Interval, as_interval

# The primitives that return their operands unchanged, and those that only rearrange entries. The
# prover reads these two lists too.
COPIES = "copy device_put name optimization_barrier reshard sharding_constraint stop_gradient"
MOVES = (
    "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose unstack"
)

# How the result depends on each operand while the others are fixed. It is non-decreasing (+),
# non-increasing (-), either (?), or monotone on each side of 0 (0). The last sign repeats.
_DIRECTIONS = {
    name: signs
    for signs, words in {
        "+": f"{COPIES} {MOVES} add add_any all_gather and asinh atan atanh cbrt ceil clamp "
        "convert_element_type cummax cummin erf erf_inv exp exp2 expm1 floor log log1p logistic "
        "max min or pmax pmin pvary reduce_and reduce_max reduce_min reduce_or reduce_precision "
        "round sign sinh sqrt tanh",
        "-": "erfc neg not rsqrt",
        "+-": "ge gt sub",
        "-+": "le lt",
        "?": "div is_finite mul",
        "0": "abs cosh integer_pow one_minus_square square",
        "0?": "pow",
        "?+": "select_n",
        "+?": "dynamic_slice gather",
        "++?": "dynamic_update_slice",
        "+?+": "scatter scatter-max scatter-min",
    }.items()
    for name in words.split()
}
_INTEGER_SUMS = {"reduce_sum": "+", "cumsum": "+", "scatter-add": "+?+"}

_UNDERFLOWS = names("convert_element_type div erfc exp exp2 integer_pow logistic mul pow square")
_LEAST_ARGUMENT = {"log": 0, "log1p": -1, "rsqrt": 0, "sqrt": 0}

_LINEAR_ALGEBRA = names("cholesky custom_linear_solve eigh lu qr svd triangular_solve")


def piecewise_monotone(equation: Equation, inputs: list[Enclosure]) -> list[Enclosure] | None:
    """Enclose an operation whose extremes lie at its operands' ends or at 0, if it is one."""
    name = equation.primitive.name
    signs = _DIRECTIONS.get(name)
    if signs is None and not any(is_float(each.aval) for each in equation.outvars):
        signs = _INTEGER_SUMS.get(name)
    if name == "sort" and len(inputs) == 1:
        signs = "+"
    if signs is None:
        return None
    error = _error(equation)
    if not (error or any(isinstance(each, Interval) for each in inputs)):
        return list(bind(equation, inputs))  # type: ignore[arg-type]

    inputs = _within_domain(name, inputs)
    choices = [_ends(each, signs[min(k, len(signs) - 1)]) for k, each in enumerate(inputs)]
    corners = [_at_corner(equation, corner) for corner in itertools.product(*choices)]
    outputs = [functools.reduce(Interval.hull, each) for each in zip(*corners, strict=True)]
    if not error:
        return list(outputs)
    return [_with_poles(equation, inputs, outputs[0].widened(error))]


def _ends(value: Enclosure, sign: str) -> list[tuple[Array, Array]]:
    """Return the pairs of operands to try: one for the result's low end, one for its high end."""
    if not isinstance(value, Interval):
        return [(value, value)]
    low, high = value.low, value.high
    if sign in "+-":
        return [(low, high) if sign == "+" else (high, low)]
    turn = [jnp.clip(0, low, high)] if sign == "0" else []
    return [(each, each) for each in (low, high, *turn)]


def _at_corner(equation: Equation, corner: Sequence[tuple[Array, Array]]) -> list[Interval]:
    name = equation.primitive.name

    def evaluate(operands: Sequence[Array]) -> list[Array]:
        if name == "pow" and is_float(operands[1]):  # A negative base needs an integer exponent.
            base, exponent = operands
            return [jnp.power(base, jnp.where(base < 0, jnp.round(exponent), exponent))]
        return bind(equation, operands)

    for_low, for_high = zip(*corner, strict=True)
    lows = evaluate(for_low)
    highs = lows if all(low is high for low, high in corner) else evaluate(for_high)
    if name in _UNDERFLOWS and _error(equation):
        lost = [_underflow(name, *each) for each in ((for_low, lows[0]), (for_high, highs[0]))]
        return [Interval(lows[0] - lost[0], highs[0] + lost[1])]
    return list(map(Interval, lows, highs))


def _underflow(name: str, operands: Sequence[Array], result: Array) -> Array:
    """Return how much a result may have lost by being flushed to 0."""
    flushed = abs(result) < (least := rounding.tiny(result))
    for factor in operands[: 2 if name == "mul" else 1]:
        flushed &= factor != 0
    return jnp.where(flushed, jnp.asarray(2 * least, result.dtype), 0)


def _error(equation: Equation) -> float:
    """Return the relative error of an operation, in the type in which it really computes."""
    name, params = equation.primitive.name, equation.params
    result: Array = equation.outvars[0].aval
    if not is_float(result):
        return 0
    if name == "reduce_precision":
        return 2.0 ** -params["mantissa_bits"]
    if name == "integer_pow":
        return (abs(params["y"]) + 1) * rounding.eps(result)
    if name == "convert_element_type":
        source: Array = equation.invars[0].aval
        exact = source.dtype == bool or (is_float(source) and _holds(result, source))
        return 0 if exact else rounding.eps(result)
    return rounding.primitive_error(result, name)


def _holds(wide: Array, narrow: Array) -> bool:
    return all(size(wide) <= size(narrow) for size in (rounding.eps, rounding.tiny))


def _within_domain(name: str, inputs: list[Enclosure]) -> list[Enclosure]:
    """Cut off the part of an argument that only rounding has taken out of a function's domain."""
    argument = inputs[0]
    if not isinstance(argument, Interval) or name not in (*_LEAST_ARGUMENT, "pow"):
        return inputs
    least = _LEAST_ARGUMENT.get(name, 0)
    cuts = (argument.low < least) & (argument.high >= least)
    if name == "pow":
        exponent = as_interval(inputs[1])
        cuts &= jnp.floor(exponent.high) < exponent.low
    return [Interval(jnp.where(cuts, least, argument.low), argument.high), *inputs[1:]]


def _with_poles(equation: Equation, inputs: list[Enclosure], result: Interval) -> Interval:
    """Return an unbounded interval where a denominator may have either sign."""
    name = equation.primitive.name
    if name not in ("div", "pow") and not (name == "integer_pow" and equation.params["y"] < 0):
        return result
    denominator = inputs[name == "div"]
    if not isinstance(denominator, Interval):
        return result
    pole = (denominator.low < 0) & (denominator.high >= 0)
    if name == "pow":
        pole &= as_interval(inputs[1]).low < 0
    return Interval(jnp.where(pole, -jnp.inf, result.low), jnp.where(pole, jnp.inf, result.high))


def estimated(equation: Equation, inputs: list[Enclosure]) -> list[Enclosure]:
    """Estimate the error of an operation that has no rule, from what perturbing its inputs does.

    A stable factorisation is exact for a slightly different matrix, so its inputs are perturbed
    beyond their intervals. Integer results, such as indices, come from the intervals' centres.
    """
    centres = [_centre(each) for each in inputs]
    results = bind(equation, centres)
    floats = [each for each in centres if is_float(each)]
    if not (floats and any(map(is_float, results))):
        return list(results)
    longest = max(max(each.shape, default=1) for each in floats)
    error = max(rounding.tolerance(each, longest) for each in floats)
    name = equation.primitive.name
    backward = error / rounding.ESTIMATE_SAFETY if name in _LINEAR_ALGEBRA else 0

    def perturbed(seed: int) -> list[Array]:
        def move(value: Enclosure, centre: Array) -> Array:
            if not (is_float(centre) and (backward or isinstance(value, Interval))):
                return centre
            ends = as_interval(value).widened(backward) if backward else as_interval(value)
            flips = scrambled(jnp.arange(centre.size).reshape(centre.shape), seed, centre.dtype)
            flips += jnp.zeros_like(centre)  # This gives them its sharding.
            return jnp.where(flips < (0.5 if backward or seed else 2), ends.high, ends.low)

        moved = list(map(move, inputs, centres))
        if name != "lu":
            return bind(equation, moved)
        # Another run might take other pivots, whereas the derivative keeps these.
        change = jax.jvp(lambda a: bind(equation, [a])[0], centres, [moved[0] - centres[0]])[1]
        return [results[0] + change, *results[1:]]

    runs = perturbed(0), perturbed(1)

    def enclosed(result: Array, *others: Array) -> Enclosure:
        if not is_float(result):
            return result
        changes = (jnp.where(each == result, 0, abs(each - result)) for each in others)
        radius = rounding.ESTIMATE_SAFETY * functools.reduce(jnp.maximum, changes)
        return Interval.around(result, radius).widened(error / rounding.ESTIMATE_SAFETY)

    return list(map(enclosed, results, *runs))


def _centre(value: Enclosure) -> Array:
    if not isinstance(value, Interval):
        return value
    return value.centre if is_float(value.low) else value.low
