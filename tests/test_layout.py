"""Imports point one way and keep to public modules, and every public name is documented."""

import ast
import graphlib
import inspect
from pathlib import Path
from typing import NamedTuple

import pytest

import jaxsub as js

ROOT = Path(__file__).parents[1]
# A package imports only those before it.
LAYERS = ["_jax", "_inputs", "numerics", "properties", "objectives", "constraints", "sweep"]
LAYERS += ["bounds", "solvers", "search", "online", "check", "datasets", "testing"]


def modules(folder):
    paths = (ROOT / folder).rglob("*.py")
    names = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    return {name.removesuffix(".__init__"): path for name, path in names.items()}


MODULES = modules("jaxsub")


def imports(path):
    """Yield the dotted name of all that a file imports from jaxsub, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (prefix + alias.name for alias in node.names)
            yield from (name for name in names if name.split(".")[0] == "jaxsub")


def is_private(name):
    """Return whether a name is private to its package. `_jax` and `_inputs` serve all packages."""
    return any(part.startswith("_") for part in name.split(".")[2:])


def package(name):
    return [*name.split("."), ""][1]


def test_every_package_has_its_place():
    assert {package(name) for name in MODULES} == {"", *LAYERS}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    used = {
        package(i)
        for name, path in MODULES.items()
        if package(name) == layer
        for i in imports(path)
    }
    assert used <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_no_package_imports_what_is_private_to_another():
    pairs = [(name, each) for name, path in MODULES.items() for each in imports(path)]
    assert [(a, b) for a, b in pairs if is_private(b) and package(a) != package(b)] == []


def test_there_is_no_circle_of_imports():
    def module_of(name):
        return name if name in MODULES else name.rpartition(".")[0]

    graph = {name: set(map(module_of, imports(path))) for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


@pytest.mark.parametrize("folder", ["paper_repro", "experiments"])
def test_applications_use_public_names_only(folder):
    names = {name for path in modules(folder).values() for name in imports(path)}
    assert not {name for name in names if name.count(".") > 2 or is_private(name)}
    assert {package(name) for name in names} <= {"", *js.__all__}


def public_names(module):
    for name in module.__all__:
        value = getattr(module, name)
        yield from public_names(value) if inspect.ismodule(value) else [(name, value)]


def has_written_docstring(value):
    """Read the source, since a NamedTuple or a dataclass makes up a `__doc__` of its own."""
    return bool(ast.get_docstring(ast.parse(inspect.getsource(value)).body[0]))


def test_every_public_name_has_a_docstring():
    assert [name for name, value in public_names(js) if not has_written_docstring(value)] == []


def test_a_made_up_docstring_does_not_count():
    assert Undocumented.__doc__ and not has_written_docstring(Undocumented)


class Undocumented(NamedTuple):
    field: int
