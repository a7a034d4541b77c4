"""Derivatives of the solution and of its value, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxsub as js
from jaxsub.constraints.active_set import active_set

C, O = js.constraints, js.objectives  # noqa: E741
WORTH, COST = np.float32([1, 2, 3, 0.01]), np.float32([1, 0.01, 100, 1])


def logs(worth):
    return lambda x: worth @ jnp.log(x)


def shares(worth, total, cost, least):
    """The best spend on `logs`, if only the last coordinate is held at its minimum."""
    return jnp.append((total - cost[3] * least) * worth[:3] / worth[:3].sum() / cost[:3], least)


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "exact"), [(jax.jacfwd, False), (jax.jacrev, True)])
def test_the_solution_and_its_value_in_all_the_data(mode, exact):
    def solved(worth, total, cost, least):
        lower = jnp.append(jnp.full(3, 1e-6), least)
        limit = C.budget(total, jnp.inf, cost, lower=lower, exact=exact)
        result = js.differentiable(js.local_frank_wolfe)(logs(worth), limit, num_steps=5)
        return jnp.append(result.x * COST, result.value)

    def closed_form(worth, *limits):
        x = shares(worth, *limits)
        return jnp.append(x * COST, logs(worth)(x))

    data = WORTH, np.float32(10), COST, np.float32(0.5)
    ours, theirs = (jax.jit(mode(each, (0, 1, 2, 3)))(*data) for each in (solved, closed_form))
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, rtol=2e-3, atol=1e-3)


@pytest.mark.slow
def test_the_value_of_maximize_has_the_multipliers_as_its_gradient():
    def value(total, upper, worth):
        f = lambda x: worth @ jnp.log1p(x)  # noqa: E731
        return js.maximize(f, C.budget(total, upper), assume="concave").value

    # The spends are (1, 3, 2, 0), at a price of 1/2.
    data = jnp.array([6.0, 0.25]), jnp.array([9.0, 9, 2, 9]), jnp.array([1.0, 2, 3, 0.1])
    price, caps, held = jax.jit(jax.vmap(jax.grad(value, (0, 1, 2)), (0, None, None)))(*data)
    np.testing.assert_allclose(price, [0.5, 3 / 1.25], rtol=1e-3)
    np.testing.assert_allclose(caps, [[0, 0, 0.5, 0], [0, 0, 0, 0]], atol=1e-3)
    np.testing.assert_allclose(held[0], np.log1p([1, 3, 2, 0]), atol=1e-3)


@pytest.mark.slow
def test_on_a_polyhedron_against_finite_differences():
    rng = np.random.default_rng(0)
    B, A = (
        rng.normal(size=(5, 5)),
        np.array([[1.0, -1, 0, 0, 0], [0, 1, -2, 1, 0], [0, 0, 1, 0, 1]]),
    )
    H, data = -B @ B.T - np.eye(5), np.append(3 * rng.normal(size=5), [-0.2, -0.5, 5, 1.5])

    def solved(data):
        region = C.polyhedron(-1, 1, A=A, b=data[5:8], A_eq=np.ones((1, 5)), b_eq=data[8])
        result = js.differentiable(js.local_frank_wolfe)(O.quadratic(H, data[:5]), region)
        return jnp.append(result.x, result.value)

    def by_scipy(data):
        rows = (
            optimize.LinearConstraint(A, ub=data[5:8]),
            optimize.LinearConstraint(np.ones(5), *data[[8, 8]]),
        )
        found = optimize.minimize(
            lambda x: -x @ H @ x / 2 - data[:5] @ x,
            np.zeros(5),
            jac=lambda x: -H @ x - data[:5],
            method="SLSQP",
            bounds=[(-1, 1)] * 5,
            constraints=rows,
            tol=1e-14,
        )
        return np.append(found.x, -found.fun)

    expected = np.array(
        [by_scipy(data + step) - by_scipy(data - step) for step in 1e-3 * np.eye(9)]
    )
    assert (abs(expected[:, :5]).max(axis=1) > 1e-5).sum() >= 5
    np.testing.assert_allclose(jax.jit(jax.jacrev(solved))(data).T, expected / 2e-3, atol=3e-3)


@pytest.mark.slow
def test_a_coordinate_that_has_only_just_come_in():
    def spend(total):
        f = lambda x: jnp.array([1.0, 5.0]) @ jnp.log1p(x)  # noqa: E731
        return js.differentiable(js.local_frank_wolfe)(f, C.budget(total, np.full(2, 9))).x

    np.testing.assert_allclose(jax.jit(jax.jacfwd(spend))(4.002), [1 / 6, 5 / 6], rtol=1e-3)


@pytest.mark.slow
def test_a_vertex_stays_put_and_a_flat_maximum_needs_damping():
    @jax.jit
    @jax.jacfwd
    def first(h, damping):
        solver = js.differentiable(js.local_frank_wolfe, damping=damping)
        f, box = O.quadratic([[-1, -1], [-1, -1]], h), C.box(0, np.ones(2))
        return solver(f, box, start=[0.5, 0.5], num_steps=1).x

    np.testing.assert_array_equal(first(jnp.array([3.0, -1]), 0.0), 0)
    assert np.isnan(first(jnp.ones(2), 0.0)).all()
    np.testing.assert_allclose(
        first(jnp.ones(2), 0.5), np.linalg.inv(1 + 0.5 * np.eye(2)), rtol=1e-4
    )


def test_what_has_no_derivative_is_refused():
    limit = C.budget(1, np.ones(2))
    with pytest.raises(ValueError, match="whole-number point has no derivative"):
        js.differentiable(js.lazy_greedy)(jnp.sum, limit)
    with pytest.raises(ValueError, match="needs a smooth objective"):
        js.differentiable(js.maximize)(O.facility_location(np.eye(2)), limit)
    with pytest.raises(ValueError, match="`damping` must not be negative"):
        js.differentiable(js.maximize, damping=-1)


@pytest.mark.parametrize("kind", ["budget", "exact", "polytope"])
def test_a_coordinate_that_takes_the_whole_budget_sets_its_price(kind):
    f, upper = O.separable(jnp.log1p, [1.0, 4, 6]), np.full(3, 9.0)
    limit = C.budget(0.5, upper, [1, 2, 2], exact=kind == "exact")
    limit = C.polytope([[1, 2, 2], [1, 1, 1]], [0.5, 7], upper) if kind == "polytope" else limit
    y = active_set(f, limit, jnp.array([0, 0, 0.25])).y
    np.testing.assert_allclose(y, [6 / 1.25 / 2, 0][: y.size], rtol=1e-4)
