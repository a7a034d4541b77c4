"""The choice of XLA's options, and compiling ahead in a thread."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsub._jax import xla_options
from jaxsub._jax.compiling import compiled
from jaxsub._jax.rehearsal import compiling_ahead


def options_for(function, size, num_runs):
    jaxpr = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((size,), np.float32)).jaxpr
    return dict(xla_options.tuned(jaxpr, num_runs))


def repeated(x):
    return jax.lax.scan(lambda x, _: (jnp.sin(x), None), x, length=10_000)[0]


@pytest.mark.parametrize(
    ("function", "size", "num_runs", "optimised"),
    [
        (jnp.sin, 100, 4, False),
        (jnp.sin, 100, 10_000, True),
        (jnp.sin, 10**6, 4, True),
        (repeated, 100, 4, True),
    ],
)
def test_only_long_work_is_optimised(function, size, num_runs, optimised):
    options = options_for(function, size, num_runs)
    assert ("xla_backend_optimization_level" not in options) == optimised


def test_a_long_sum_keeps_its_tree():
    assert "xla_disable_hlo_passes" in options_for(jnp.sum, 1000, 4)
    assert "xla_disable_hlo_passes" not in options_for(jnp.sum, 10**6, 4)
    total = compiled()(lambda x: x.sum())(np.full(10**6, 0.1, np.float32))
    assert float(total) == pytest.approx(1e5, rel=1e-5)


def test_a_rehearsal_runs_nothing_and_its_program_is_compiled_once():
    calls, threads, done = [], [], threading.Event()

    @compiled()
    def rehearsed(x):
        jax.debug.callback(calls.append, x)
        return x + 1

    def listen(event, seconds, fun_name="", **_):
        if "backend_compile" in event and "rehearsed" in fun_name:
            threads.append(threading.current_thread())
            done.set()

    x, seen = np.ones(3, np.float32), []
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with compiling_ahead(lambda: seen.append(rehearsed(x))):
            assert done.wait(60) and not calls
            seen.append(rehearsed(x))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    jax.effects_barrier()
    np.testing.assert_array_equal(seen, [0 * x, 2 * x])
    assert len(calls) == len(threads) == 1 and threads[0] is not threading.current_thread()


def test_programs_give_true_results_after_a_rehearsal_fails():
    double = compiled()(lambda x: 2 * x)
    with pytest.raises(ZeroDivisionError), compiling_ahead(lambda: (double(np.ones(2)), 1 / 0)):
        pass
    assert double(np.ones(2)).tolist() == [2, 2]


def test_a_constant_that_is_worked_out_in_a_rehearsal_is_true():
    double = compiled()(lambda x: 2 * x)

    @compiled()
    def shifted(x):
        with jax.ensure_compile_time_eval():
            return x + double(np.ones(2))

    with compiling_ahead(lambda: shifted(np.zeros(2))):
        assert shifted(np.zeros(2)).tolist() == [2, 2]
