"""One module for each algorithm, with a `State`, a pure `init` and a pure `step`.

The function of the same name in `jaxsub` scans that step.
"""
