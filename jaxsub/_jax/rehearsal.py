"""Compiling later programs in a thread, while earlier ones are traced, compiled and run.

Tracing and half of XLA's work use one core each, so two programs at once take little longer than
one. Only compiling moves to the thread: users' functions are traced and run where they are called.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxsub._jax.types import PyTree

_WORKER: contextvars.ContextVar[ThreadPoolExecutor | None] = contextvars.ContextVar(
    "worker", default=None
)


class Program:
    """A jitted function, for arguments of one kind, and the types of its results."""

    def __init__(self, jitted: Any, results: PyTree) -> None:
        self._jitted, self._results = jitted, results
        self._has_run = False
        self._compiling: Future[Any] | None = None

    def __call__(self, *arguments: PyTree, **keywords: PyTree) -> PyTree:
        if (worker := _WORKER.get()) is not None:
            if not self._has_run and (self._compiling is None or self._compiling.cancelled()):
                self._compiling = worker.submit(self._jitted.lower(*arguments, **keywords).compile)
            return jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), self._results)
        compiling, self._compiling = self._compiling, None
        if compiling is not None and not compiling.cancel():
            compiling.exception()  # Waits. JAX keeps the program, and an error recurs in the call.
        self._has_run = True
        return self._jitted(*arguments, **keywords)


@contextlib.contextmanager
def compiling_ahead(rehearse: Callable[[], object]) -> Iterator[None]:
    """Call `rehearse`, in which programs are queued for compiling and give zeros.

    What is still queued when the block ends was not needed, and is dropped.
    """
    worker = ThreadPoolExecutor(1)
    try:
        token = _WORKER.set(worker)
        try:
            rehearse()
        finally:
            _WORKER.reset(token)
        yield
    finally:
        worker.shutdown(wait=False, cancel_futures=True)
