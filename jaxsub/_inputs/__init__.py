"""Checking what users pass in, and converting it from NumPy, SciPy, pandas and networkx."""
