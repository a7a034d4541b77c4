"""Programs and files written for an earlier release keep working.

New names, optional parameters and trailing fields are allowed. Annotations are not compared.
"""

import dataclasses
import importlib
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxsub as js
from paper_repro import figures, report, results
from tests.release import interface

FOLDER = Path(__file__).with_name("release")
RECORDS = {
    release: json.loads((FOLDER / f"interface_{release}.json").read_text())
    for release in ("3d75f67", "1f1760b")
}
NAMES = [
    (release, name)
    for release, record in RECORDS.items()
    for name in record
    if name.startswith("jaxsub.")
]


def split(parameters):
    """Return the positional parameters, and every parameter's default, `None` if it has none."""
    stars = [k for k, each in enumerate(parameters) if each.startswith("*")]
    pairs = [each.partition("=")[::2] for each in parameters]
    positional = [name for name, _ in pairs[: min(stars, default=None)]]
    return positional, {name: default or None for name, default in pairs if name != "*"}


def breaks(old, new):
    """List the ways in which a call that fits the `old` parameters can go wrong with the `new`."""
    (old_positional, old_defaults), (new_positional, new_defaults) = split(old), split(new)
    found = [f"{name} is gone" for name in old_defaults if name not in new_defaults]
    # A new positional parameter would take an argument that was meant for `*args`.
    variadic = any(name[0] == "*" != name[1] for name in old_defaults)
    if new_positional[: None if variadic else len(old_positional)] != old_positional:
        found.append(f"the positional parameters {old_positional} are now {new_positional}")
    for name, default in new_defaults.items():
        if name not in old_defaults and default is None and not name.startswith("*"):
            found.append(f"{name} is new and required")
        if old_defaults.get(name) not in (None, default):
            found.append(f"the default of {name} was {old_defaults[name]}, and is {default}")
    return found


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        ("f, box=None, *, steps=50", True),
        ("f, box=None, start=None, *, gap=None, steps=50, **options", True),
        ("f=None, box=None, steps=50", True),
        ("f, box=None", False),
        ("f, domain=None, *, steps=50", False),
        ("f, start=None, box=None, *, steps=50", False),
        ("f, *, box=None, steps=50", False),
        ("f, box=None, /, *, steps=50", False),
        ("f, box, *, steps=50", False),
        ("f, box=None, *, steps=100", False),
        ("f, box=None, *, steps=50, key", False),
    ],
)
def test_which_changes_count_as_compatible(new, compatible):
    assert (not breaks(["f", "box=None", "*", "steps=50"], new.split(", "))) == compatible


@pytest.mark.parametrize(("release", "path"), NAMES)
def test_a_released_name_is_used_as_before(release, path):
    module, _, name = path.rpartition(".")
    assert path in interface.DOCUMENTED or name in importlib.import_module(module).__all__
    value = interface.resolve(path)
    old, new = RECORDS[release][path], interface.describe(value)
    assert new["kind"] == old["kind"]
    if "parameters" in old:
        assert breaks(old["parameters"], new["parameters"]) == []
    for method, parameters in old.get("methods", {}).items():
        assert breaks(parameters, new["methods"][method]) == [], method
    fields = old.get("fields", [])
    assert new.get("fields", [])[: len(fields)] == fields
    for attribute in old.get("properties", []):
        assert attribute in new["properties"] + new.get("fields", [])
    assert old.get("codes", {}).items() <= new.get("codes", {}).items()
    assert set(new.get("abstract", [])) <= set(old.get("abstract", []))


@pytest.mark.parametrize("release", RECORDS)
def test_the_command_takes_the_released_arguments(release):
    record = RECORDS[release]
    old = {name.split()[1]: how for name, how in record.items() if name.startswith("paper_repro ")}
    new = interface.command_line()
    assert {flag: new.get(flag) for flag in old} == old
    assert [flag for flag in new if flag not in old and new[flag]["required"]] == []


def test_subclasses_written_for_the_release_are_solved():
    class Linear(js.objectives.Objective):
        weights: jax.Array

        def __call__(self, x):
            return self.weights @ x

        def properties(self, lower, upper):
            return js.objectives.Properties(True, True, (self.weights >= 0).all(), True)

    class Ball(js.constraints.Constraint):
        radius: jax.Array

        def linear_maximize(self, direction, state=None):
            rising = jnp.maximum(direction, 0)
            length = jnp.linalg.norm(rising)
            point = self.radius * rising / jnp.maximum(length, 1e-30)
            return js.constraints.Vertex(point, self.radius * length), state

    ball = Ball(jnp.zeros(2), jnp.full(2, 2.0), jnp.array(2.0))
    result = js.frank_wolfe(Linear(jnp.array([3.0, 4.0])), ball).raise_on_failure()
    assert [result.value, result.upper_bound] == pytest.approx([10, 10], rel=1e-4)


def test_a_results_file_of_the_release_opens_whole(tmp_path):
    """Version 0.1.0 wrote this file for `python -m paper_repro 2a 3b --quick`."""
    path = Path(shutil.copy(FOLDER / "results.json", tmp_path))
    stored = json.loads(path.read_text())["panels"]
    panels = results.load(path)
    assert list(panels) == list(stored) == ["2a", "3b"]
    for name, panel in panels.items():
        loaded = dataclasses.asdict(panel)
        assert {field: loaded[field] for field in stored[name]} == stored[name]
        assert f"## Panel {name}" in report.render(panels)
        assert figures.draw({name: panel}).axes[0].has_data()

    results.save(path, "2b", panels["2a"])
    assert stored.items() <= json.loads(path.read_text())["panels"].items()
