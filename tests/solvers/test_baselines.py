"""The paper's baselines, against plain NumPy and SciPy."""

import jax
import numpy as np
import optax
from scipy import optimize, stats

import jaxsub as js


def test_projected_gradient_equals_a_loop_over_slsqp(dtype):
    H, h, A, upper = js.datasets.monotone_quadratic(0, n=8, m=4)
    x, rows = np.zeros(8), optimize.LinearConstraint(A, ub=1.5)
    for _ in range(10):
        target = x + 1e-3 * (H @ x + h)
        x = optimize.minimize(
            lambda y, target=target: (((y - target) ** 2).sum() / 2, y - target),
            x,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(0, upper),
            constraints=rows,
            tol=1e-14,
        ).x
    assert np.isclose(A @ x, 1.5).any()
    f = js.objectives.quadratic(H.astype(dtype), h.astype(dtype))
    polytope = js.constraints.polytope(A.astype(dtype), 1.5, 1.0)
    result = js.projected_ascent(f, polytope, optax.sgd(1e-3), num_steps=10).raise_on_failure()
    np.testing.assert_allclose(result.x, x, atol=1e-5)


def test_single_greedy_takes_the_best_of_a_scan_of_each_coordinate(dtype):
    rng = np.random.default_rng(0)
    half = np.triu(rng.uniform(-1, 0, (12, 12)), 1)
    H, h = half + half.T + np.diag(rng.uniform(-6, 2, 12)), rng.uniform(-1, 2, 12)
    x, order, grid = np.full(12, -0.5), rng.permutation(12), np.linspace(-0.5, 1, 150_001)
    for i in order:
        x[i] = 0
        x[i] = grid[np.argmax(grid * (H[i] @ x + h[i] + H[i, i] * grid / 2))]
    assert ((x > -0.5) & (x < 1)).any()
    f = js.objectives.quadratic(H.astype(dtype), h.astype(dtype))
    result = js.single_greedy(f, js.constraints.box(-0.5, np.ones(12, dtype)), order=order)
    np.testing.assert_allclose(result.x, x, atol=1e-4)


def test_random_cube_is_distributed_as_the_best_of_shrunk_uniform_points():
    weights, draws = np.array([1.0, 2, 4]), np.random.default_rng(0).random((2000, 5, 3))
    draws /= np.maximum(draws.sum(axis=2, keepdims=True) / 1.5, 1)
    limit = js.constraints.budget(1.5, np.ones(3))

    def best(key):
        return js.random_cube(lambda x: weights @ x, limit, key=key, num_samples=5).value

    values = jax.vmap(best)(jax.random.split(jax.random.key(0), 2000))
    assert stats.ks_2samp(values, (draws @ weights).max(axis=1)).pvalue > 0.001
    assert stats.ks_2samp(values, (draws @ weights)[:, :3].max(axis=1)).pvalue < 0.001
