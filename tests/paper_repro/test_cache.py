"""The command keeps its compiled programs, and survives a cache that it cannot use."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from paper_repro import cache

pytestmark = pytest.mark.version_sensitive


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shared = jax.config.jax_compilation_cache_dir
    monkeypatch.setattr(cache, "folder", lambda: tmp_path / "compiled")
    monkeypatch.setattr(cache, "_WORTH_KEEPING", 0)
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path / "compiled"
    cache._configure({"jax_compilation_cache_dir": shared})


def compute(wanted=True):
    """Compile a new function, and return how many programs came from the cache."""
    events = []

    def listen(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    with cache.kept_programs(wanted):
        assert jax.jit(lambda x: jnp.cumsum(x)[-1])(np.ones(7)) == 7
    jax.monitoring.unregister_event_listener(listen)
    return sum(event.endswith("cache_hits") for event in events)


def test_a_second_run_reads_what_the_first_compiled(folder):
    assert (compute(), compute(), compute(wanted=False)) == (0, 1, 0)
    assert jax.config.jax_compilation_cache_dir is None


def test_a_damaged_cache_costs_only_time(folder):
    compute()
    for path in folder.iterdir():
        path.write_bytes(path.read_bytes()[:20])
    assert compute() == 0


def test_a_folder_that_cannot_be_made_costs_only_time(folder):
    folder.write_text("in the way")
    assert (compute(), compute()) == (0, 0)


def test_the_flag_reaches_the_cache(cli, computed, folder):
    assert cli("2a", "--no-cache")[0] == 0 and not folder.exists()
    assert cli("2a")[0] == 0 and folder.is_dir()
