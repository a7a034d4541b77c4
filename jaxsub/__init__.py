"""Maximise submodular functions over continuous domains, in JAX."""
