"""Maximising a relaxation's table over the set, and improving its multipliers."""

from jaxsub.bounds.relaxations._pricing import Pricer, RowLimits, make_grid
from jaxsub.bounds.relaxations._tighten import Tightening, begin, one_round

__all__ = ["Pricer", "RowLimits", "Tightening", "begin", "make_grid", "one_round"]
