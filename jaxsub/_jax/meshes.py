"""Running on a mesh of devices whose axes are explicit.

On a mesh with explicit axes, an array's type holds its sharding, and an operation raises unless the
sharding of its result is plain from its inputs. The library is not written in those terms, so it
runs with the axes made automatic: the data stay where they are, and the compiler does the rest.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial

_P = ParamSpec("_P")
_T = TypeVar("_T")


def explicit_mesh(tree: object) -> AbstractMesh | None:
    """Return the mesh that is set, or else that of some array, if it has explicit axes."""
    leaves = jax.tree.leaves(tree)
    types = [jax.typeof(leaf) if isinstance(leaf, jax.Array) else leaf for leaf in leaves]
    shardings = [getattr(each, "sharding", None) for each in types]
    meshes = [each.mesh.abstract_mesh for each in shardings if isinstance(each, NamedSharding)]
    mesh = next((m for m in [jax.sharding.get_abstract_mesh(), *meshes] if not m.empty), None)
    return mesh if mesh is not None and mesh.explicit_axes else None


def with_auto_axes(
    function: Callable[_P, _T], mesh: AbstractMesh | None = None
) -> Callable[_P, _T]:
    """Run `function` with explicit axes made automatic. Every device gets all of its results.

    Args:
        function: Its arguments may hold anything, and its results only arrays.
        mesh: The mesh, if the arguments may not show it: that of the data in a closure.
    """

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        found = mesh or explicit_mesh((args, kwargs))
        if found is None:
            return function(*args, **kwargs)

        def adapt(node: object) -> object:
            """Adapt the functions in an objective. Others, as in an optimiser, stay as they are."""
            if not dataclasses.is_dataclass(node):
                return node
            return jax.tree.map(
                lambda part: _in_either_mode(part, found) if isinstance(part, Partial) else part,
                node,
                is_leaf=lambda part: isinstance(part, Partial),
            )

        inputs = jax.tree.map(adapt, (args, kwargs), is_leaf=dataclasses.is_dataclass)
        leaves, structure = jax.tree.flatten(inputs)

        def call(arrays: dict[int, jax.Array]) -> _T:
            merged = [arrays.get(k, leaf) for k, leaf in enumerate(leaves)]
            args, kwargs = jax.tree.unflatten(structure, merged)
            return function(*args, **kwargs)

        replicated = NamedSharding(found, PartitionSpec())
        arrays = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        return jax.sharding.auto_axes(call, axes=found.explicit_axes, out_sharding=replicated)(
            arrays
        )

    return wrapped


def _in_either_mode(function: Partial, mesh: AbstractMesh) -> Partial:
    """Let a user's function have its explicit axes back, if it cannot run without them.

    It cannot if it closes over sharded arrays, or names the axes, as in `out_sharding=`.
    """
    specs = jax.tree.map(lambda leaf: jax.typeof(leaf).sharding.spec, function)

    def apply(function: Partial, args: tuple[object, ...]) -> object:
        return function(*args)

    def apply_resharded(function: Partial, args: tuple[object, ...]) -> object:
        # Under `vmap`, arrays in a closure lose the sharding of the mapped axis where the axes are
        # automatic. Resharding them restores it.
        traced, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
        constants = [
            jax.sharding.reshard(each, jax.typeof(each).sharding.spec) for each in traced.consts
        ]
        outputs = jax.core.eval_jaxpr(traced.jaxpr, constants)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    def call(function: Partial, *args: object) -> object:
        try:
            jax.eval_shape(apply, function, args)
        except Exception:  # JAX has no one type for these. An error of another cause recurs below.
            shardings = specs, PartitionSpec()
            explicit = jax.sharding.explicit_axes(
                apply_resharded, axes=mesh.explicit_axes, in_sharding=shardings
            )
            return explicit(function, args)
        return function(*args)

    return Partial(call, function)
