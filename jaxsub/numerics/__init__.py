"""Numerical machinery that knows nothing of submodularity. Internal: it may change at any time."""
