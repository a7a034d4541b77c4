"""Sums and non-negative multiples of objectives."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsub.numerics.arrays import Flag, as_array, float_type, is_float, require
from jaxsub.numerics.pytree import checked
from jaxsub.numerics.rows import Pack
from jaxsub.numerics.search import Best
from jaxsub.objectives._function import as_objective
from jaxsub.objectives._protocol import Coordinate, Objective, Properties


class Sum(Objective):
    """`offset + sum(weights[k] * terms[k](x))`."""

    terms: tuple[Objective, ...]
    weights: tuple[Any, ...]
    offset: Any

    def __call__(self, x: Array) -> Array:
        return self.offset + self._weigh(term(x) for term in self.terms)

    @property
    def size(self) -> int | None:
        return next((term.size for term in self.terms if term.size is not None), None)

    @property
    def smooth(self) -> bool:
        return all(term.smooth for term in self.terms)

    @property
    def sampled(self) -> bool:
        return any(term.sampled for term in self.terms)

    def requirements(self) -> dict[str, Flag]:
        message = "A multiple of an objective must not be negative."
        merged = {message: functools.reduce(operator.and_, (w >= 0 for w in self.weights))}
        for term in self.terms:
            for message, holds in term.requirements().items():
                merged[message] = merged.get(message, True) & jnp.all(holds)
        return merged

    def properties(self, lower: Array, upper: Array) -> Properties:
        each = [term.properties(lower, upper) for term in self.terms]
        whole = Properties(*map(_all, zip(*each, strict=True)))
        dr, monotone = whole.dr_submodular, whole.monotone
        if len(each) == 1 or dr is None or dr is False or monotone is None or monotone is True:
            return whole
        if self.sampled or not self.smooth:
            return whole
        # Rising terms may outweigh falling ones, and a DR function is least steep at `upper`.
        rising = (self._least_slopes(lower, upper) >= 0).all()
        return whole._replace(monotone=monotone | (dr & rising))

    def magnitude(self, lower: Array, upper: Array) -> Array:
        return abs(self.offset) + self._weigh(
            term.magnitude(lower, upper) + abs(term(lower)) + abs(term(upper))
            for term in self.terms
        )

    def majorant(self, lower: Array, upper: Array) -> Objective | None:
        terms, offset = [], self.offset
        for term in self.terms:
            concave = term.properties(lower, upper).concave
            above = term if concave is True else term.majorant(lower, upper)
            if above is None:
                if concave is None or concave is False:
                    return None
                # Only the data tell whether the term is concave. If not, infinity is what is left.
                above, offset = (
                    term,
                    offset + jnp.where(concave, 0, jnp.full_like(lower, jnp.inf, shape=())),
                )
            terms.append(above)
        return self.replace(terms=tuple(terms), offset=offset)

    def cache(self, x: Array) -> tuple[Any, ...]:
        return tuple(term.cache(x) for term in self.terms)

    def gain(self, cache: Any, at: Coordinate, z: Array) -> Array:
        return self._weigh(term.gain(own, at, z) for term, own in self._with(cache))

    def best(self, cache: Any, at: Coordinate) -> Best:
        if len(self.terms) > 1:
            return super().best(cache, at)
        z, gain, error = self.terms[0].best(cache[0], at)
        weight = self.weights[0]
        return Best(z, weight * gain, jnp.where(weight > 0, weight * error, 0))

    def update(self, cache: Any, at: Coordinate, z: Array) -> tuple[Any, ...]:
        return tuple(term.update(own, at, z) for term, own in self._with(cache))

    def parabola(self, cache: Any, at: Coordinate) -> tuple[Array, Array] | None:
        each = [term.parabola(own, at) for term, own in self._with(cache)]
        if any(derivatives is None for derivatives in each):
            return None
        slopes, curvatures = zip(*each, strict=True)
        return self._weigh(slopes), self._weigh(curvatures)

    @property
    def _exact_slopes(self) -> bool:
        return all(term._exact_slopes for term in self.terms)

    def _packs(self) -> Pack | None:
        return self.terms[0]._packs() if len(self.terms) == 1 else None

    def _with(self, cache: Any) -> list[tuple[Objective, Any]]:
        return list(zip(self.terms, cache, strict=True))

    def _weigh(self, amounts: Any) -> Any:
        return sum(w * amount for w, amount in zip(self.weights, amounts, strict=True))


def add(f: Objective, other: Any) -> Objective:
    """Add an objective, a function or a number to `f`."""
    left = _as_sum(f)
    if not callable(other):
        return left.replace(offset=left.offset + _number("constant", other, f))
    right = _as_sum(as_objective(other))
    require(
        left.size == right.size or None in (left.size, right.size),
        f"Cannot add objectives of {left.size} and {right.size} variables.",
    )
    return Sum(left.terms + right.terms, left.weights + right.weights, left.offset + right.offset)


def scale(f: Objective, factor: Any) -> Objective:
    """Multiply `f` by a non-negative number."""
    whole, factor = _as_sum(f), _number("factor", factor, f)
    weights = tuple(factor * weight for weight in whole.weights)
    return checked(Sum(whole.terms, weights, factor * whole.offset))


def _as_sum(f: Objective) -> Sum:
    return f if isinstance(f, Sum) else Sum((f,), (_number("factor", 1, f),), _number("0", 0, f))


def _number(name: str, value: Any, f: Objective) -> Any:
    """Give `value` the type of the data. If there are none, leave that to the point `x`."""
    array = as_array(name, value, float_type(value, f), ())
    return array if any(map(is_float, jax.tree.leaves((f, value)))) else 1.0 * value


def _all(flags: tuple[Flag | None, ...]) -> Flag | None:
    """Combine what the terms establish. If any is left to the caller, so is the sum."""
    if any(flag is False for flag in flags):
        return False
    if any(flag is None for flag in flags):
        return None
    return functools.reduce(operator.and_, flags)
