"""Reproduce the figures of Bian, Mirzasoleiman, Buhmann and Krause (AISTATS 2017)."""
