"""`maximize` beside SCIP, SLSQP and L-BFGS-B: the value, the proved share and the time."""

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pyscipopt
from scipy import optimize, sparse

import jaxsub as js
from experiments.benchmark import instances, lp_peers
from experiments.benchmark.timing import print_row, readable, timed

# A peer returns its value and its upper bound.
Peers = dict[str, Callable[[], tuple[float, float]]]
Problem = tuple[str, Any, Any, Peers]


def scip(H: Any, h: np.ndarray, A: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """Branch and bound for 10 s on `x'Hx/2 + h'x` in the unit cube, with `A x <= b`."""
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParam("limits/time", 10)
    x, height = [model.addVar(lb=0, ub=1) for _ in h], model.addVar(lb=None)

    def linear(coefficients: np.ndarray) -> Any:
        return pyscipopt.quicksum(a * v for a, v in zip(coefficients.tolist(), x, strict=True))

    for row, limit in zip(A, b, strict=True):
        model.addCons(linear(row) <= limit)
    entries = sparse.coo_array(H).todok().items()
    form = pyscipopt.quicksum(float(w) / 2 * x[i] * x[j] for (i, j), w in entries)
    model.addCons(height <= form + linear(h))
    model.setObjective(height, "maximize")
    model.optimize()
    return model.getPrimalbound(), model.getDualbound()


def l_bfgs_b(f: lp_peers.ValueAndGradient, n: int) -> tuple[float, float]:
    """Return the best local maximum in the unit cube from 16 random starts."""
    climb = functools.partial(
        optimize.minimize,
        lambda x: tuple(-part for part in f(x)),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(0, 1),
    )
    return max(-climb(start).fun for start in np.random.default_rng(0).random((16, n))), np.inf


def _on_the_cube(name: str, H: Any, h: np.ndarray) -> Problem:
    peers: Peers = {
        "SCIP": lambda: scip(H, h, np.empty((0, h.size)), np.empty(0)),
        "L-BFGS-B": lambda: l_bfgs_b(lp_peers.quadratic(H, h), h.size),
    }
    return name, js.objectives.quadratic(H, h), js.constraints.box(0, np.ones(h.size)), peers


def _monotone_quadratic(limit: float) -> Problem:
    H, h, A, upper = js.datasets.monotone_quadratic(0)
    b = np.full(len(A), limit)
    peers: Peers = {
        "SCIP": lambda: scip(H, h, A, b),
        "SLSQP": lambda: (lp_peers.slsqp(lp_peers.quadratic(H, h), A, b, upper), np.inf),
    }
    problem = js.objectives.quadratic(H, h), js.constraints.polytope(A, b, upper)
    return f"monotone quadratic, n=100, b={limit:g}", *problem, peers


def _budget_allocation(scale: float) -> Problem:
    market = instances.Market.draw(scale)
    f, (A, b, upper) = lp_peers.budget_allocation(*market[:2]), market.rows()
    # SLSQP's dense matrices rule out the paper's size.
    peers: Peers = {"SLSQP": lambda: (lp_peers.slsqp(f, A.toarray(), b, upper), np.inf)}
    name = f"budget allocation, n={upper.size:,}"
    return name, market.objective(), market.allocation(), peers if upper.size <= 1000 else {}


def problems(cuts: list[Path], graph: Path | None) -> Iterator[Problem]:
    """Yield the generated problems, and those on the given files."""
    yield from map(_monotone_quadratic, (1.0, 10.0))
    yield from map(_budget_allocation, (0.03, 1))
    yield _on_the_cube("dense submodular quadratic, n=30", *instances.dense_quadratic(30)[:2])
    yield _on_the_cube("Figure 3's quadratic, n=1,000", *js.datasets.nonmonotone_quadratic(0)[:2])
    for path in cuts:
        W = js.datasets.read_graph(path).adjacency
        yield _on_the_cube(f"cut of {path.stem}", -2 * W, W.sum(axis=1))
    if graph:
        f: Any = instances.Network.draw(js.datasets.read_graph(graph).adjacency).objective()
        box = js.constraints.box(0, np.ones(f.size))

        compiled = jax.jit(js.double_greedy).lower(f, box).compile()

        def paper() -> Any:
            result = compiled(f, box)
            return result.value, result.upper_bound

        yield f"revenue on {graph.name}", f, box, {"DoubleGreedy": paper}


def _percent(share: Any) -> str:
    """Round down, so as to claim no more than was proved."""
    return f"{np.floor(1e4 * share) / 100:.2f}%"


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser("python -m experiments.maximize_study", description=__doc__)
    parser.add_argument("--cuts", type=Path, nargs="*", default=[], help="graphs to cut")
    parser.add_argument("--graph", type=Path, help="a graph for revenue")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_row("problem", "solver", "value", "proved", "time", heading=True)
    for name, f, constraint, peers in problems(options.cuts, options.graph):
        jax.clear_caches()
        ours = functools.partial(js.maximize, f, constraint)
        (_, first), (result, warm) = timed(ours), timed(ours)
        share = _percent(result.raise_on_failure().proved_share)
        times = f"{readable(warm)} (first call {readable(first)})"
        print_row(name, "`maximize`", f"{result.value:,.7g}", share, times)
        for peer, solve in peers.items():
            (value, bound), seconds = timed(solve)
            share = _percent(value / bound) if bound < 1e19 else ""
            print_row("", peer, f"{value:,.7g}", share, readable(seconds))


if __name__ == "__main__":
    main()
