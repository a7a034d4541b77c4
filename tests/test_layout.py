"""Imports point one way, and every public name is documented."""

import ast
import inspect
from pathlib import Path

import pytest

import jaxsub as js

ROOT = Path(__file__).parents[1]
BASE = {"numerics", "objectives", "constraints"}
MAY_IMPORT = {
    "numerics": set(),
    "objectives": {"numerics"},
    "constraints": {"numerics"},
    "solvers": BASE,
    "check": BASE,
    "datasets": BASE,
}


def imports(folder):
    """Yield the dotted name of all that a folder imports from jaxsub, as a list of its parts."""
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = [(prefix + alias.name).split(".") for alias in node.names]
                yield from (name[1:] for name in names if name[0] == "jaxsub")


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    assert {name[0] for name in imports(f"jaxsub/{layer}")} <= MAY_IMPORT[layer] | {layer}


@pytest.mark.parametrize("folder", ["paper_repro", "experiments"])
def test_applications_use_public_names_only(folder):
    parts = {part for name in imports(folder) for part in name}
    assert not {part for part in parts if part.startswith("_") or part == "numerics"}


def public_names(module):
    for name in module.__all__:
        value = getattr(module, name)
        yield from public_names(value) if inspect.ismodule(value) else [(name, value)]


def test_every_public_name_has_a_docstring():
    assert [name for name, value in public_names(js) if not value.__doc__] == []
