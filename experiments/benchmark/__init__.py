"""jaxsub beside the best peers, and how it grows: `python -m experiments.benchmark`."""
