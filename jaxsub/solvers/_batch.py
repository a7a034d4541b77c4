"""Solving a stack of instances in chunks, on all the devices of all the processes."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsub.numerics.arrays import is_traced, require, require_count
from jaxsub.objectives._function import as_pytree

_SPLIT, _WHOLE = PartitionSpec("instances"), PartitionSpec()


def solve_batch(
    solver: Callable[..., Any],
    *stacks: Any,
    chunk_size: int = 64,
    vectorize: bool | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | Callable[[int], Any] = False,
) -> Any:
    """Return what `jax.vmap(solver)(*stacks)` would, in bounded memory and on many devices.

    This runs on the host, outside `jit`. After `jax.distributed.initialize`, call it in every
    process with the same stacks; each gets all the results.

    Args:
        solver: Any pure function of one instance. As with `jax.jit`, a new function compiles
            anew. Bind data that all instances share with `jax.tree_util.Partial`.
        *stacks: Pytrees whose leaves have one row for each instance.
        chunk_size: The most instances that a device holds at a time.
        vectorize: Whether a device solves its chunk at once, by `vmap`, or one by one. By default
            accelerators do the former and CPUs the latter, since under `vmap` every loop runs for
            as long as its slowest instance needs.
        devices: The devices to use, by default all.
        progress: `True` for a progress bar, which needs tqdm, or a function to call with the
            number of instances in each finished chunk.

    Example:
        >>> def best(total):
        ...     return js.frank_wolfe(jnp.sum, js.constraints.budget(total, jnp.ones(3))).value
        >>> js.solve_batch(best, jnp.array([1.0, 2.0, 5.0])).round(3).tolist()
        [1.0, 2.0, 3.0]
    """
    require(not is_traced(stacks), "`solve_batch` cannot be traced. Under `jit`, use `jax.vmap`.")
    stacks = jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, Array) else np.asarray(leaf), stacks
    )
    counts = {leaf.shape[0] if leaf.ndim else None for leaf in jax.tree.leaves(stacks)}
    require(
        len(counts) == 1 and counts.isdisjoint({None, 0}),
        "`stacks` must be arrays, or pytrees of them, that agree on a first axis of at least one "
        f"instance, but their first axes are {counts}.",
    )
    count: int = counts.pop()  # type: ignore[assignment]
    devices = jax.devices() if devices is None else devices
    require(len(devices) > 0, "`devices` is empty.")
    mesh = Mesh(np.array(devices), ("instances",))
    vectorize = devices[0].platform != "cpu" if vectorize is None else vectorize

    # Chunks of equal size compile once. The last is filled up with copies of the last instance.
    num_chunks = math.ceil(count / (require_count("chunk_size", chunk_size) * mesh.size))
    size = math.ceil(count / (num_chunks * mesh.size)) * mesh.size
    shared = _place(as_pytree(solver), mesh, _WHOLE)
    results = []
    with _reporter(progress, count) as report:
        for start in range(0, count, size):
            rows, used = np.arange(start, start + size).clip(0, count - 1), min(size, count - start)
            chunk = _place(_rows(stacks, rows), mesh, _SPLIT)
            solved = _solve_chunk(shared, chunk, mesh, vectorize)
            local = jax.tree.map(lambda leaf: leaf.addressable_data(0), solved)
            results.append(jax.block_until_ready(_rows(local, np.arange(used))))
            report(used)
    return jax.tree.map(lambda *chunks: jnp.concatenate(chunks), *results)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _solve_chunk(solver: Callable[..., Any], chunk: Any, mesh: Mesh, vectorize: bool) -> Any:
    def on_device(solver: Callable[..., Any], chunk: Any) -> Any:
        return jax.vmap(solver)(*chunk) if vectorize else lax.map(lambda one: solver(*one), chunk)

    # Devices never talk to each other here, so `solver` need not type its loops for `shard_map`.
    solved = jax.shard_map(
        on_device, mesh=mesh, in_specs=(_WHOLE, _SPLIT), out_specs=_SPLIT, check_vma=False
    )(solver, chunk)
    return lax.with_sharding_constraint(solved, NamedSharding(mesh, _WHOLE))


def _rows(tree: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def _place(tree: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    """Spread arrays that every process holds over the mesh, without communication."""

    def place(leaf: Any) -> Any:
        if not isinstance(leaf, Array | np.ndarray):
            return leaf
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            key = jnp.asarray(leaf)
            data = place(jax.random.key_data(key))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(key))
        return jax.make_array_from_callback(leaf.shape, NamedSharding(mesh, spec), leaf.__getitem__)

    return jax.tree.map(place, tree)


@contextlib.contextmanager
def _reporter(progress: bool | Callable[[int], Any], total: int) -> Iterator[Callable[[int], Any]]:
    if progress is not True:
        yield progress or (lambda _: None)
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("A progress bar needs tqdm: `pip install tqdm`.") from None
    with tqdm(total=total, unit="instance") as bar:
        yield bar.update
