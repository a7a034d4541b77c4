"""Running any JAX function in interval arithmetic, which bounds its rounding error."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsub._inputs.checks import is_float
from jaxsub._jax import loops
from jaxsub._jax.interpreter import Equation, Interpreter, bind, called, equations
from jaxsub._jax.structure import name_in_jax
from jaxsub._jax.types import PyTree
from jaxsub.numerics import rounding
from jaxsub.numerics.intervals import interval_rules, interval_sums
from jaxsub.numerics.intervals.estimates import estimated
from jaxsub.numerics.intervals.interval import Enclosure, Interval, as_interval


def enclose(function: Callable[[Array], PyTree], x: Enclosure) -> PyTree:
    """Return `function(x)` with each array replaced by an interval.

    The intervals contain the function's results in exact arithmetic, anywhere in `x`. Each
    operation widens them by the rounding error of the type in which it computes. Where a
    comparison could go either way, they contain both outcomes.

    If an operation has no rule, its error is estimated. That is sound only for an `x` about as
    narrow as a rounding error, so for a wider `x` the results are then unbounded.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(as_interval(x).low)
    interpreter = _Intervals()
    outputs = list(map(as_interval, interpreter.call(traced, [x])))
    if isinstance(x, Interval):
        is_wide = (x.width > rounding.narrow_width(x.low, x.high)).any()
        outputs = [_or_unbounded(each, is_wide, interpreter.has_estimated) for each in outputs]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _or_unbounded(result: Interval, is_wide: Array, is_estimate: bool) -> Interval:
    """On a wide interval, an estimate says nothing. Nor does a NaN, such as `inf - inf`."""
    like = result.low
    if is_float(like) or like.dtype == bool:
        ends = (-jnp.inf, jnp.inf) if is_float(like) else (False, True)
    else:
        ends = jnp.iinfo(like.dtype).min, jnp.iinfo(like.dtype).max
    is_known = False if is_estimate else result.low <= result.high
    return loops.select(is_known | ~is_wide, result, Interval(*(like.dtype.type(e) for e in ends)))


class _Extremum(NamedTuple):
    """The result of a `max` or a `min`, and which of its operands is taken as sure to attain it."""

    value: Interval
    sure: Array


class _Intervals(Interpreter[Enclosure]):
    def __init__(self) -> None:
        # JAX differentiates `max` by testing which operand equals the result. The intervals of
        # the winner and the result always overlap, so that alone would leave every test open.
        self._extrema: dict[int, _Extremum] = {}
        self._segment: int | None = None  # Which side of a knot an interpolation takes.
        self.has_estimated = False

    def constant(self, array: Array) -> Enclosure:
        return array

    def decision(self, value: Enclosure) -> Array:
        return as_interval(value).low

    def uniform(self, values: list[Enclosure]) -> list[Enclosure]:
        return list(map(as_interval, values))

    def branch(self, equation: Equation, inputs: list[Enclosure]) -> list[Enclosure]:
        index, run = inputs[0], super().branch
        if not isinstance(index, Interval):
            return run(equation, inputs)
        self.has_estimated |= len(equation.params["branches"]) > 2
        first, last = (map(as_interval, run(equation, [end, *inputs[1:]])) for end in index)
        return list(map(Interval.hull, first, last))

    def loop(self, equation: Equation, inputs: list[Enclosure]) -> list[Enclosure]:
        """Iterate while the condition is certain, and cover one more pass if it is undecided."""
        self.has_estimated = True
        proceeds, advance, _ = self.loop_parts(equation, inputs)
        end = list(map(as_interval, super().loop(equation, inputs)))
        further = list(map(Interval.hull, end, map(as_interval, advance(list(end)))))
        return list(loops.select(as_interval(proceeds(list(end))).high, further, end))

    def apply(self, equation: Equation, inputs: list[Enclosure]) -> list[Enclosure]:
        name, run = name_in_jax(called(equation)), super().apply
        if not any(isinstance(each, Interval) for each in inputs):
            return run(equation, inputs)
        if name == "searchsorted" and len(inputs) == 2 and len(equation.outvars) == 1:
            return [self._search(equation, *map(as_interval, inputs))]
        if name != "_interp" or not _searches(equation):
            return run(equation, inputs)
        # At a knot, the two segments are enclosed apart. Together they could have a length of 0.
        sides = []
        for self._segment in 0, 1:
            sides.append(list(map(as_interval, run(equation, inputs))))
        self._segment = None
        return list(map(Interval.hull, *sides))

    def _search(self, equation: Equation, entries: Interval, number: Interval) -> Interval:
        """The place of a number increases with the number, and decreases with the entries."""
        ends = [entries.high, number.low], [entries.low, number.high]
        places = Interval(*(bind(equation, each)[0] for each in ends))
        if self._segment is None:
            return places
        return loops.select(places.width > 1, places, as_interval(places[self._segment]))

    def primitive(self, equation: Equation, inputs: list[Enclosure]) -> list[Enclosure]:
        name = equation.primitive.name
        if name in ("eq", "ne") and any(isinstance(each, Interval) for each in inputs):
            equal = self._equal(*inputs)
            return [equal if name == "eq" else Interval(~equal.high, ~equal.low)]
        if name == "shard_map":
            return self._on_each_device(equation, inputs)
        if name in interval_sums.RULES and is_float(equation.outvars[0].aval):
            return [_in_float32_at_least(equation, inputs)]
        if name in ("sin", "cos") and is_float(equation.outvars[0].aval):
            return [interval_rules.wave(equation, *inputs)]
        outputs = interval_rules.piecewise_monotone(equation, inputs)
        if outputs is None:
            self.has_estimated |= any(isinstance(each, Interval) for each in inputs)
            return estimated(equation, inputs)
        if isinstance(outputs[0], Interval):
            self._note_extremum(equation, inputs, outputs[0])
        return outputs

    def _on_each_device(self, equation: Equation, inputs: list[Enclosure]) -> list[Enclosure]:
        params = equation.params
        split = jax.shard_map(
            lambda *local: tuple(self.call(params["jaxpr"], local)),
            in_specs=tuple(params["in_specs"]),
            out_specs=tuple(params["out_specs"]),
            mesh=params["mesh"],
            axis_names=params["newly_manual_axes"],
            check_vma=params["check_vma"],
        )
        return list(split(*inputs))

    def _equal(self, left: Enclosure, right: Enclosure) -> Interval:
        a, b = as_interval(left), as_interval(right)
        if left is right:  # This is how `isnan` is written.
            return as_interval((a.low == a.low) & (a.high == a.high))
        possible, extremum = a.overlaps(b), self._extrema.get(id(right))
        if extremum is not None and extremum.sure.shape == possible.shape:
            return Interval(possible & extremum.sure, possible)
        return Interval(possible & (a.low == a.high) & (b.low == b.high), possible)

    def _note_extremum(self, equation: Equation, inputs: list[Enclosure], result: Interval) -> None:
        name, first = equation.primitive.name, as_interval(inputs[0])
        if name in ("max", "min"):
            sure = ~first.overlaps(as_interval(inputs[1]))
        elif name in ("reduce_max", "reduce_min") and is_float(first.low) and first.low.size:
            # The derivative divides by the number of winners, so one must count as sure.
            axes, places = equation.params["axes"], jnp.arange(first.low.size)
            wins = first.low == jnp.expand_dims(bind(equation, [first.low])[0], axes)
            places = jnp.where(wins, places.reshape(wins.shape), -1)
            sure = places == places.max(axes, keepdims=True)
        elif name in ("reshape", "broadcast_in_dim") and id(inputs[0]) in self._extrema:
            sure = self._extrema[id(inputs[0])].sure
        else:
            return
        self._extrema[id(result)] = _Extremum(result, sure)


def _searches(call: Equation) -> bool:
    inner = equations(getattr(called(call), "jaxpr", called(call)))
    return any(name_in_jax(called(each)) == "searchsorted" for each in inner)


def _in_float32_at_least(equation: Equation, inputs: list[Enclosure]) -> Interval:
    """Apply the rule of a sum or a product. XLA accumulates narrower types in float32 too."""
    output = equation.outvars[0].aval
    dtype = output.dtype
    wide = dtype if dtype.itemsize >= 4 else jnp.float32

    def widen(array: Array) -> Array:
        return array.astype(wide) if is_float(array) or multiplies else array

    multiplies = equation.primitive.name == "dot_general"
    rule: Callable[..., Interval] = functools.partial(
        interval_sums.RULES[equation.primitive.name], equation
    )
    if explicit := jax.sharding.get_abstract_mesh().explicit_axes:
        rule = jax.sharding.auto_axes(rule, axes=explicit, out_sharding=output.sharding)
    result = rule(*jax.tree.map(widen, inputs))
    if dtype == wide:
        return result
    narrow = Interval(result.low.astype(dtype), result.high.astype(dtype))
    return narrow.widened(rounding.eps(narrow.low))
