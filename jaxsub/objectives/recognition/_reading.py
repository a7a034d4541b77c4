"""Converts a snapshot into a graph that keeps each entrywise operation as the user wrote it."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsub._jax.interpreter import Equation, names
from jaxsub._jax.snapshots import Snapshot
from jaxsub.numerics import accuracy
from jaxsub.properties.prover import Node, Reader

JUMPS = names("ceil eq floor ge gt is_finite le lt ne rem round sign to_integer")
"""The entrywise operations that may be discontinuous in a float operand."""
KINKS = names("abs clamp max min")
_ARITHMETIC = names("add and div integer_pow mul neg not or select_n square sub xor")
_ENTRYWISE = JUMPS | KINKS | _ARITHMETIC | accuracy.FUNCTIONS | {"convert_element_type"}


class _Primitive(NamedTuple):
    """A JAX primitive with its parameters. Two instances are equal if both of these are."""

    primitive: Any
    parameters: tuple[tuple[str, Hashable], ...]

    def __call__(self, *operands: Array) -> Array:
        return self.primitive.bind(*jnp.broadcast_arrays(*operands), **dict(self.parameters))


class Operation(NamedTuple):
    """An entrywise operation, and a function that applies it to arrays of any shapes."""

    name: str
    apply: Any


# The prover's translations of products and scatters create these kinds of node.
_KINDS = {
    "add": Operation("add", jnp.add),
    "multiply": Operation("mul", jnp.multiply),
    "negative": Operation("neg", jnp.negative),
}


def operation_of(node: Node) -> Operation | None:
    """Return the operation of an entrywise node, or `None` for any other node."""
    if node.is_curve("power"):
        return Operation("pow", jnp.power)
    return node.detail if node.kind == "operation" else _KINDS.get(node.kind)


def name_of(node: Node) -> str:
    """Return the name of a node's entrywise operation, or else its kind."""
    return operation.name if (operation := operation_of(node)) else node.kind


class _EntrywiseReader(Reader):
    def translated(self, equation: Equation, inputs: list[Node]) -> list[Node]:
        name, result = equation.primitive.name, equation.outvars[0].aval
        if name not in _ENTRYWISE or not any(each.varies for each in inputs):
            outputs = super().translated(equation, inputs)
            return [each.operands[0] if each.kind == "quadratic_form" else each for each in outputs]
        if name == "convert_element_type":
            if result.dtype == inputs[0].dtype:
                return inputs
            truncates = inputs[0].dtype != bool and not jnp.issubdtype(result.dtype, jnp.inexact)
            name = "to_integer" if truncates else "to_number"
        elif name in ("eq", "ne") and inputs[0] is inputs[1]:
            name = "is_nan"
        apply = _Primitive(equation.primitive, tuple(equation.params.items()))
        return [
            Node("operation", tuple(inputs), result.shape, result.dtype, Operation(name, apply))
        ]


@dataclasses.dataclass(eq=False)
class Value:
    """The result of a top-level operation of a snapshot.

    Attributes:
        node: The graph node of the result. Equal expressions share one node.
        step: The index of the operation in the snapshot.
        operands: The operands of the operation.
        num_uses: How many times the result is used, as an operand or as the function's output.
    """

    node: Node
    step: int = -1
    operands: tuple["Value", ...] = ()
    num_uses: int = 0

    @property
    def dtype(self) -> np.dtype:
        return self.node.dtype


def read(snapshot: Snapshot, argument: Node, max_steps: int) -> Value:
    """Return the output of a scalar function. Scans are unrolled up to `max_steps` operations."""
    reader, steps = _EntrywiseReader(max_steps), iter(range(len(snapshot.equations)))

    def as_value(operand: Any, dtype: np.dtype | None = None) -> Value:
        value = operand if isinstance(operand, Value) else Value(reader.literal(operand, dtype))
        value.num_uses += 1
        return value

    def apply(equation: Equation, operands: list[Any]) -> list[Value]:
        dtypes = (getattr(each.aval, "dtype", None) for each in equation.invars)
        inputs, step = tuple(map(as_value, operands, dtypes)), next(steps)
        nodes = reader.apply(equation, [each.node for each in inputs])
        return [Value(node, step, inputs) for node in nodes]

    (output,) = snapshot.run([Value(argument)], apply)
    return as_value(output)
