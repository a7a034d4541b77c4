"""Measure the rounding error of a JAX function, by stochastic arithmetic.

Values alone cannot tell rounding from a fault: in float32, `(1e6 + x) - 1e6` is a staircase, just
like a real step function. So the function's jaxpr is run twice side by side, once as it is and
once with a random error added by each operation that rounds. Comparisons, indices and steps follow
the plain run in both, so that a jump of the function is never taken for noise.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxsub._jax.interpreter import Equation, Interpreter, Program, bind, names
from jaxsub._jax.types import Flag

# A value in the plain run and in the noisy run.
Pair = tuple[Array, Array]

_CALLBACKS = names("pure_callback io_callback")
_STEPS = names("floor ceil round sign")
_EXACT = names(
    "abs broadcast_in_dim clamp concatenate copy cummax cummin device_put dynamic_slice "
    "dynamic_update_slice gather iota max min neg pad reduce_max reduce_min rem reshape rev "
    "scatter scatter-max scatter-min select_n slice sort split squeeze stack stop_gradient "
    "tile top_k transpose unstack"
)
_ROUNDED_ONCE = names("add add_any sub mul div sqrt square integer_pow convert_element_type")
_SERIES = names("lgamma digamma polygamma igamma igammac regularized_incomplete_beta zeta")
_SUMS = names("reduce_sum reduce_window_sum cumsum scatter-add scatter-sub")
_PRODUCTS = names("dot_general conv_general_dilated bcoo_dot_general bcsr_dot_general")

# One rounding has a standard deviation of at most 0.29 eps. It is simulated as one of 1 eps, so
# the root mean square of the simulated error bounds the real one, with this margin.
_MARGIN = 3.5


def is_callback(equation: Equation) -> bool:
    """Whether the equation runs on the host, where its arithmetic cannot be seen."""
    return equation.primitive.name in _CALLBACKS


def run(traced: Program, x: Array, seed: Array) -> Pair:
    """A traced function's value at `x`, and that with one draw of simulated rounding errors."""
    return _NoisyRun(seed).call(traced, [(x, x)])[0]


def _is_float(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


class _NoisyRun(Interpreter[Pair]):
    """A jaxpr interpreter on pairs of plain and noisy values."""

    def __init__(self, seed: Array) -> None:
        self.seed = seed
        self.draws = 0

    def constant(self, array: Array) -> Pair:
        return array, array

    def decision(self, value: Pair) -> Array:
        return value[0]

    def primitive(self, equation: Equation, inputs: list[Pair]) -> list[Pair]:
        name, apply = equation.primitive.name, functools.partial(bind, equation)
        plain = apply([value for value, _ in inputs])
        if name in _STEPS or not any(map(_is_float, plain)):
            return [(value, value) for value in plain]
        # Widening does not add digits: float32 data in a float64 sum is still float32 data.
        width = max(value.dtype.itemsize for value in plain if _is_float(value))
        operands = [value for _, value in inputs]
        floats = [i for i, value in enumerate(operands) if _is_float(value)]
        for i in floats:
            if operands[i].dtype.itemsize < width:
                operands[i] = self.shake(operands[i], 1)
        if name in _EXACT:
            noisy = apply(operands)
        elif name in _ROUNDED_ONCE:
            noisy = [self.shake(value, 1) for value in apply(operands)]
        elif floats and name in _SUMS | _PRODUCTS:
            # A sum is linear in all its operands together, and a product in either one alone.
            linear: dict[int, Flag] = {
                i: name in _SUMS or self.seed // 2 % len(floats) == k for k, i in enumerate(floats)
            }
            noisy = [self.resum(apply, operands, linear)]
        elif name in _SERIES:
            # These come from terms of size 1 and more, even where the result is near 0.
            noisy = [self.shake(v + 1 + abs(v), 8) - (1 + abs(v)) for v in apply(operands)]
        else:
            # Special functions and factorisations are nearly right for nearly the right input.
            noisy = [self.shake(v, 3) for v in apply([self.shake(v, 1) for v in operands])]
        return [
            (p, jnp.where(jnp.isfinite(p - q), q, p) if q is not p and _is_float(p) else p)
            for p, q in zip(plain, noisy, strict=True)
        ]

    def resum(
        self, apply: Callable[..., list[Array]], operands: list[Array], linear: dict[int, Flag]
    ) -> Array:
        """A long sum, with an error like its own, which depends on its terms and the device.

        Scaling the terms, and the total back, draws the roundings afresh. Summing the small terms
        apart from the large shows what the large ones swallow. `linear` says which operands
        to treat so.
        """
        (total,) = apply(operands)
        # Eight bits are exact in every dtype, so all operands get the very same scale.
        scale = jnp.round(192 + 36 * self.random(jnp.zeros((), jnp.float32))) / 256
        share = 0.5 + self.random(jnp.zeros((), jnp.float32)) / 12**0.5
        small, large = list(operands), list(operands)
        for i, chosen in linear.items():
            v = operands[i]
            limit = abs(v).max(initial=0) * float(jnp.finfo(v.dtype).eps) ** share
            scaled = v * scale.astype(v.dtype)
            small[i] = jnp.where(chosen, jnp.where(abs(v) < limit, scaled, 0), v)
            large[i] = jnp.where(chosen, jnp.where(abs(v) < limit, 0, scaled), v)
        again = (apply(small)[0] + apply(large)[0]) / scale.astype(total.dtype)
        return self.shake(total + _MARGIN * (again - total), 1)

    def shake(self, value: Array, size: float) -> Array:
        """Add an error whose standard deviation is `size` times the dtype's resolution there."""
        if not _is_float(value):
            return value
        info, noise = jnp.finfo(value.dtype), size * self.random(value)
        # Results below `tiny` are flushed to zero. Each term here is formed so as to escape that.
        return value * (1 + float(info.eps) * noise) + float(info.tiny) * jnp.round(2 * noise)

    def random(self, like: Array) -> Array:
        """Uniform noise of variance 1, from a hash, which compiles far faster than `jax.random`."""
        self.draws += 1
        # Equal entries often round alike, and then their errors add up instead of averaging out.
        # Even seeds draw by value to show that, and odd seeds by position.
        bits = lax.bitcast_convert_type(jnp.real(like).astype(jnp.float32), jnp.uint32)
        position = jnp.arange(like.size, dtype=jnp.uint32).reshape(like.shape)
        h = jnp.where(self.seed % 2 == 0, bits, position) + self.seed * jnp.uint32(0x9E3779B9)
        for constant in (0x7FEB352D, 0x846CA68B):
            h = ((h ^ (h >> 16)) + self.draws) * jnp.uint32(constant)
        return ((h.astype(jnp.float32) / 2.0**31 - 1) * 3**0.5).astype(like.dtype)
