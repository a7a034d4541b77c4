"""Derivatives of a local maximum with respect to the data of the problem."""
