"""One example for each application: `python -m experiments.examples.NAME [FILE] --out DIR`."""
