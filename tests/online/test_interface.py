"""Streams and stacks, units, JAX's transformations, and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from jax.tree_util import Partial

import jaxsub as js
from jaxsub import online
from jaxsub.constraints import Constraint
from tests.online.streams import (
    K,
    N,
    Simplex,
    T,
    budget,
    each_learner,
    noisy_coverage,
    quadratics,
    simplex,
    values,
)

H, h = noisy_coverage()
KEY = 7


@each_learner
@pytest.mark.slow
def test_a_live_stream_plays_what_the_stack_does(learn, float32_only):
    key, limit = jax.random.key(KEY), budget()
    run = learn(quadratics(H, h), limit, key=key).raise_on_failure()
    assert run.points.shape == (T, N) and run.values.dtype == np.float32
    assert run.points.min() >= 0 and run.points.max() <= 1
    assert run.points.sum(axis=1).max() <= K * (1 + 1e-5)
    np.testing.assert_allclose(run.values, values(H, h, run.points), rtol=1e-5)

    options = {"num_learners": 45} if learn is online.meta_frank_wolfe else {}
    state = learn.init(limit, key=key, **options)
    for t in range(5):
        np.testing.assert_allclose(learn.play(limit, state), run.points[t], atol=1e-5)
        state, info = learn.update(js.objectives.quadratic(H[t], h[t]), limit, state)
        np.testing.assert_allclose(info.value, run.values[t], rtol=1e-5)
        assert info.status == js.Status.SUCCESS
    assert run.state.num_rounds == T


@each_learner
@pytest.mark.parametrize("scale", [2.0**-70, 2.0**70])
@pytest.mark.slow
def test_the_units_of_the_value_and_of_each_coordinate_do_not_matter(learn, scale, float32_only):
    """Powers of 2 add no rounding of their own, and the squares of these scales leave float32."""
    units = 2.0 ** np.linspace(-16, 16, N)
    stack = quadratics(scale * H / np.outer(units, units), scale * h / units)
    run = learn(stack, js.constraints.budget(K, units, 1 / units)).raise_on_failure()
    expected = learn(quadratics(H, h), budget()).points
    np.testing.assert_allclose(np.asarray(run.points) / units, expected, atol=1e-4)


@each_learner
def test_a_bad_round_is_reported_and_skipped(learn, float32_only):
    broken = h.copy()
    broken[5, 0] = np.nan
    run = learn(quadratics(H, broken), budget())
    assert np.flatnonzero(run.statuses).tolist() == [5] and run.status == js.Status.INVALID_PROBLEM
    np.testing.assert_array_equal(run.points[6], run.points[5])
    assert np.isfinite(run.points).all() and np.isfinite(run.values[6:]).all()
    with pytest.raises(RuntimeError, match=r"1 of 2000 rounds failed, first \[5\]. INVALID"):
        run.raise_on_failure()


def _reach(weights, power, x):
    return (weights @ x + 1) ** power


WEIGHTS = np.random.default_rng(0).random((12, 3), np.float32)


def _small(learn, weights=WEIGHTS, total=1.0):
    limit = js.constraints.budget(total, jnp.ones(3, weights.dtype))
    return learn(Partial(_reach, weights, 0.5), limit, key=jax.random.key(KEY))


@pytest.mark.slow
def test_faults_stay_in_their_own_instance_of_a_batch(float32_only):
    weights = np.stack([WEIGHTS] * 3)
    weights[1, 4] = -9
    solve = jax.jit(jax.vmap(lambda *data: _small(online.boosted_ascent, *data)))
    runs = solve(weights, jnp.array([1.0, 1.0, -1.0]))
    assert runs.status.tolist() == [0, js.Status.NON_FINITE, js.Status.INVALID_PROBLEM]
    np.testing.assert_allclose(runs.points[0], _small(online.boosted_ascent).points, atol=1e-6)


@pytest.mark.slow
def test_the_gradient_of_the_values_holds_the_points_fixed(float32_only):
    def earned(weights, total):
        run = _small(online.gradient_ascent, weights, total)
        return run.values.sum(), run

    slopes, run = jax.jit(jax.grad(earned, (0, 1), has_aux=True))(WEIGHTS, 1.0)
    np.testing.assert_allclose(slopes[0], run.points / run.values[:, None] / 2, rtol=1e-5)
    assert slopes[1] == 0


@pytest.mark.x64
@pytest.mark.slow
def test_float64_agrees_with_float32():
    wide, narrow = (_small(online.gradient_ascent, WEIGHTS.astype(t)) for t in (float, np.float32))
    assert wide.points.dtype == wide.values.dtype == float and wide.status == 0
    assert narrow.points.dtype == narrow.values.dtype == np.float32
    np.testing.assert_allclose(wide.points, narrow.points, atol=1e-5)


@each_learner
@pytest.mark.x64
def test_points_keep_the_type_of_the_set(learn):
    with jax.numpy_dtype_promotion("strict"):
        run = jax.eval_shape(learn, quadratics(0, 0, float), budget())
    assert run.points.dtype == np.float32 and run.values.dtype == float


@pytest.mark.slow
@each_learner
def test_it_traces_inside_shard_map(learn):
    mesh = jax.make_mesh((3,), ("runs",), (jax.sharding.AxisType.Auto,))
    spec = PartitionSpec("runs")
    split = jax.shard_map(
        jax.vmap(lambda w: _small(learn, w).points), mesh=mesh, in_specs=spec, out_specs=spec
    )
    assert jax.eval_shape(split, np.stack([WEIGHTS] * 3)).shape == (3, 12, 3)


def test_a_projection_that_leaves_the_set_is_reported(float32_only):
    class Leaky(Simplex):
        def warm_project(self, x, state):
            return js.constraints.Projection(x), state

    run = online.gradient_ascent(Partial(jnp.dot, WEIGHTS), Leaky(jnp.zeros(3), jnp.ones(3)))
    assert run.status == js.Status.ORACLE_LIMIT


class _NoProjection(Constraint):
    linear_maximize = Simplex.linear_maximize


@each_learner
def test_a_set_without_a_projection_is_refused(learn):
    region = _NoProjection(jnp.zeros(3), jnp.ones(3))
    for call in lambda: learn(Partial(jnp.dot, WEIGHTS), region), lambda: learn.init(region):
        with pytest.raises(ValueError, match="_NoProjection defines no `warm_project`"):
            call()


def _cube():
    return js.constraints.box(0, jnp.ones(3))


def _ascend(objectives, **options):
    return online.meta_frank_wolfe(objectives, _cube(), **options)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("needs a down-closed set", lambda: online.measured_ascent.init(simplex())),
        ("Expected a set", lambda: online.gradient_ascent(Partial(jnp.dot, WEIGHTS), None)),
        ("a stack, not a list", lambda: _ascend([jnp.sum, jnp.sum])),
        ("it has no arrays", lambda: _ascend(jnp.sum)),
        (r"first axes are \[0\]", lambda: _ascend(Partial(jnp.dot, WEIGHTS[:0]))),
        (r"first axes are \[3, 12\]", lambda: _ascend(Partial(_reach, WEIGHTS, np.ones(3)))),
        ("a stack of 3 rounds", lambda: _ascend(js.objectives.graph_cut(np.ones((3, 3))))),
        ("has 17 variables, but the constraint has 3", lambda: _ascend(quadratics(0, 0))),
        ("`key` must be", lambda: _ascend(Partial(jnp.dot, WEIGHTS), key=3)),
        ("`num_learners` must be", lambda: _ascend(Partial(jnp.dot, WEIGHTS), num_learners=0)),
        (
            "`state` must come from",
            lambda: online.boosted_ascent.play(budget(), online.boosted_ascent.init(_cube())),
        ),
    ],
)
def test_bad_arguments_are_refused(message, call):
    with pytest.raises(ValueError, match=message):
        call()
