"""Built-in objectives beside the same functions written plainly, each in three ways."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import sparse as jax_sparse
from jax.scipy.special import entr, xlogy
from scipy import sparse

import jaxsub as js
from experiments.benchmark.timing import medians, percent, print_row, readable

_SIZE = 300


class Case(NamedTuple):
    """A built-in objective and its spellings. Without a `num_items`, the set is the unit cube."""

    name: str
    built_in: js.objectives.Objective
    spellings: dict[str, Callable[[Array], Array]]
    num_items: int | None = None


def _quadratics(rng: np.random.Generator) -> Iterator[Case]:
    edges = np.triu(rng.random((_SIZE, _SIZE)) < 0.1, 1)
    (i, j), W = np.nonzero(edges), jnp.asarray(edges + edges.T, float)
    yield Case(
        "`graph_cut`",
        js.objectives.graph_cut(W),
        {
            "`@`": lambda x: x @ W @ (1 - x),
            "broadcasting": lambda x: (W * x[:, None] * (1 - x)).sum(),
            "edge list": lambda x: (x[i] + x[j] - 2 * x[i] * x[j]).sum(),
        },
    )
    half = -rng.random((_SIZE, _SIZE)) + np.diag(rng.normal(0, _SIZE / 10, _SIZE))
    H, h = jnp.asarray(half + half.T), jnp.asarray(rng.uniform(0.3, 0.7, _SIZE) * _SIZE)
    yield Case(
        "`quadratic`",
        js.objectives.quadratic(H, h),
        {
            "`@`": lambda x: 0.5 * x @ H @ x + h @ x,
            "`einsum`": lambda x: jnp.einsum("i,ij,j", x, H, x) / 2 + (h * x).sum(),
            "`outer`": lambda x: (H * jnp.outer(x, x)).sum() / 2 + jnp.dot(x, h),
        },
    )


def _maxima(rng: np.random.Generator) -> Iterator[Case]:
    S = jnp.asarray(rng.random((_SIZE, _SIZE)) ** 4)

    def serve(best: Array, facility: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.maximum(best, facility[0] * facility[1]), None

    yield Case(
        "`facility_location`",
        js.objectives.facility_location(S),
        {
            "broadcasting": lambda x: (S * x[:, None]).max(0).sum(),
            "`vmap`": lambda x: jax.vmap(lambda column: jnp.max(column * x), 1)(S).sum(),
            "`scan`": lambda x: lax.scan(serve, jnp.zeros(_SIZE), (S, x))[0].sum(),
        },
        num_items=15,
    )
    holds = rng.random((_SIZE, 3 * _SIZE)) < 0.015
    M = jnp.asarray(holds, float)
    yield Case(
        "`coverage`",
        js.objectives.coverage(holds),
        {
            "`any`": lambda x: ((x[:, None] >= 1) & holds).any(0).sum(),
            "threshold": lambda x: (x @ M >= 1).sum(),
            "`minimum`": lambda x: jnp.minimum(x @ M, 1).sum(),
        },
        num_items=15,
    )


def _curves(rng: np.random.Generator) -> Iterator[Case]:
    chances = rng.random((_SIZE, _SIZE)) ** 8 / 2
    P, rates = jnp.asarray(chances), jnp.asarray(-np.log1p(-chances))
    yield Case(
        "`budget_allocation`",
        js.objectives.budget_allocation(P),
        {
            "`exp`": lambda x: (1 - jnp.exp(-x @ rates)).sum(),
            "`expm1`": lambda x: -jnp.expm1(-(rates * x[:, None]).sum(0)).sum(),
            "`prod`": lambda x: (1 - jnp.prod((1 - P) ** x[:, None], axis=0)).sum(),
        },
        num_items=15,
    )
    A = rng.random((_SIZE, _SIZE)) * (rng.random((_SIZE, _SIZE)) < 0.1)
    dense, w = jnp.asarray(A), jnp.asarray(rng.random(_SIZE))
    stored = jax_sparse.BCOO.fromdense(dense)
    yield Case(
        "`concave_of_linear`",
        js.objectives.concave_of_linear(dense, jnp.log1p, w),
        {
            "`@`": lambda x: w @ jnp.log1p(dense @ x),
            "`einsum`": lambda x: (w * jnp.log(1 + jnp.einsum("ji,i", dense, x))).sum(),
            "sparse": lambda x: w @ jnp.log1p(stored @ x),
        },
        num_items=15,
    )
    yield Case(
        "`separable`",
        js.objectives.separable(lambda u: jnp.sqrt(u) - u, w, assume="concave"),
        {
            "`@`": lambda x: w @ (jnp.sqrt(x) - x),
            "two sums": lambda x: (w * x**0.5).sum() - w @ x,
            "`vmap`": lambda x: jax.vmap(lambda a, u: a * (jnp.sqrt(u) - u))(w, x).sum(),
        },
    )
    yield Case(
        "`entropy`",
        js.objectives.entropy(),
        {
            "`entr`": lambda x: (entr(x) + entr(1 - x)).sum(),
            "`xlogy`": lambda x: -jnp.sum(xlogy(x, x) + xlogy(1 - x, 1 - x)),
            "`stack`": lambda x: entr(jnp.stack([x, 1 - x])).sum(),
        },
    )
    i, j = np.nonzero(A)
    yield Case(
        "`convex_of_differences`",
        js.objectives.convex_of_differences(sparse.csr_array(A), jnp.abs),
        {
            "edge list": lambda x: dense[i, j] @ abs(x[i] - x[j]),
            "`maximum`": lambda x: dense[i, j] @ jnp.maximum(x[i] - x[j], x[j] - x[i]),
            "broadcasting": lambda x: (dense * abs(x[:, None] - x)).sum(),
        },
    )


def cases() -> Iterator[Case]:
    """Yield one case for each built-in objective that has a recognised form."""
    for family in _quadratics, _maxima, _curves:
        yield from family(np.random.default_rng(0))


def run(chosen: list[Case]) -> None:
    """Print what `maximize` proves, and the time of a warm greedy call and of tracing."""
    headings = "objective", "spelling", "proved", "greedy call", "tracing", "ratio without tracing"
    print_row(*headings, heading=True)
    for name, built_in, spellings, num_items in chosen:
        upper = jnp.ones(_SIZE)
        constraint = (
            js.constraints.budget(num_items, upper) if num_items else js.constraints.box(0, upper)
        )
        greedy: Any = js.lazy_greedy if num_items else js.double_greedy
        every: dict[str, Any] = {"built in": built_in, **spellings}
        for spelling, f in every.items():
            proved = (
                js.maximize(f, constraint, integer=bool(num_items)).raise_on_failure().proved_share
            )
            jobs = [functools.partial(greedy, each, constraint) for each in (f, built_in)]
            jobs.append(functools.partial(_trace, f, upper))
            for job in jobs:
                job()
            own, reference, tracing = medians(jobs, seconds=0.5)
            extra = readable(tracing), f"{(own - tracing) / reference:.2g}"
            cells = (name, spelling) if f is built_in else ("", spelling)
            print_row(
                *cells, percent(proved), readable(own), *(("", "") if f is built_in else extra)
            )


def _trace(f: Callable[[Array], Array], x: Array) -> None:
    jax.make_jaxpr(lambda x: f(x))(x)
