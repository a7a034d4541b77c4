import json
import os

import pytest

from paper_repro import figures, report, results
from paper_repro.results import Panel

# A file of format 1 with every field. It must stay readable exactly as it is.
FORMAT_1 = """{"format": 1, "panels": {"3b": {
  "x": [1, 2], "mean": {"DoubleGreedy": [5.5, 22.0], "Random": [3.0, null]},
  "std": {"DoubleGreedy": [0.5, 2.0], "Random": [0.25, null]},
  "published_x": [1, 5], "origin": [4.0, 16.0], "failures": {"Random": {"NON_FINITE": 1}},
  "settings": {"seed": 0, "quick": true, "dtype": "float32", "repetitions": 2},
  "source": "Zürich", "stand_in": false, "device": "cpu", "versions": {"jax": "0.10.2"}
}}}"""
SMALL = Panel([1], {"b": [2.0]})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "results.json"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_format_1_opens(path, encoding):
    path.write_text(FORMAT_1, encoding, newline="\r\n")
    assert vars(results.load(path)["3b"]) == json.loads(FORMAT_1)["panels"]["3b"]


def test_only_the_curves_are_needed(path):
    path.write_text(
        '{"format": 1, "panels": {"2b": {"x": [6], "mean": {"Mine": [1]}}, "3c": '
        '{"x": [1], "mean": {}}}}'
    )
    panels = results.load(path)
    assert "## Panel 2b" in report.render(panels)
    (line,) = figures.draw({"2b": panels["2b"]}).axes[0].get_lines()
    assert line.get_xydata().tolist() == [[6, 1]]


def test_saving_keeps_what_it_does_not_know(path):
    old = json.loads(FORMAT_1) | {"note": "mine"}
    old["panels"]["4a"] = {"x": [1], "mean": {}, "later_field": [1, 2]}
    path.write_text(json.dumps(old))
    results.save(path, "2a", SMALL)
    assert results.load(path)["2a"] == SMALL
    new = json.loads(path.read_text())
    del new["panels"]["2a"]
    assert new == old


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"format": 1', '"format": 2', "format 2, which needs a newer jaxsub"),
        ('"format": 1', '"format": true', 'lacks the "format"'),
        ('"format": 1,', "", 'lacks the "format"'),
        ('"panels"', '"figures"', '"panels" are missing'),
        ("}}}", "}", "not JSON at line 7"),
        ("[5.5, 22.0]", "[5.5]", "one value for each"),
        ("5.5", '"5.5"', '"mean" of panel 3b'),
        ("5.5", "NaN", "not a finite number"),
        ("5.5", "1e999", "not a finite number"),
        pytest.param("5.5", "9" * 400, '"mean" of panel 3b', id="huge"),
        ('"x": [1, 2],', "", '"x" of panel 3b is missing'),
        ('"cpu"', "7", '"device" of panel 3b'),
        ('"std"', '"mean"', '"mean" occurs twice'),
        pytest.param(FORMAT_1, "", "not JSON", id="empty"),
        pytest.param(FORMAT_1, "[]", 'lacks the "format"', id="list"),
        pytest.param(FORMAT_1, "[" * 100_000, "nested too deeply|not JSON", id="deep"),
    ],
)
def test_an_unusable_file_is_never_overwritten(path, old, new, cause):
    content = FORMAT_1.replace(old, new).encode()
    path.write_bytes(content)
    with pytest.raises(results.UnreadableError, match=cause):
        results.save(path, "2a", SMALL)
    assert path.read_bytes() == content


def test_a_code_page_is_not_guessed(path):
    path.write_text(FORMAT_1, "cp1252")
    with pytest.raises(results.UnreadableError, match="not UTF-8"):
        results.load(path)


def test_a_failed_write_leaves_the_old_file_and_no_other(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    path.write_text(FORMAT_1, "utf-8")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        results.save(path, "2a", SMALL)
    assert list(path.parent.iterdir()) == [path] and path.read_text("utf-8") == FORMAT_1
