"""The built-in objectives, one family in each file."""
