"""Benchmarks, studies and examples, written with the public names of jaxsub."""
