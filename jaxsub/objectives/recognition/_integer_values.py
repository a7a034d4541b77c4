"""Tests whether a function's graph has integer values at integer points."""

from typing import Any

from jaxsub._jax.interpreter import names
from jaxsub.objectives.recognition._reading import JUMPS, KINKS, name_of
from jaxsub.properties.prover import Node, masks

_KEEP_INTEGERS = KINKS | names("add linear max min move mul neg product select_n square sub sum")
_KEEP_INTEGERS |= names("and not or to_number xor")


def has_integer_values(nodes: list[Node]) -> Any:
    """Return whether the last node is known to have integer values at all integer points."""
    needed, tests = {nodes[-1]}, []
    for node in reversed(nodes):
        name = name_of(node)
        if node not in needed or name == "argument" or name in JUMPS - {"rem"}:
            continue
        if name == "constant":
            tests.append(node.detail == masks.library(node.detail).round(node.detail * 1.0))
        elif name not in _KEEP_INTEGERS:
            return False
        needed.update(node.operands)
    return masks.everywhere(*(each.all() for each in tests))
