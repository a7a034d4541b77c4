"""A set whose leaves have changed is solved for its new data, or reported as invalid."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxsub as js
from jaxsub._inputs.requirements import is_valid

C = js.constraints
GAINS = np.array([3.0, 1.0, 0.5])
SETS = {
    "polytope": lambda: C.polytope([[1, 2, 1], [2, 0, 1]], [4, 3], upper=5, lower=0.25),
    "polyhedron": lambda: C.polyhedron(0.25, 5, A=[[1, 2, 1], [1, -1, 0]], b=[4, 1]),
    "exact budget": lambda: C.budget(3, [1, 5, 5], lower=0.25, exact=True),
    "exact, wide box": lambda: C.budget(3, [5, 5, 5], lower=0.25, exact=True),
}


def changed_copies(region):
    """Yield copies in which one float leaf, or all of them, are scaled or shifted."""
    leaves, structure = jax.tree.flatten(region)
    floats = [k for k, leaf in enumerate(leaves) if leaf.dtype.kind == "f"]
    for chosen in [*([k] for k in floats), floats]:
        for scale, shift in (2, 0), (0.25, 0), (1, 0.5), (1, -0.5):
            new = [scale * leaf + shift if k in chosen else leaf for k, leaf in enumerate(leaves)]
            yield structure.unflatten(new)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.slow
def test_a_success_is_feasible_and_bounded_for_the_new_data(name, real):
    f = js.objectives.quadratic(np.zeros((3, 3)), real(GAINS))
    solve = jax.jit(js.frank_wolfe) if real is np.float64 else js.frank_wolfe
    assert solve(f, SETS[name]()).status == js.Status.SUCCESS
    for region in changed_copies(SETS[name]()):
        result = solve(f, region)
        if result.status != js.Status.SUCCESS:
            assert result.status == js.Status.INVALID_PROBLEM
            continue
        rows, x = region.linear_rows(), np.asarray(result.x)
        A, b = np.asarray(rows.A.to_dense(), float), np.asarray(rows.b, float)
        if name.startswith("exact"):
            A, b = np.vstack([A, -A]), np.append(b, -b)
        best = -optimize.linprog(-GAINS, A, b, bounds=np.c_[region.lower, region.upper]).fun
        assert best <= result.upper_bound and result.value == pytest.approx(best, abs=1e-3)
        assert (np.r_[A @ x - b, region.lower - x, x - region.upper] <= 1e-5).all()


@pytest.mark.slow
def test_upper_bounds_that_only_justify_each_other_are_out_of_date(real):
    tied = C.polyhedron(0, [0, 0], A_eq=[[1, -1]], b_eq=0)
    assert is_valid(tied) and not is_valid(tied.replace(upper=jnp.ones(2, real)))


def test_the_closure_of_an_exact_budget_follows_its_data(real):
    plan = C.budget(3, [2, 2, 2], lower=0.5, exact=True).replace(lower=jnp.zeros(3, real))
    assert plan.down_closure().contains([0, 0, 1])


def test_a_bound_allows_for_the_rounding_of_a_new_lower_bound(float32_only):
    rng = np.random.default_rng(0)
    for _ in range(20):
        cost, lower = np.float32(rng.uniform(1, 2, 3)), np.float32([0, *rng.uniform(1e5, 2e5, 2)])
        total = cost @ lower + np.float32(1)
        region = C.budget(total, [1e6] * 3, cost).replace(lower=jnp.asarray(lower))
        spent = sum(
            Fraction(float(a)) * Fraction(float(x)) for a, x in zip(cost, lower, strict=True)
        )
        most = (Fraction(float(total)) - spent) / Fraction(float(cost[0]))
        bound = region.linear_maximize([1, 0, 0])[0].bound
        assert Fraction(float(bound)) >= most


@pytest.mark.parametrize("name", ["polytope", "polyhedron"])
def test_a_set_does_not_share_memory_with_its_arguments(name, real):
    buffer = np.ones(64, real)
    data = buffer[-buffer.ctypes.data % 64 // buffer.itemsize :]  # JAX shares only aligned memory.
    A, b, upper = data[:6].reshape(2, 3), data[16:18], data[32:35]
    region = C.polytope(A, b, upper) if name == "polytope" else C.polyhedron(0, upper, A=A, b=b)
    before = jax.tree.map(np.array, region)
    buffer[:] = 7
    jax.tree.map(np.testing.assert_array_equal, region, before)
