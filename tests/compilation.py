"""How the tests compile their programs. Compiling takes most of the suite's time."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import jax

CACHE = Path(__file__).parents[1] / ".jax_cache"
"""JAX's persistent cache, which all workers and subprocesses share."""
USER_FLAGS = os.environ.setdefault("JAXSUB_USER_XLA_FLAGS", os.environ.get("XLA_FLAGS", ""))
"""The XLA flags with which pytest was started. Its workers inherit them in the second variable."""

_MAPS = Path("/proc/self/maps")
# Linux allows a process 65,530 memory maps, and each compiled kernel takes several.
_MAX_MAPS = 40_000


def xla_flags(quick: bool) -> str:
    """Return flags that select the code generator, on the version of JAX that has two.

    The older one compiles 2.5 times as fast, and jaxsub itself selects it for small problems.
    """
    if jax.__version_info__ >= (0, 11):
        return USER_FLAGS
    # The first flag makes XLA read the variable again for each program.
    flags = f"--xla_flags_reset=true --xla_cpu_use_fusion_emitters={str(not quick).lower()}"
    # The workers already fill the cores, so splitting a program among threads only adds work.
    return f"{flags} --xla_cpu_parallel_codegen_split_count=1 {USER_FLAGS}".strip()


def set_optimised(optimised: bool) -> None:
    """Compile as for users, or else as quickly as possible."""
    if jax.config.read("jax_disable_most_optimizations") == optimised:
        jax.config.update("jax_disable_most_optimizations", not optimised)
        if optimised:  # JAX does not key its programs on this option, so it would reuse them.
            jax.clear_caches()
    os.environ["XLA_FLAGS"] = xla_flags(quick=not optimised)


def free_programs_if_many() -> None:
    """Drop all compiled programs before the process runs out of memory maps."""
    if _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > _MAX_MAPS:
        jax.clear_caches()


@contextlib.contextmanager
def compilations() -> Iterator[list[str]]:
    """Collect the name of each program that is compiled, or loaded from the persistent cache."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
