"""An objective answers for the data that it holds now, however they were changed."""

import jax
import numpy as np
import pytest

import jaxsub as js


def double_greedy_in_numpy(H, h):
    """Return DoubleGreedy's value on the unit cube, for a matrix with a zero diagonal."""
    low, high = np.zeros(len(h)), np.ones(len(h))
    for i in range(len(h)):
        low[i] = high[i] = H[i] @ low + h[i] >= -(H[i] @ high + h[i])
    return low @ (H @ low / 2 + h)


def test_a_matrix_that_is_halved_in_place_gives_the_answer_for_the_new_matrix(float32_only):
    rng, n = np.random.default_rng(0), 400
    half = np.triu(-rng.integers(0, 8, (n, n)), 1).astype(np.float32)
    H = half + half.T
    h = np.floor(-H.sum(axis=1) * rng.uniform(0.3, 0.7, n)).astype(np.float32)
    f = jax.tree.map(np.array, js.objectives.quadratic(H, h))
    box = js.constraints.box(0, np.ones(n))
    for scale in 1, 0.5:
        f.coupling.values[:] = scale * H
        result = js.double_greedy(f, box, order=np.arange(n))
        assert result.status == js.Status.SUCCESS
        assert float(result.value) == pytest.approx(double_greedy_in_numpy(scale * H, h), rel=1e-6)
        top = scale * H.sum(dtype=float) / 2 + h.sum(dtype=float)
        assert float(result.history[0, 1]) == pytest.approx(top, rel=1e-5)
