"""Panels 3a and 3b: a non-monotone submodular quadratic on a box."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

import jaxsub as js
from paper_repro import methods
from paper_repro.methods import Measured, Method
from paper_repro.results import Panel
from paper_repro.run import Run

_N, _DENSITY = 1000, 0.1
_UPPERS = range(1, 11)
_SOURCE = f"random quadratic, n = {_N:,}, density {_DENSITY}"


def iterations(run: Run) -> Panel:
    """Follow DoubleGreedy's two solutions on one instance."""
    keys, H, h, c = _instances(run, 1)
    method = {"DoubleGreedy": methods.GREEDY["DoubleGreedy"]}
    (result,) = methods.solve_all(run, method, Partial(_solve), keys, H, h, c).values()
    # As in the published panel, the "larger" solution starts with the larger value. That is f(0).
    curves = {
        name: Measured(result.history[0, 0, :, particle], result.status[0, 0])
        for particle, name in enumerate(["Larger solution", "Smaller solution"])
    }
    positive = float(np.mean(np.linalg.eigvalsh(np.asarray(H[0], np.float64)) > 0))
    settings = {"repetitions": 1, "upper": _UPPERS[0], "positive_eigenvalues": positive}
    return methods.summarise(range(_N + 1), curves, settings=settings, source=_SOURCE)


def upper_bounds(run: Run) -> Panel:
    """Compare the methods as the box grows, on the same matrices throughout."""
    keys, H, h, c = _instances(run, run.repetitions)
    compared = {
        **methods.GREEDY,
        **methods.projected_gradient(["1e-4", "1e-3", "1e-2"], _N),
        "Random": methods.sampling(js.random_search, run),
    }
    return methods.summarise(
        _UPPERS,
        methods.final_values(methods.solve_all(run, compared, Partial(_solve), keys, H, h, c)),
        origin=[float(c.mean()) * upper**2 for upper in _UPPERS],
        settings={"repetitions": run.repetitions, "num_steps": _N, "num_samples": run.num_samples},
        source=_SOURCE,
    )


def _instances(run: Run, count: int) -> tuple[Array, Array, Array, Array]:
    """Return stacks of keys, and of `H`, `h` and `c` for the unit box."""
    seeds = run.seeds("non-monotone quadratic", count)
    drawn = [js.datasets.nonmonotone_quadratic(seed, n=_N, density=_DENSITY) for seed in seeds]
    # Sparse matrices of different patterns do not stack.
    parts = zip(*((each.H.toarray(), each.h, each.c) for each in drawn), strict=True)
    H, h, c = (jnp.asarray(np.stack(part)) for part in parts)
    return run.keys("quadratic order", count), H, h, c


def _solve(key: Array, H: Array, h: Array, c: Array, *, method: Method) -> js.Result:
    def on_box(upper: Array) -> js.Result:
        # This keeps h = -0.2 H upper and f(0) + f(upper) = 0.
        f = js.objectives.quadratic(H, h * upper, c * upper**2)
        return method(f, js.constraints.box(0, jnp.full_like(h, upper)), key)

    # One product with H then serves all the boxes.
    return jax.vmap(on_box)(jnp.array(_UPPERS, float))
