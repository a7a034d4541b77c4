"""`Rows` takes plain arrays, and a user's set that returns them is solved like a built-in one."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxsub as js
from jaxsub.constraints import Constraint, Operator, Rows, Vertex

A = np.array([[1, 2, 0], [0, 1, 1]])
FORMS = {
    "numpy": np.asarray,
    "jax": jnp.asarray,
    "lists": np.ndarray.tolist,
    "scipy": sparse.csr_array,
}
TRANSFORMS = pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])


class Capacities(Constraint):
    """The points of the box with `A x <= b`."""

    b: jax.Array
    form: str = js.constraints.static(default="numpy")

    def linear_rows(self):
        return Rows(FORMS[self.form](A), self.b)

    def linear_maximize(self, direction, state=None):
        return js.constraints.polytope(A, self.b, self.upper).linear_maximize(direction)[0], state


class Differences(Operator):
    """The rows `values[0] * x[i] + values[1] * x[i + 1]`, for three coordinates."""

    shape = 2, 3

    def dot(self, x):
        return self.values[0] * x[:-1] + self.values[1] * x[1:]

    def transposed_dot(self, y):
        return self.values[0] * jnp.pad(y, (0, 1)) + self.values[1] * jnp.pad(y, (1, 0))

    def column_peak(self, y, term):
        entries = self.to_dense()
        return jnp.where(entries > 0, term(entries, y[:, None]), -jnp.inf).max(axis=0)


class Decreasing(Constraint):
    """The points with `1 >= x[0] >= x[1] >= x[2] >= 0`, whose rows are a field."""

    rows: Rows

    is_down_closed = False

    def linear_rows(self):
        return self.rows

    def feasible_point(self):
        return self.lower

    def linear_maximize(self, direction, state=None):
        vertices = jnp.tri(4, 3, -1, dtype=direction.dtype)
        values = vertices @ direction
        return Vertex(vertices[values.argmax()], values.max()), state


def decreasing(kind="sparse"):
    if kind == "operator":
        rows = Rows(Differences(jnp.array([-1.0, 1.0])), jnp.zeros(2))
    else:
        rows = Rows(sparse.csr_array([[-1, 1, 0], [0, -1, 1]]), 0)
    return Decreasing(jnp.zeros(3), jnp.ones(3), rows)


@TRANSFORMS
@pytest.mark.parametrize("form", FORMS)
def test_rows_take_plain_arrays(form, transform, real):
    def measure(b, x):
        rows = Rows(FORMS[form](A), b)
        return rows.room(x), rows.headroom(x)

    room, headroom = transform(measure)([4.0, 3.0], [1.0, 0.5, 0.25])
    assert room.dtype == real and room.tolist() == [2, 2.25] and headroom.tolist() == [2, 1, 2.25]


def test_rows_are_a_pytree():
    rows = Rows(A, [4, 3], equal=[0, 1])
    assert rows.equal.tolist() == [False, True]
    stack = rows._replace(b=jnp.array([[4.0, 3.0], [5.0, 6.0]]))
    room = jax.vmap(lambda rows: rows.room([1, 1, 1]), in_axes=(Rows(None, 0, None),))(stack)
    assert room.tolist() == [[1, 1], [2, 4]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], 1), "`A` must be a matrix"),
        ((A, [1, 2, 3]), "`b` has shape"),
        ((A, [1, np.nan]), "`b` contains NaN"),
        ((A, 1, [True]), "`equal` has shape"),
    ],
)
def test_bad_rows_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Rows(*arguments)


def test_rows_must_fit_the_set_and_take_its_type():
    with pytest.raises(ValueError, match="`A` has 3 columns, but the set has 2"):
        Capacities(jnp.zeros(2), jnp.ones(2), jnp.ones(2)).linear_rows()
    narrow = Capacities(jnp.zeros(3, np.float32), jnp.ones(3, np.float32), [1, 1])
    assert {leaf.dtype.name for leaf in jax.tree.leaves(narrow.linear_rows())} == {"float32"}


@pytest.mark.slow
def test_rows_that_contradict_down_closedness_are_an_invalid_problem(float32_only):
    class Mistaken(Decreasing):
        is_down_closed = True

    for rows in decreasing().rows, Rows(A, 1, equal=[True, False]):
        result = js.frank_wolfe(jnp.sum, Mistaken(jnp.zeros(3), jnp.ones(3), rows))
        assert result.status == js.Status.INVALID_PROBLEM


@pytest.mark.parametrize("kind", ["sparse", "operator", "down-closed"])
@pytest.mark.slow
def test_membership_and_projection_follow_the_rows(kind, real):
    own = Capacities(jnp.zeros(3), jnp.ones(3), jnp.ones(2))
    own = own if kind == "down-closed" else decreasing(kind)
    rows, x = own.linear_rows(), np.array([0.9, 0.5, 0.8])
    linear = optimize.LinearConstraint(np.asarray(rows.A.to_dense()), ub=np.asarray(rows.b))
    nearest = optimize.minimize(
        lambda y: ((y - x) ** 2).sum(), 0 * x, bounds=[(0, 1)] * 3, constraints=linear, tol=1e-14
    ).x
    assert own.has_projection and not own.contains(x)
    np.testing.assert_allclose(own.project(x), nearest, atol=1e-5)
    assert own.contains(own.project(x)) and own.contains(own.pull_inside(jnp.asarray(x)))


def test_a_projection_respects_a_row_that_one_coordinate_fills(real):
    own = Capacities(jnp.zeros(3), jnp.ones(3), jnp.array([1.5, 1.0]))
    assert own.project([0, 1, 0.25]).tolist() == [0, 0.75, 0.25]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["down-closed", "general"])
def test_branching_closes_the_gap(kind, float32_only):
    H, h = np.array([[2, -3, -1], [-3, 1, 2], [-1, 2, -4]]), np.array([0.25, 1, 1.5])
    own = Capacities(jnp.zeros(3), jnp.ones(3), jnp.array([1.5, 1.0]), "scipy")
    own = decreasing() if kind == "general" else own
    rows, X = own.linear_rows(), np.array(list(itertools.product(np.arange(41) / 40, repeat=3)))
    X = X[(np.inner(X, rows.A.to_dense()) <= np.asarray(rows.b)).all(axis=1)]
    best = (np.einsum("pi,ij,pj->p", X, H, X) / 2 + X @ h).max()
    result = js.maximize(js.objectives.quadratic(H, h), own, gap=1e-3).raise_on_failure()
    assert best <= result.upper_bound <= 1.002 * best and result.value >= 0.999 * best


@pytest.mark.slow
def test_derivatives_in_the_rows_under_jit_and_vmap(real):
    def solve(b):
        own = Capacities(jnp.zeros(3, real), jnp.full(3, 9, real), b)
        result = js.differentiable(js.local_frank_wolfe)(lambda x: jnp.log1p(x).sum(), own)
        return (result.value, result.x), result.status

    # Both rows are active, so `x[1]` solves one equation.
    def exact(b):
        def slope(t):
            return 1 / (1 + t) - 2 / (1 + b[0] - 2 * t) - 1 / (1 + b[1] - t)

        t = optimize.brentq(slope, 0, b[0] / 2, xtol=1e-14)
        x = np.array([b[0] - 2 * t, t, b[1] - t])
        return np.append(np.log1p(x).sum(), x)

    bs = np.array([[6, 5], [8, 4]], real)
    (of_value, of_x), status = jax.jit(jax.vmap(jax.jacrev(solve, has_aux=True)))(bs)
    assert (status == js.Status.SUCCESS).all()
    for k, b in enumerate(bs.astype(float)):
        expected = np.stack([exact(b + step) - exact(b - step) for step in 1e-5 * np.eye(2)]) / 2e-5
        np.testing.assert_allclose(np.vstack([of_value[k], of_x[k]]), expected.T, atol=2e-3)
