"""Conversion of arguments, control flow, pytrees and the search along a line."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

from jaxsub._inputs.checks import as_array, float_type, require_count
from jaxsub._inputs.requirements import Checked, checked, is_valid
from jaxsub._jax import loops
from jaxsub._jax.pytree import static
from jaxsub.numerics import line_search
from jaxsub.numerics.arrays import ratio

pytestmark = [pytest.mark.optimised, pytest.mark.version_sensitive]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ((1, [2.0], np.arange(2), np.ones(2, bool)), np.float64),
        ((np.ones(2, np.float32), 1.0, np.arange(2), jnp.asarray(1.0)), np.float32),
        ((np.ones(2, np.float32), [np.ones(2)]), np.float64),
        ((np.ones(2, np.float16), jnp.ones(2, jnp.bfloat16)), np.float32),
    ],
)
def test_only_typed_floats_decide_the_type(values, expected):
    assert float_type(*values) == expected
    with jax.enable_x64(False):
        assert float_type(*values) == np.float32


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (1j, "must hold real numbers"),
        (None, "must hold real numbers"),
        ([[1], [1, 2]], "is not an array"),
        (np.nan, "contains NaN"),
        (1e300, "must be finite in float32"),
        ([1, 2], "has shape"),
    ],
)
def test_bad_arrays_are_refused(value, message):
    with pytest.raises(ValueError, match=f"`w` {message}"):
        as_array("w", value, np.float32, (2, 3))


@pytest.mark.parametrize("value", [7, [1, 2, 3], [[1], [2]]])
def test_arrays_broadcast(value):
    assert (as_array("w", value, np.float32, (2, 3)) == np.broadcast_to(value, (2, 3))).all()


@pytest.mark.parametrize("value", [0, 2.0, "2"])
def test_a_count_is_a_positive_integer(value):
    with pytest.raises(ValueError, match="`k` must be a Python integer"):
        require_count("k", value)


def test_ratio_and_its_gradient_are_finite_at_zero():
    values, slopes = jax.vmap(jax.value_and_grad(lambda d: ratio(1, d, 7)))(jnp.array([0.0, 2.0]))
    assert values.tolist() == [7, 0.5] and slopes.tolist() == [0, -0.25]


def test_loops_start_from_constants_inside_shard_map():
    def run(x):
        total, _ = loops.scan(lambda total, item: (total + item, None), jnp.zeros(()), x)
        power = loops.while_loop(lambda power: power < total, lambda power: 2 * power, jnp.ones(()))
        return loops.when(total > 0, lambda: power, jnp.zeros(()))[None]

    mesh, split = Mesh(np.array(jax.devices()[:1]), "i"), PartitionSpec("i")
    sharded = jax.jit(jax.shard_map(run, mesh=mesh, in_specs=split, out_specs=split))
    assert sharded(jnp.arange(5.0)).tolist() == [16] and sharded(-jnp.arange(5.0)).tolist() == [0]


class Positive(Checked):
    size: jax.Array
    name: str = static(default="size")

    def requirements(self):
        return {f"`{self.name}` must be positive.": self.size > 0}


def test_requirements_raise_when_concrete_and_are_flags_when_traced():
    assert jax.tree.leaves(Positive(1.0).replace(size=2.0)) == [2.0]
    with pytest.raises(ValueError, match="`size` must be positive"):
        checked(Positive(-1.0))
    valid = jax.vmap(lambda size: is_valid(checked(Positive(size))))(jnp.array([1, -1, np.nan]))
    assert valid.tolist() == [True, False, False]


def test_a_grid_hits_both_ends_and_stays_between(dtype):
    lower, upper = np.sort(np.random.default_rng(0).normal(size=(2, 500)).astype(dtype), axis=0)
    points = np.asarray(jax.jit(line_search.grid, static_argnums=2)(lower, upper, 9))
    assert (points[0] == lower).all() and (points[-1] == upper).all()
    assert (np.diff(points, axis=0) >= 0).all()


@pytest.mark.parametrize("concave", [True, False])
def test_grid_search_finds_a_kink_within_its_stated_error(concave, dtype):
    peaks = np.random.default_rng(0).uniform(-0.5, 1.5, 300).astype(dtype)

    def find(peak):
        def gain(z):
            return jnp.minimum(5 * (z - peak), peak - z)

        best = line_search.grid_search(gain, jnp.zeros((), dtype), jnp.ones((), dtype), concave)
        return best, gain(jnp.clip(peak, 0, 1))

    best, top = jax.jit(jax.vmap(find))(peaks)
    eps = np.finfo(dtype).eps
    np.testing.assert_allclose(best.z, peaks.clip(0, 1), atol=eps**0.5)
    assert (top - best.gain <= best.error + 4 * eps).all()
    assert (best.error < 20 * eps**0.5 if concave else best.error == np.inf).all()


def test_parabola_search_matches_a_dense_scan():
    slope, curvature, at, *ends = np.random.default_rng(0).normal(size=(5, 300))
    curvature[:30], (lower, upper) = 0, np.sort(ends, axis=0)
    best = jax.jit(line_search.parabola_search)(slope, curvature, at, lower, upper)
    moves = np.linspace(lower, upper, 4001) - at
    np.testing.assert_allclose(
        best.gain, (slope * moves + curvature * moves**2 / 2).max(0), atol=1e-6
    )
    assert ((lower <= best.z) & (best.z <= upper)).all()
