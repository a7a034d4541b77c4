"""Interval arithmetic over JAX programs."""
