"""A released import path."""

from jaxsub.numerics.matrices.convert import as_matrix

__all__ = ["as_matrix"]
