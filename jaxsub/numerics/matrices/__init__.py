"""Dense, sparse and structured matrices, and linear algebra with proved errors."""
