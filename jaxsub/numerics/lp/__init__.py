"""Linear programs, projections and sampling on polyhedra."""
