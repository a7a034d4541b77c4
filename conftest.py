"""Applies the markers to each test, and gives the examples in docstrings the usual imports."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The workers already fill the cores.

import gc
import time
from collections.abc import Iterator
from typing import Any

import jax
import pytest

import jaxsub
from tests import compilation, rotation

jax.config.update("jax_compilation_cache_dir", str(compilation.CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
jax.config.update("jax_traceback_in_locations_limit", 0)  # They slow down lowering.
compilation.set_optimised(False)
# Tracing allocates many long-lived objects. At the default threshold, collecting is a large cost.
gc.set_threshold(50_000, 20, 100)


def pytest_collection_finish() -> None:
    """Keep the imported modules and the collected tests out of later garbage collections."""
    gc.freeze()


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add the option by which CI selects its share of the exhaustive tests."""
    parser.addoption("--rotate", metavar="COMMIT", help="mark this commit's share as `rotated`")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    """Add the implied markers. Run the optimised tests last, since switching drops all programs."""
    commit = config.getoption("rotate")
    for item in items:
        if item.nodeid.startswith("jaxsub/solvers/"):  # Each of these examples compiles a solver.
            item.add_marker("slow")
        if item.get_closest_marker("exhaustive"):
            item.add_marker("slow")
            if commit and rotation.is_due(item.nodeid, commit):
                item.add_marker("rotated")
    items.sort(key=lambda item: item.get_closest_marker("optimised") is not None)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item: pytest.Item) -> None:
    """Apply the markers before any fixture runs, whatever its scope."""
    jax.config.update("jax_enable_x64", item.get_closest_marker("x64") is not None)
    compilation.set_optimised(item.get_closest_marker("optimised") is not None)


@pytest.fixture(autouse=True)
def _usual_imports(doctest_namespace: dict[str, Any]) -> None:
    doctest_namespace.update(jax=jax, jnp=jax.numpy, js=jaxsub)


@pytest.fixture(autouse=True)
def _limit_memory_maps() -> Iterator[None]:
    started = time.monotonic()
    yield
    if time.monotonic() - started > 0.5:  # A shorter test compiles little, and counting is slow.
        compilation.free_programs_if_many()
