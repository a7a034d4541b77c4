"""The manual's examples run as a reader would run them, and what it points to exists."""

import re
import runpy

import jax
import pytest

from tests.processes import ROOT, run_python

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def code_of(page):
    text = page.read_text()
    blocks = re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)
    assert len(blocks) == text.count("```py")
    return "\n".join(blocks)


@pytest.mark.slow
@pytest.mark.version_sensitive
def test_the_readme_runs_in_a_new_process_with_the_defaults(tmp_path):
    process = run_python("-W", "error", "-c", code_of(PAGES[0]), cwd=tmp_path, cold=True)
    assert process.returncode == 0, process.stdout + process.stderr


@pytest.mark.slow
@each([page for page in PAGES[1:] if "```py" in page.read_text()])
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    """The pages share compiled programs in this process, unless they define tests."""
    (tmp_path / "page.py").write_text(code := code_of(page))
    if "def test_" in code:
        # Another worker may be writing the cache entry that the new process reads.
        warnings = "-W", "error", "-W", "ignore:Error reading persistent compilation cache"
        process = run_python("-m", "pytest", *warnings, "page.py", cwd=tmp_path)
        assert process.returncode == 0, process.stdout + process.stderr
    else:
        monkeypatch.chdir(tmp_path)
        with jax.numpy_rank_promotion("allow"):
            runpy.run_path("page.py", run_name="__main__")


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
