"""The library's `jit`, with full precision, mesh support, a bounded cache and quick compiling."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import Partial

from jaxsub._jax import chunks, xla_options
from jaxsub._jax.cache import PROGRAMS
from jaxsub._jax.cost import Cost, cost
from jaxsub._jax.meshes import with_auto_axes
from jaxsub._jax.products import fast_products, has_slow_products
from jaxsub._jax.snapshots import Snapshot, holds_live_function, take_snapshot
from jaxsub._jax.stopping import Watch, armed_watch, run_in_chunks
from jaxsub._jax.types import PyTree, is_eager, is_staging

_F = TypeVar("_F", bound=Callable[..., PyTree])
# Even the smallest program takes as much memory as this many equations.
_OVERHEAD = 40
# Each trace of `compiling_ahead` that is in progress, with the thread that compiles for it.
_LOOKING_AHEAD: list[tuple[object, ThreadPoolExecutor]] = []


def compiled(*static: str, differentiable: bool = False, hot: bool = False) -> Callable[[_F], _F]:
    """Return a decorator like `jax.jit`, for a function that may receive sharded arrays.

    Args:
        *static: The names of the static arguments.
        differentiable: Whether derivatives flow through the result.
        hot: Whether the function may run many times. If not, a small program is compiled without
            optimisation, which is quicker.
    """

    def decorate(function: _F) -> _F:
        @with_auto_axes
        @functools.wraps(function)
        def wrapped(*arguments: PyTree, **keywords: PyTree) -> PyTree:
            result = function(*arguments, **keywords)
            return result if differentiable else lax.stop_gradient(result)

        return jit(*static, hot=hot)(wrapped)  # type: ignore[return-value]

    return decorate


def jit(*static: str, hot: bool = False) -> Callable[[_F], _F]:
    """Return a decorator like `compiled`, which leaves derivatives and mesh axes as they are.

    If an argument holds a live Python function, a cached trace could be out of date, so each call
    traces again.
    """

    def decorate(function: _F) -> _F:
        names = list(inspect.signature(function).parameters)

        def program_for(*arguments: PyTree, **keywords: PyTree) -> Callable[..., PyTree]:
            given = dict(zip(names, arguments, strict=False)) | keywords
            settings = {name: given.pop(name) for name in static if name in given}
            key = function, hot, tuple(settings.items()), type_key(given)
            if (program := PROGRAMS.get(key)) is not None:
                return program
            if (watch := armed_watch()) is not None:
                watch.check()
            if not holds_live_function(given):
                return _Program(function, static, hot, key, arguments, keywords)
            if is_staging():
                return function
            snapshot = take_snapshot(Partial(lambda given: function(**given, **settings)), given)
            return lambda *_, **__: jit(hot=hot)(_call)(snapshot, jax.tree.leaves(given))

        @functools.wraps(function)
        def call(*arguments: PyTree, **keywords: PyTree) -> PyTree:
            with full_precision():
                return program_for(*arguments, **keywords)(*arguments, **keywords)

        call.program_for = program_for  # type: ignore[attr-defined]
        return call  # type: ignore[return-value]

    return decorate


def compiled_now(function: Callable[..., PyTree], *arguments: PyTree) -> Callable[..., PyTree]:
    """Trace a hot function for arguments like `arguments`, and compile it before its first call.

    If a function with the same structure has been compiled before, its program is reused.
    """
    snapshot, run = take_snapshot(Partial(function), *arguments), jit(hot=True)(_call)
    if is_eager():
        inputs = snapshot, jax.tree.leaves(arguments)
        with full_precision():
            run.program_for(*inputs).compile(*inputs)  # type: ignore[attr-defined]
    return lambda *arguments: run(snapshot, jax.tree.leaves(arguments))


def _call(snapshot: Snapshot, leaves: list[PyTree]) -> PyTree:
    return snapshot(leaves)


def output_types(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Return the shapes and dtypes of a compiled function's results. This only traces it."""
    with full_precision():
        return function.program_for(*arguments).output_types  # type: ignore[attr-defined]


def cost_of(function: Callable[..., PyTree], *arguments: PyTree) -> Cost:
    """Return the cost of a call of a compiled function. This only traces it."""
    with full_precision():
        return function.program_for(*arguments).cost  # type: ignore[attr-defined]


def type_key(tree: PyTree) -> Hashable:
    """Return a key that two pytrees share if they can share a compiled program."""
    leaves, structure = jax.tree.flatten(tree)
    context = jax.dtypes.canonicalize_dtype(float), jax.sharding.get_abstract_mesh()
    # Under `vmap`, each batch size compiles a program that the cache must count.
    batches = tuple(np.shape(leaf.val) for leaf in leaves if hasattr(type(leaf), "batch_dim"))
    return structure, tuple(map(jax.typeof, leaves)), context, batches


def full_precision() -> contextlib.AbstractContextManager[None]:
    """Return a context whose matrix products run at full precision, on accelerators too."""
    return jax.default_matmul_precision("highest")


@contextlib.contextmanager
def compiling_ahead(later: Callable[[], object]) -> Iterator[None]:
    """Compile in a thread, while the block runs, the programs that `later` is certain to call.

    `later` is traced on abstract values, so nothing is computed. Calls inside a loop or a branch
    of that trace are not compiled. Programs that are still queued at the end are dropped.
    """
    worker = ThreadPoolExecutor(1)

    def trace() -> None:
        _LOOKING_AHEAD.append(request := (get_opaque_trace_state(), worker))
        try:
            later()
        finally:
            _LOOKING_AHEAD.remove(request)

    try:
        jax.make_jaxpr(trace)()
        yield
    finally:
        worker.shutdown(cancel_futures=True)


class _Program:
    """A function, traced for one set of argument types. Deleting it frees its machine code.

    Under an armed `Watch`, a function with long loops is compiled in a form that runs in chunks.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        static: tuple[str, ...],
        hot: bool,
        key: Hashable,
        arguments: PyTree,
        keywords: PyTree,
    ) -> None:
        # JAX keys its caches on the identity of the function, and holds the function weakly.
        self._function = functools.wraps(function)(
            lambda *args, **kwargs: function(*args, **kwargs)
        )
        self._static, self._key, self._hot = static, key, hot
        self._names = list(inspect.signature(function).parameters)
        # This is the order of the jaxpr's inputs.
        self._order = [*self._names[: len(arguments)], *sorted(keywords)]
        self._jitted: dict[Hashable, Any] = {}
        self._rejected_options: set[str] = set()
        self._compiling: Future[Any] | None = None
        self._has_run = False
        # JAX allows compiler options only on the outermost `jit`, so nested calls use this one.
        self._inner = jax.jit(self._function, static_argnames=static)
        traced = self._inner.trace(*arguments, **keywords)
        self._jaxpr, self.output_types = traced.jaxpr, traced.out_info
        PROGRAMS.put(key, self, _OVERHEAD + len(self._jaxpr.eqns))

    @functools.cached_property
    def cost(self) -> Cost:
        return cost(self._jaxpr)

    def __call__(self, *arguments: PyTree, **keywords: PyTree) -> PyTree:
        if is_eager():
            if (watch := armed_watch()) is not None:
                watch.check()
                if self._block is not None:
                    return self._run_in_chunks(self._block, watch, arguments, keywords)
            return self._run(self._tuned_options, arguments, keywords)
        if not is_staging():
            return self._run(xla_options.required(), arguments, keywords)
        for trace, worker in list(_LOOKING_AHEAD):
            if trace == get_opaque_trace_state():
                self._compile_in(worker, arguments, keywords)
        return self._inner(*arguments, **keywords)

    def compile(self, *arguments: PyTree) -> None:
        """Compile the program for an eager call, unless it has run already."""
        if not self._has_run:
            with contextlib.suppress(Exception):  # The call handles the error, or raises it again.
                self._with(self._tuned_options).lower(*arguments).compile()

    @functools.cached_property
    def _tuned_options(self) -> xla_options.Options:
        return xla_options.tuned(self.cost, self._hot)

    @functools.cached_property
    def _block(self) -> chunks.Block | None:
        """The form of the program that can pause, or `None` if it has no long loop."""
        block = chunks.Block(self._jaxpr)
        return block if block.longest >= chunks.LONG else None

    def _inputs(self, arguments: PyTree, keywords: PyTree) -> list[PyTree]:
        given = dict(zip(self._names, arguments, strict=False)) | keywords
        return jax.tree.leaves([given[name] for name in self._order if name not in self._static])

    def _run_in_chunks(
        self, block: chunks.Block, watch: Watch, arguments: PyTree, keywords: PyTree
    ) -> PyTree:
        inputs = self._inputs(arguments, keywords)
        outputs = run_in_chunks(
            block, lambda *state: self._run(self._tuned_options, (inputs, *state), {}, block), watch
        )
        return jax.tree.unflatten(jax.tree.structure(self.output_types), outputs)

    def _run(
        self,
        options: xla_options.Options,
        arguments: PyTree,
        keywords: PyTree,
        block: chunks.Block | None = None,
    ) -> PyTree:
        if not self._has_run:
            self._has_run = True
            PROGRAMS.put(self._key, self, _OVERHEAD + self.cost.num_equations)
            if self._compiling is not None and not self._compiling.cancel():
                self._compiling.exception()  # Wait. An error is raised again by the call below.
        try:
            return self._with(options, block)(*arguments, **keywords)
        except Exception as error:
            rejected = {name for name in options if name in str(error)} - self._rejected_options
            if not rejected:
                raise
        self._rejected_options |= rejected
        return self._run(options, arguments, keywords, block)

    def _compile_in(self, worker: ThreadPoolExecutor, arguments: PyTree, keywords: PyTree) -> None:
        if self._has_run or not (self._compiling is None or self._compiling.cancelled()):
            return
        arguments, keywords = jax.tree.map(_abstract, (arguments, keywords))
        block = None
        if (watch := armed_watch()) is not None:
            watch.check()
            block = self._block
        if block is not None:
            arguments, keywords = (
                (self._inputs(arguments, keywords), block.blank(), np.int32(0)),
                {},
            )
        with jax.core.eval_context():
            lowered = self._with(self._tuned_options, block).lower(*arguments, **keywords)

        def compile_unless_due() -> None:
            # The search waits for a compilation that has started, so none may start too late.
            if watch is None or not watch.is_due:
                lowered.compile()

        self._compiling = worker.submit(compile_unless_due)
        PROGRAMS.put(self._key, self, _OVERHEAD + self.cost.num_equations)

    def _with(self, options: xla_options.Options, block: chunks.Block | None = None) -> Any:
        items = tuple(item for item in options.items() if item[0] not in self._rejected_options)
        if (items, block) not in self._jitted:
            function, static = (self._function, self._static) if block is None else (block.run, ())
            if xla_options.optimises(options) and has_slow_products(self._jaxpr):
                function = fast_products(self._inner if block is None else function)
            self._jitted[items, block] = jax.jit(
                function, static_argnames=static, compiler_options=dict(items) or None
            )
        return self._jitted[items, block]


def _abstract(leaf: PyTree) -> PyTree:
    if not isinstance(leaf, Tracer):
        return leaf
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=leaf.weak_type)
