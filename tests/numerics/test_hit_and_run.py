"""The walk's samples against exact distributions and rejection sampling."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

from jaxsub.constraints import allocation, budget, partition, polytope
from jaxsub.numerics.lp import hit_and_run
from tests.constraints import problems

COUNT, LEVEL = 4000, 1e-4


@functools.partial(jax.jit, static_argnums=1)
def walks(region, num_moves):
    def walk(key):
        return hit_and_run.walk(
            region.linear_rows().above(region.lower, region.upper), 0 * region.lower, key, num_moves
        )

    return jax.vmap(walk)(jax.random.split(jax.random.key(0), COUNT))


def samples(region, num_moves=200):
    """Return the ends of independent walks from the origin."""
    return np.asarray(walks(region, num_moves), float)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def test_a_badly_scaled_simplex_has_beta_marginals(dtype):
    cost = np.array([1e-3, 1, 1, 1e3], dtype)
    spends = samples(budget(1, np.inf, cost)) * cost
    assert spends.min() >= 0 and spends.sum(axis=1).max() <= 1 + 32 * np.finfo(dtype).eps
    for spend in spends.T:
        assert stats.kstest(spend, stats.beta(1, 4).cdf).pvalue > LEVEL
    assert stats.kstest(spends.sum(axis=1), stats.beta(4, 1).cdf).pvalue > LEVEL


@pytest.mark.slow
def test_the_same_test_rejects_a_walk_that_has_not_mixed():
    spends = samples(budget(1, np.ones(4)), num_moves=4)
    assert stats.kstest(spends.sum(axis=1), stats.beta(4, 1).cdf).pvalue < LEVEL


ROWS = np.array([[1, 2, 0, 1], [0, 1, 3, 1], [2, 0, 1, 0]]) / 2
SETS = {
    "dense": (lambda: polytope(ROWS, 1, 1), ROWS),
    "sparse": (
        lambda: problems.sparse(3, 4, 3).build(problems.Problem(ROWS, 1, 0, 1, None, None)),
        ROWS,
    ),
    "partition": (lambda: partition([0, 1, 0, 0], [1, 1]), np.array([[1, 0, 1, 1]])),
    "allocation": (
        lambda: allocation([1, 1], [1, 1], [[1, 2], [1, 1]]),
        np.array([[1, 2, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]]),
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "dense")) for name in SETS]
)
def test_samples_match_rejection_sampling(name):
    build, A = SETS[name]
    rng = np.random.default_rng(0)
    walked, cube = samples(build()), rng.random((200_000, 4))
    kept = cube[(cube @ A.T <= 1).all(axis=1)]
    assert (walked @ A.T).max() <= 1 + 1e-12
    for axis in np.vstack([np.eye(4), A, rng.normal(size=(4, 4))]):
        assert stats.ks_2samp(walked @ axis, kept @ axis).pvalue > LEVEL


def test_coordinates_without_room_stay_while_the_others_mix():
    rows = [[1, 0, 0, 0], [0, 1, 1, 1], [0, 0, 0, 0]]
    walked = samples(polytope(rows, [0, np.inf, 0], [1, 0, 2, 1]))
    assert not walked[:, :2].any()
    assert stats.kstest(walked[:, 2], stats.uniform(0, 2).cdf).pvalue > LEVEL
