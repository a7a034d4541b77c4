"""The bounds that relaxations give by default: never below brute force, and tight."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, sparse

import jaxsub as js
from experiments.gaps import peers
from jaxsub import constraints, objectives
from jaxsub.bounds import relaxations
from jaxsub.bounds.terms import offered_relaxation


def cube(n):
    return constraints.box(0, np.ones(n, np.float32))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.slow
def test_the_bound_on_a_cut_is_its_semidefinite_value(form):
    """For a ring of odd length, the semidefinite value is `n (1 + cos(pi / n)) / 2`."""
    ring = np.roll(np.eye(5), 1, axis=0)
    path = np.eye(5, k=1)
    # Add a path, all of whose edges can be cut, so that no single diagonal shift suits all nodes.
    weights = linalg.block_diag(ring + ring.T, 7 * (path + path.T))
    result = js.certify(objectives.graph_cut(form(weights)), cube(10), np.zeros(10))
    value = 5 * (1 + np.cos(np.pi / 5)) / 2 + 28
    assert value <= result.upper_bound <= 1.005 * value


def draw_revenue(rng, n):
    weights = np.triu(rng.random((n, n)) * (rng.random((n, n)) < 0.5), 1)
    return objectives.revenue(weights + weights.T, rng.random(n), alpha=2, beta=2, gamma=1.5)


OFFERS = {
    "revenue": draw_revenue,
    "facility_location": lambda rng, n: objectives.facility_location(rng.random((n, 7))),
    "response": lambda rng, n: objectives.facility_location(rng.random((n, 7)), jnp.sqrt),
    "coverage": lambda rng, n: objectives.coverage(rng.random((n, 7)), rng.random(7)),
    "sum": lambda rng, n: (
        2 * objectives.facility_location(rng.random((n, 7))) + draw_revenue(rng, n) + 1
    ),
}


@pytest.mark.parametrize("name", OFFERS)
@pytest.mark.slow
def test_every_table_of_the_iteration_is_above_the_objective(name):
    rng, n = np.random.default_rng(0), 5
    f, lower, upper = OFFERS[name](rng, n), jnp.array([0, 0, 0, 0, 0.25]), jnp.ones(n)

    @jax.jit
    def tables(f):
        relaxation, grid = (
            offered_relaxation(f, lower, upper),
            relaxations.make_grid(lower, upper, 9, False),
        )
        pricer = relaxations.Pricer.of_set(constraints.box(lower, upper), grid)

        def one_round(now, _):
            after = relaxations.one_round(relaxation, pricer, grid, now, f(lower), f(lower))[0]
            return after, relaxation.table(grid, now.multipliers)

        start = relaxations.begin(relaxation, grid, upper)
        return grid.levels, jax.lax.scan(one_round, start, length=4)[1]

    levels, (offsets, heights) = jax.device_get(tables(f))
    points = np.maximum(np.float32(rng.choice([0, 0, 1, *rng.random(5)], (3000, n))), lower)
    values = np.asarray(jax.vmap(f)(points))
    for offset, table in zip(offsets, heights, strict=True):
        above = offset + sum(np.interp(points[:, i], levels[:, i], table[:, i]) for i in range(n))
        assert np.isfinite(offset) and (above >= values).all()


@pytest.mark.slow
def test_revenue_is_proved_far_beyond_double_greedys_bound():
    f, box = draw_revenue(np.random.default_rng(1), 60), cube(60)
    result = js.maximize(f, box)
    assert 1 - result.proved_share < (1 - js.double_greedy(f, box).proved_share) / 3
    traced = jax.jit(js.certify)(f, box, result.x)
    assert float(traced.upper_bound) == pytest.approx(float(result.upper_bound), rel=0.01)


@pytest.mark.slow
def test_multipliers_prove_a_choice_of_clustered_points():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(12, 1, 2)) * 4 + rng.normal(size=(12, 10, 2))
    points = points.reshape(-1, 2)
    service = np.exp(-np.square(points[:, None] - points[None]).sum(axis=2) / 8)
    limit = constraints.budget(8, np.ones(120))
    result = js.maximize(objectives.facility_location(service), limit, integer=True)
    optimum = peers.facility_location(service, 8, 0, 60)[0]
    assert optimum <= result.upper_bound and result.proved_share >= 0.995


@pytest.mark.parametrize("spelling", ["coverage", "facility_location", "plain", "shifted"])
@pytest.mark.slow
def test_a_dense_matrix_of_mostly_equal_offers_gets_the_bound_of_its_linear_program(spelling):
    n, m, count = 150, 400, 8
    holds = np.random.default_rng(0).random((n, m)) < 0.03
    service, shift = np.float32(holds), m * (spelling == "shifted")
    f = {
        "coverage": objectives.coverage(holds),
        "facility_location": objectives.facility_location(service),
        "plain": lambda x: (service * x[:, None]).max(axis=0).sum(),
        "shifted": lambda x: (service * x[:, None] - 1).max(axis=0).sum(),
    }[spelling]
    rows = np.block([[-service.T, np.eye(m)], [np.ones(n), np.zeros(m)]])
    costs, limits = np.append(np.zeros(n), -np.ones(m)), np.append(np.zeros(m), count)
    relaxed = -optimize.linprog(costs, rows, limits, bounds=(0, 1)).fun
    result = js.maximize(f, constraints.budget(count, np.ones(n)), integer=True)
    assert np.floor(relaxed) <= result.upper_bound + shift <= 1.01 * relaxed


@pytest.mark.slow
def test_branching_closes_a_gap_that_is_smaller_than_the_offers_on_the_first_grid():
    service = np.float32(np.random.default_rng(0).uniform(0.8, 1, (3, 20)))
    costs = np.float32([50, 51, 52])

    def f(x):
        return (service * jnp.sqrt(x)[:, None]).max(axis=0).sum() - costs @ x

    result = js.maximize(f, constraints.box(0, np.full(3, 1000.0)), gap=0.05, time_limit=300)
    # With one open facility, the maximum of `s * sqrt(x) - c * x` is `s**2 / (4 * c)`.
    assert result.upper_bound >= (service.sum(axis=1) ** 2 / (4 * costs)).max()
    assert result.proved_share >= 0.95


class BestOffer(objectives.Relaxation):
    values: jax.Array

    def start(self, grid, x):
        return jnp.zeros((), x.dtype)

    def table(self, grid, multiplier):
        return objectives.Table(
            multiplier, jnp.maximum(self.values[None] * grid.levels - multiplier, 0)
        )


class Best(objectives.Objective):
    values: jax.Array

    def __call__(self, x):
        return (self.values * x).max()

    def relaxation(self, lower, upper):
        return BestOffer(self.values)


@pytest.mark.slow
def test_a_users_relaxation_is_the_only_source_of_its_bound():
    result = js.certify(Best(jnp.array([1.0, 3.0, 2.5])), cube(3), np.ones(3))
    assert result.value == 3 <= result.upper_bound < 3.01 and result.assumed == ()


@pytest.mark.slow
def test_a_shift_of_either_sign_holds_on_subsets():
    rng = np.random.default_rng(0)
    subsets = np.array(list(itertools.product([0, 1], repeat=8)), np.float32)
    subsets = subsets[subsets.sum(axis=1) <= 3]
    for _ in range(20):
        H = -np.float32(rng.random((8, 8)))
        H, h = H + H.T, np.float32(rng.uniform(1, 3, 8))
        optimum = (
            np.einsum("pi,ij,pj->p", subsets, H.astype(float), subsets) / 2 + subsets @ h
        ).max()
        limit = constraints.budget(3, np.ones(8))
        result = js.certify(objectives.quadratic(H, h), limit, np.zeros(8), integer=True)
        assert optimum <= result.upper_bound < 1.5 * optimum
