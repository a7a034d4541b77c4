"""`minimize_cost` against closed forms, HiGHS and brute force."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxsub as js
from jaxsub import constraints

pytestmark = pytest.mark.slow

N = 4
WEIGHTS, COST = np.float32([[3, 2, 1, 4], [1, 2, 0.5, 8]])


def utility(x):
    return WEIGHTS.astype(x.dtype) @ jnp.log1p(x)


def least_cost(target, upper=np.inf):
    """At the optimum, each free coordinate has `1 + x = t * weight / cost`."""

    def point(t):
        return np.clip(t * WEIGHTS.astype(float) / COST - 1, 0, upper)

    t = optimize.brentq(lambda t: WEIGHTS @ np.log1p(point(t)) - target, 0, 1e6, xtol=1e-15)
    return COST @ point(t)


def assert_solved(result, optimum, target, accuracy=1e-4, proves=1e-2):
    result = jax.device_get(result)
    assert result.status == js.Status.SUCCESS and result.value >= target
    assert result.cost == pytest.approx(optimum, rel=accuracy)
    assert optimum - proves * abs(optimum) <= result.lower_bound <= optimum
    assert result.lower_bound <= result.cost


@pytest.mark.parametrize("upper", [5.0, 1e6, 1e30])
def test_water_filling(upper, real):
    for target in (0.01, 4.0, 15.0):
        result = js.minimize_cost(
            utility, constraints.box(0, np.full(N, upper, real)), target, cost=COST
        )
        assert_solved(result, least_cost(target, upper), target)
        assert result.assumed == () and result.x.dtype == result.lower_bound.dtype == real
        np.testing.assert_allclose(
            [result.cost, result.value],
            [COST.astype(real) @ result.x, utility(result.x)],
            rtol=1e-6,
        )


def test_an_unreachable_target_gives_the_proved_maximum():
    with pytest.raises(ValueError, match=r"of 18 cannot be reached.*proved to be at most 17\.9"):
        js.minimize_cost(utility, constraints.box(0, np.full(N, 5.0)), 18, cost=COST)


def test_a_target_that_costs_nothing():
    box = constraints.box(0, np.full(N, 5.0))
    for target, cost in [(0, COST), (5, [0, 1, 1, 1])]:
        result = js.minimize_cost(utility, box, target, cost=cost).raise_on_failure()
        assert result.cost == 0 and -1e-30 <= result.lower_bound <= 0 and result.value >= target


def test_a_batch_under_jit_reports_each_instance_and_differentiates_the_value(real):
    def solve(target, cost, scale):
        f = js.objectives.concave_of_linear(
            np.eye(N, dtype=real), jnp.log1p, scale * WEIGHTS.astype(real)
        )
        result = js.minimize_cost(f, constraints.box(0, np.full(N, 5, real)), target, cost=cost)
        return result.value, result

    targets, costs = np.array([4, 15, 18, 4], real), np.array([COST, COST, COST, -COST], real)
    derivatives, results = jax.jit(jax.vmap(jax.grad(solve, 2, has_aux=True), (0, 0, None)))(
        targets, costs, real(1)
    )
    for k in (0, 1):
        one = jax.tree.map(lambda each, k=k: each[k], results)
        assert_solved(one, least_cost(float(targets[k]), 5), targets[k])
        np.testing.assert_allclose(derivatives[k], one.value, rtol=1e-5)
    assert results.status[2:].tolist() == [js.Status.INVALID_PROBLEM] * 2
    assert results.lower_bound[2:].tolist() == [np.inf, -np.inf]


@pytest.mark.parametrize("has_equality", [False, True])
def test_a_linear_problem_matches_highs(has_equality):
    A, b = np.float32([[1, 1, 0, 0], [0, 1, 2, 1]]), np.float32([1.5, 2])
    equality = {"A_eq": [[1, -1, 0, -1]], "b_eq": [-0.25]} if has_equality else {}
    region = constraints.polytope(A, b, 1.0)
    if has_equality:
        region = constraints.polyhedron(0, np.ones(N), A=A, b=b, **equality)
    for target in (3, 6):
        rows, limits = np.vstack([A, -WEIGHTS]), np.append(b, -target)
        optimum = optimize.linprog(COST, rows, limits, bounds=(0, 1), **equality).fun
        assert_solved(
            js.minimize_cost(lambda x: WEIGHTS @ x, region, target, cost=COST), optimum, target
        )


@pytest.mark.parametrize("has_integer_costs", [True, False])
def test_partial_set_cover_matches_brute_force(has_integer_costs):
    subsets = np.array(list(itertools.product([0, 1], repeat=10)))
    for seed in range(6):
        rng = np.random.default_rng(seed)
        members, cost = rng.random((10, 30)) < 0.2, np.float32(rng.uniform(1, 9, 10))
        cost = cost.round() if has_integer_costs else cost
        covered = (subsets @ members > 0).sum(axis=1)
        target = covered.max() - 2 * seed
        optimum = (subsets @ cost.astype(float))[covered >= target].min()
        result = js.minimize_cost(
            js.objectives.coverage(members),
            constraints.box(0, np.ones(10)),
            target,
            cost=cost,
            integer=True,
        )
        assert_solved(result, optimum, target, accuracy=1e-6, proves=0.3)
        assert set(result.x.tolist()) <= {0, 1}


def test_tiny_costs_are_not_mistaken_for_integers():
    members = np.array([[1, 1], [1, 0], [0, 1], [1, 1]], bool)
    cost, box = np.float32([3e-6, 2e-6, 2e-6, 9e-6]), constraints.box(0, np.ones(N))
    result = js.minimize_cost(js.objectives.coverage(members), box, 2, cost=cost, integer=True)
    assert result.x.tolist() == [1, 0, 0, 0] and result.lower_bound <= cost[0]


def test_a_budget_with_no_bound_does_not_end_the_search_for_the_lower_bound():
    """At the budget 0, `f` is -inf. The search for the point then tries 0.5, 2, 4 and 3.

    The least cost is so close to 3 that this budget is not excluded, which leaves the bound at 2.
    """
    optimum = 3 + 3e-6
    target, box = N * np.log(optimum / N), constraints.box(0, np.full(N, 2.0))
    result = js.minimize_cost(lambda x: jnp.log(x).sum(), box, target, assume="concave")
    assert_solved(result, optimum, np.float32(target))


def test_the_lower_bound_covers_a_cheap_point_that_the_search_misses():
    """The largest budget at which the search fails is near 1, but it is no lower bound."""
    needle = np.float32([0.0123, 0.0456])

    def f(x):
        return x[0] + jnp.where(abs(x - needle).max() < 1e-6, 1, 0)

    result = js.minimize_cost(f, constraints.box(0, np.full(2, 2.0)), 1).raise_on_failure()
    assert f(needle) >= 1 and result.lower_bound <= needle.sum() < 0.99 < result.cost


def test_shaped_points_and_bad_arguments():
    box = constraints.box(0, {"a": np.ones(2), "b": np.ones(1)})
    result = js.minimize_cost(
        lambda x: x["a"].sum() + x["b"].sum(), box, 0.5, cost={"a": 2, "b": 1}
    )
    np.testing.assert_allclose(result.x["b"], [0.5], rtol=1e-4)
    assert repr(result).startswith("cost         0.5")
    with pytest.raises(ValueError, match="`cost` has a negative entry"):
        js.minimize_cost(utility, constraints.box(0, np.ones(N)), 1, cost=-1)
    with pytest.raises(ValueError, match="linear constraints, but got `ball`"):
        js.minimize_cost(utility, constraints.ball(1, np.ones(N)), 1)
