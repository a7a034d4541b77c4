"""Proving properties from a function's jaxpr. The manual's page on proofs has the rules.

`_reader` and `_operations` write the jaxpr as a graph with a few kinds of node. `_rules` then says
what is known of each node's entries, given what is known of its operands'.
"""

from jaxsub.properties.prover._explain import explain
from jaxsub.properties.prover._for_solvers import proved_facts, value_range
from jaxsub.properties.prover._prove import Derivation, derive

__all__ = ["Derivation", "derive", "explain", "proved_facts", "value_range"]
