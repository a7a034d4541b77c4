"""Maximise submodular functions over continuous domains, in JAX."""

from jaxsub import check, constraints, datasets, objectives, testing

__all__ = ["check", "constraints", "datasets", "objectives", "testing"]
