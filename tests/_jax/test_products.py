"""Matrix products ask for full precision on accelerators, but not where that slows a CPU down."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback

import jaxsub as js
from jaxsub._jax import xla_options
from jaxsub._jax.compiling import compiled, full_precision
from jaxsub._jax.products import with_fast_products
from jaxsub.solvers import boosted_ascent, frank_wolfe, projected_ascent, stochastic_frank_wolfe

pytestmark = [pytest.mark.optimised, pytest.mark.version_sensitive]
drops_the_request = pytest.mark.skipif(
    jax.__version_info__ < (0, 12, 2), reason="the request costs nothing in older versions"
)
WEIGHTS = np.random.default_rng(0).random((20, 120, 9), np.float32)


def problem(weights):
    return lambda x: jnp.log1p(weights @ x).sum(), js.constraints.budget(2, np.ones(9, np.float32))


def solve(weights):
    return js.frank_wolfe(*problem(weights)).value


def scan_steps(weights):
    f, budget = problem(weights)
    start, sizes = frank_wolfe.init(f, budget), jnp.full(5, 0.2, jnp.float32)
    return lax.scan(lambda now, size: frank_wolfe.step(f, budget, now, size), start, sizes)[0].x


def noisy_step(solver, stack):
    f, budget = problem(stack[0])
    noisy, key = lambda x, key: f(x) * jax.random.uniform(key), jax.random.key(0)
    if solver is stochastic_frank_wolfe:
        return solver.step(noisy, budget, solver.init(noisy, budget), 0.1, key)
    start = solver.init(f if solver is projected_ascent else noisy, budget, 0.1)
    return solver.step(noisy, budget, start, key=key, optimizer=0.1)


WAYS = {
    "solver": lambda stack: solve(stack[0]),
    "one instance after another": jax.vmap(solve),
    "vectorised instances": jax.vmap(lambda weights: solve(weights[:7])),
    "steps": lambda stack: scan_steps(stack[0]),
    "a projected step": lambda stack: noisy_step(projected_ascent, stack),
    "a boosted step": lambda stack: noisy_step(boosted_ascent, stack),
    "a stochastic Frank-Wolfe step": lambda stack: noisy_step(stochastic_frank_wolfe, stack),
}


def products(way, platform):
    text = jax.jit(WAYS[way]).trace(WEIGHTS).lower(lowering_platforms=(platform,)).as_text()
    return re.findall("dot_general.*", text)


@pytest.mark.parametrize("way", WAYS)
def test_accelerators_get_full_precision_in_every_product(way):
    found = products(way, "tpu")
    assert found and all("HIGHEST, HIGHEST" in each for each in found)


@drops_the_request
@pytest.mark.parametrize("way", WAYS)
def test_a_cpu_gets_no_request_in_the_loops(way):
    with_weights = [each for each in products(way, "cpu") if re.search("(120|7)x9x", each)]
    # The final value is computed outside the solver's program, so that it has a derivative.
    assert len(with_weights) > 1 and sum("HIGHEST" in each for each in with_weights) <= 1


@drops_the_request
@pytest.mark.parametrize(
    ("n", "hot", "is_fast"),
    [(8, True, False), (64, True, True), (64, False, False)],
)
def test_an_eager_call_drops_the_request_if_that_repays_the_compilation(n, hot, is_fast):
    @compiled(hot=hot)
    def product(matrix, x):
        return matrix @ x

    arguments = np.ones((n, n), np.float32), np.ones(n, np.float32)
    with full_precision():
        program = product.program_for(*arguments)
        text = program._with(xla_options.tuned(program.cost, hot)).lower(*arguments).as_text()
    assert "dot_general" in text and ("HIGHEST" not in text) == is_fast


def test_values_and_derivatives_match_numpy():
    matrix, x = WEIGHTS[0], WEIGHTS[1, 0]

    def total(x):
        def add(carry, scale):
            term = lax.cond(scale > 0, lambda: jnp.matmul(matrix, x, precision="highest"), zeros)
            return carry + scale * term, None

        def zeros():
            return jnp.zeros(120, jnp.float32)

        scales = np.float32([2, -1, 3])
        return with_fast_products(lambda: lax.scan(add, zeros(), scales)[0]).sum()

    value, gradient = jax.jit(jax.value_and_grad(total))(x)
    np.testing.assert_allclose(value, 5 * (matrix @ x).sum(), rtol=1e-6)
    np.testing.assert_allclose(gradient, 5 * matrix.sum(axis=0), rtol=1e-6)


def test_a_later_vmap_does_not_apply_the_users_lower_precision():
    stack = np.random.default_rng(1).random((4, 8, 4, 300), np.float32)
    budget = js.constraints.budget(1, np.ones(300, np.float32))
    linear = jax.jit(lambda w: js.frank_wolfe(lambda x: (w @ x).sum(), budget, num_steps=2))
    with jax.default_matmul_precision("BF16_BF16_F32"):
        results = jax.vmap(jax.vmap(linear))(stack)
    optima = stack.astype(float).sum(axis=2).max(axis=2)
    np.testing.assert_allclose(results.value, optima, rtol=1e-6)
    assert (np.asarray(results.upper_bound) >= optima).all()


def test_a_batch_may_have_side_effects():
    seen = []

    def record(x):
        io_callback(lambda x: seen.append(x), None, x)
        return x[0]

    jax.vmap(lambda w: js.frank_wolfe(*problem(w), num_steps=2, record=record).value)(WEIGHTS[:2])
    jax.effects_barrier()
    assert len(seen) == 1 + 2 * 2  # The instances share their start.
