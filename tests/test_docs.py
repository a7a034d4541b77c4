"""The manual's examples run as a reader would run them, and what it points to exists."""

import re

import pytest

from tests.processes import ROOT, run_python

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def each(pages):
    marks = {"README.md": pytest.mark.version_sensitive}
    cases = [pytest.param(page, id=page.name, marks=marks.get(page.name, ())) for page in pages]
    return pytest.mark.parametrize("page", cases)


@pytest.mark.slow
@each([page for page in PAGES if "```py" in page.read_text()])
def test_examples_run_in_a_new_process_with_the_defaults(page, tmp_path):
    text = page.read_text()
    blocks = re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)
    assert len(blocks) == text.count("```py")
    (tmp_path / "page.py").write_text(code := "\n".join(blocks))
    runner = ["-m", "pytest"] if "def test_" in code else []
    # Another worker may be writing the cache entry that this process reads.
    warnings = ["-W", "error", "-W", "ignore:Error reading persistent compilation cache"]
    cold = page.name == "README.md"
    process = run_python(*warnings, *runner, "page.py", cwd=tmp_path, cold=cold)
    assert process.returncode == 0, process.stdout + process.stderr


@each(PAGES)
def test_links_lead_to_files_and_named_tests_exist(page):
    text = page.read_text()
    targets = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    sources = "".join(path.read_text() for path in (ROOT / "tests").rglob("*.py"))
    assert [
        name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}" not in sources
    ] == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if page.name not in PAGES[0].read_text()] == []


def test_the_gallery_shows_every_example():
    gallery = (ROOT / "docs" / "examples.md").read_text()
    names = {path.stem for path in (ROOT / "experiments" / "examples").glob("[!_]*.py")}
    assert set(re.findall(r"examples/(\w+)\.png", gallery)) == names
