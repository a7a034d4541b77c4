"""The choice of XLA's options, the cache of programs, and compiling ahead in a thread."""

import gc
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsub._jax import loops, xla_options
from jaxsub._jax.cache import PROGRAMS, Cache
from jaxsub._jax.compiling import compiled, compiling_ahead
from jaxsub._jax.cost import cost
from tests.compilation import compilations

pytestmark = pytest.mark.version_sensitive


def options_for(function, size, hot):
    jaxpr = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((size,), np.float32)).jaxpr
    return xla_options.tuned(cost(jaxpr), hot)


def repeated(x):
    return jax.lax.scan(lambda x, _: (jnp.sin(x), None), x, length=10_000)[0]


@pytest.mark.parametrize(
    ("function", "size", "hot", "optimised"),
    [
        (jnp.sin, 100, False, False),
        (jnp.sin, 100, True, True),
        (jnp.sin, 10**6, False, True),
        (repeated, 100, False, True),
    ],
)
def test_only_long_work_is_optimised(function, size, hot, optimised):
    options = options_for(function, size, hot)
    assert ("xla_backend_optimization_level" not in options) == optimised


def test_a_long_sum_keeps_its_tree():
    assert "xla_disable_hlo_passes" in options_for(jnp.sum, 1000, False)
    assert "xla_disable_hlo_passes" not in options_for(jnp.sum, 10**6, False)
    total = compiled()(lambda x: x.sum())(np.full(10**6, 0.1, np.float32))
    assert float(total) == pytest.approx(1e5, rel=1e-5)


def test_an_option_that_jaxlib_rejects_is_dropped(monkeypatch):
    options = {"xla_no_such_option": 1, "xla_nor_this_one": True}
    with pytest.raises(Exception, match="xla_no"):
        jax.jit(lambda x: 2 * x, compiler_options=options)(1.0)
    monkeypatch.setattr(xla_options, "tuned", lambda *_: options)
    monkeypatch.setattr(xla_options, "required", lambda: options)
    double = compiled()(lambda x: 2 * x)
    assert double(np.ones(2)).tolist() == [2, 2]
    assert jax.vmap(compiled()(lambda x: 3 * x))(np.ones(2)).tolist() == [3, 3]


def test_compiling_ahead_runs_nothing_and_compiles_once_in_another_thread():
    calls, threads, done = [], [], threading.Event()

    @compiled()
    def increment(x):
        jax.debug.callback(calls.append, x)
        return x + 1

    def listen(event, seconds, fun_name="", **_):
        if "backend_compile" in event and "increment" in fun_name:
            threads.append(threading.current_thread())
            done.set()

    x = np.ones(3, np.float32)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with compiling_ahead(lambda: increment(increment(x))):
            assert done.wait(60) and not calls
            assert increment(x).tolist() == [2, 2, 2]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    jax.effects_barrier()
    assert len(calls) == len(threads) == 1 and threads[0] is not threading.current_thread()
    assert not threads[0].is_alive()


def test_a_call_that_depends_on_the_data_is_not_compiled_ahead():
    test, guarded = compiled()(lambda x: x.sum() > 0), compiled()(lambda x: x + 1)
    x = np.ones(3, np.float32)
    with compiling_ahead(lambda: loops.when(test(x), lambda: guarded(x), x)):
        pass
    with compilations() as names:
        guarded(x)
    assert len(names) == 1


def test_the_cache_evicts_the_least_recently_used():
    cache = Cache(capacity=250)
    cache.put("first", 1, 100)
    cache.put("second", 2, 100)
    assert cache.get("first") == 1
    cache.put("third", 3, 100)
    assert [cache.get(key) for key in ("first", "second", "third")] == [1, None, 3]
    cache.put("huge", 4, 1000)
    assert [cache.get(key) for key in ("first", "third", "huge")] == [None, None, 4]


def test_eviction_frees_the_machine_code(monkeypatch):
    monkeypatch.setattr(PROGRAMS, "capacity", 200)
    double, client = compiled()(lambda x: 2 * x), jax.devices()[0].client
    double(np.ones(1, np.float32))
    gc.collect()
    before = len(client.live_executables())
    for size in range(2, 40):
        double(np.ones(size, np.float32))
    gc.collect()
    assert len(client.live_executables()) - before <= 10
